"""Bounds and constraints: who solves them, how often we do, and the speed of a batch."""

import functools
import secrets

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxdnm as dnm
from benchmarks.problems import constrained, constrained_families, families, kkt_families
from benchmarks.problems.families import TOLERANCE
from benchmarks.results import Results, cell, duration
from benchmarks.runners.constrained_rivals import MAX_STEPS, RIVALS, Answer, Functions
from benchmarks.runners.sweep import MOST_FALSE, STORED_SEED
from benchmarks.runners.timing import race, worker_pool

GROUPS = {
    "Known KKT points": kkt_families.FAMILIES,
    "Everyday families": constrained_families.FAMILIES,
}
# The share of the known KKT points that must be found.
LEAST_SOLVED = {np.float64: 0.99, np.float32: 0.95}
# The rivals get so many of each flat family, up to this size.
SAMPLE, LARGEST_SAMPLED = 20, 40
SOLVERS = ("`minimize`", *RIVALS)

TIMES = np.linspace(0, 4, 40)
BOUNDS, START = (np.zeros(3), np.array([10.0, 5, 1])), np.array([1.0, 1, 0.5])
BATCH, SCIPY_SAMPLE = 4096, 256


def ours(found: dnm.Solution) -> Answer:
    return Answer(np.asarray(found.point), bool(found.success), int(found.steps))


def classic(task: tuple[str, int]) -> tuple[bool, bool, int]:
    """Whether it was solved, whether that was claimed, and the steps."""
    solver, problem = task[0], constrained.SUITE[task[1]]
    start, limits = np.array(problem.start, float), problem.limits
    if solver in RIVALS:
        bounds = limits.pop("bounds", None)
        answer = RIVALS[solver](Functions(problem.objective, **limits), start, (), bounds)
    else:
        space = dnm.Euclidean(len(start))
        answer = ours(dnm.minimize(problem.objective, space, start, max_steps=MAX_STEPS, **limits))
    jax.clear_caches()
    return problem.is_solved_by(answer.point), *answer[1:]


def sampled(task: tuple[str, str]) -> list[tuple[bool, bool, int]]:
    solver, family = task[0], kkt_families.FAMILIES[task[1]]
    count, scores = kkt_families.shape_of(family.manifold.dim)[0], []
    parts = (slice(count), slice(count, None))
    functions = Functions(
        family.objective, *(functools.partial(kkt_families.constraints, rows=r) for r in parts)
    )
    for i in range(SAMPLE):
        start, data, _ = family.draw(np.random.default_rng([STORED_SEED, i]), np.finfo(float).eps)
        if solver in RIVALS:
            answer = RIVALS[solver](functions, start, tuple(data), (data.lower, data.upper))
        else:
            answer = ours(family.entry(family.objective, family.manifold, start, tuple(data)))
        scores.append((family.judge(answer.point, TOLERANCE[np.float64], *data), *answer[1:]))
    return scores


def tally(scores) -> tuple:
    solved, claims, steps = np.array(scores, int).T
    counts = np.sum(solved & claims), np.sum(claims > solved)
    return cell("solved", solved.sum(), len(solved)), *counts, float(np.median(steps))


def beside_rivals(pool, results: Results) -> None:
    columns = "Solver", "Solved", "And said so", "Claimed but not solved", "Median steps"
    table = results.table("Classic problems", *columns, "Numbers of those missed")
    for solver in SOLVERS:
        scores = pool.map(classic, [(solver, i) for i in range(len(constrained.SUITE))], 1)
        missed = [p.number for p, s in zip(constrained.SUITE, scores, strict=True) if not s[0]]
        table.row(solver, *tally(scores), ", ".join(map(str, missed)))

    table = results.table("A sample of the known KKT points", *columns)
    names = [
        name
        for name, family in kkt_families.FAMILIES.items()
        if family.entry is kkt_families.solve and family.manifold.dim <= LARGEST_SAMPLED
    ]
    for solver in SOLVERS:
        table.row(solver, *tally(np.vstack(pool.map(sampled, [(solver, n) for n in names], 1))))


def rates(task: tuple[str, str, type, int]) -> np.ndarray:
    """For each seed: solved, problems, false successes, falsely infeasible, and median steps."""
    group, name, dtype, fresh = task
    family, rows = GROUPS[group][name], []
    for seed in (STORED_SEED, fresh):
        found, plain, false = outcome = families.run(family, dtype, family.count, seed)
        is_feasible = plain | (GROUPS[group] is kkt_families.FAMILIES)
        refused = is_feasible & (np.asarray(found.status) == dnm.Status.INFEASIBLE)
        counts = outcome.solved & is_feasible, is_feasible, false, refused
        rows.append([*np.sum(counts, axis=1), np.median(found.steps)])
    return np.array(rows, int)


def random_problems(pool, only: str, fresh: int, results: Results) -> None:
    totals = []
    for group, members in GROUPS.items():
        names = [name for name in members if only in f"{group}: {name}"]
        outcomes = pool.imap(rates, [(group, n, d, fresh) for n in names for d in TOLERANCE])
        columns = (f"Solved, {dtype.__name__}" for dtype in TOLERANCE)
        table = results.table(group, "Family", *columns, "Median steps, float64")
        found = np.zeros((len(names), 2, 2, 5), int)  # By family, precision and seed.
        for name, row in zip(names, found, strict=True):
            row[:] = [next(outcomes) for _ in TOLERANCE]
            table.row(name, *(cell("solved", *counts) for counts in row[:, 0, :2]), row[0, 0, 4])
        totals.append((group, found.sum(axis=0)))

    columns = "Precision", "Seed", "Solved", "False successes", "Falsely infeasible"
    table = results.table("All seeds", "Problems", *columns)
    for group, sums in totals:
        for dtype, by_seed in zip(TOLERANCE, sums, strict=True):
            for seed, (solved, count, false, refused, _) in zip(
                ("Stored", "Fresh"), by_seed, strict=True
            ):
                table.row(group, dtype.__name__, seed, cell("share", solved, count), false, refused)
                is_short = solved < LEAST_SOLVED[dtype] * count
                if is_short or refused or false > np.ceil(MOST_FALSE[dtype] * count):
                    results.faults.append(f"{group}, {dtype.__name__}: see the {seed} seed's row.")


def misfit(w, y, xp=jnp):
    return w[0] * xp.exp(-w[1] * TIMES) + w[2] - y


def bounded_fit(y):
    return dnm.least_squares(misfit, dnm.Euclidean(3), START, (y,), bounds=BOUNDS).point


def scipy_fit(y):
    def jacobian(w, *_):
        decay = np.exp(-w[1] * TIMES)
        return np.column_stack([decay, -w[0] * TIMES * decay, np.ones_like(decay)])

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
    return scipy.optimize.least_squares(misfit, START, jacobian, BOUNDS, args=(y, np), **tight).x


def noisy_decays() -> np.ndarray:
    """About a third have their best offset on a bound."""
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.5, -0.3], [4, 3, 0.6], (BATCH, 3))
    return np.array([misfit(w, 0, np) for w in truths]) + 0.05 * rng.normal(size=(BATCH, 40))


def batch_of_fits(rounds: int, results: Results) -> None:
    curves = noisy_decays()
    runners = {
        "`least_squares` under `batch_map`": functools.partial(
            dnm.batch_map, bounded_fit, curves, progress=False
        ),
        "`least_squares` under `vmap`": functools.partial(jax.jit(jax.vmap(bounded_fit)), curves),
        "SciPy in a loop": lambda: np.stack([scipy_fit(y) for y in curves[:SCIPY_SAMPLE]]),
    }
    timings = race(runners, rounds)
    table = results.table(
        "Bounded fits", "Solver", "First call", "Warm", "Speed-up", "Worst projected gradient"
    )
    slope = jax.vmap(jax.grad(lambda w, y: jnp.sum(misfit(w, y) ** 2) / 2))
    slowest = timings["SciPy in a loop"].warm * BATCH / SCIPY_SAMPLE
    for name, timing in timings.items():
        w, share = timing.answer, len(timing.answer) / BATCH
        error = np.abs(w - np.clip(w - slope(w, curves[: len(w)]), *BOUNDS)).max()
        times = (duration(seconds / share) for seconds in (timing.first, timing.warm))
        table.row(
            name, *times, cell("speedup", slowest * share / timing.warm), cell("errors", error)
        )


def main(options, results: Results) -> None:
    if options.only in "Bounded fits":
        batch_of_fits(options.rounds, results)
    fresh = secrets.randbelow(2**31) if options.seed is None else options.seed
    print(f"\nThe fresh seed is {fresh}; pass --seed to repeat it.", flush=True)
    with worker_pool() as pool:
        if options.only in "Rivals":
            beside_rivals(pool, results)
        random_problems(pool, options.only, fresh, results)
