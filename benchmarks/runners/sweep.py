"""Every rate: seeded random problems in both precisions, and the classic suites.

The scoreboard's seed shows whether a count has fallen, and a fresh one whether it was only luck.
"""

import collections
import itertools
import secrets
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import (
    edge_families,
    families,
    fit_families,
    large_families,
    minima,
    regressions,
    systems,
    zero_families,
)
from benchmarks.problems.families import TOLERANCE, Family
from benchmarks.problems.hard_seeds import HARD_SEEDS
from benchmarks.results import Results, cell
from benchmarks.runners import robustness, robustness_fits
from benchmarks.runners.timing import worker_pool

STORED_SEED = 0
# The share of successes that may be false, outside the problems that are built to mislead.
MOST_FALSE = {np.float64: 0, np.float32: 1e-4}
# A fresh seed may solve fewer by chance, but hardly by this many standard deviations.
CHANCE = 5

KRYLOV = {name: family for name, family in families.FAMILIES.items() if family.manifold.dim < 20}
KRYLOV["Curves: decay, by `least_squares`"] = fit_families.FAMILIES["Curves: decay"]
KRYLOV["Linear systems in mixed units"] = zero_families.FAMILIES["Linear systems in mixed units"]
# The host takes these one at a time, so there are fewer. Their matrices are small and full.
SPARSE = {
    f"{name}, by `{family.entry.__name__}`": family._replace(count=100)
    for group, names in (
        (families, ["Lines with an offset", "Logistic fits, often separated", "Curves: peak"]),
        (families, ["Eigenvectors, Sphere(5)", "Tyler's shape, often without one"]),
        (fit_families, ["Regressions with redundant columns", "Curves: decay"]),
        (zero_families, ["Linear systems in mixed units", "Two circles, often apart"]),
    )
    for name, family in group.FAMILIES.items()
    if name in names
}
# Each group has its families, and their linear solver.
GROUPS: dict[str, tuple[dict[str, Family], str]] = {
    "Minima": (families.FAMILIES, "auto"),
    "Fits": (fit_families.FAMILIES, "auto"),
    "Zeros": (zero_families.FAMILIES, "auto"),
    "Many unknowns": (large_families.FAMILIES, "auto"),
    "Singular or collapsing": (edge_families.SINGULAR, "auto"),
    "Krylov solves": (KRYLOV, "krylov"),
    "Sparse solves": (SPARSE, "sparse"),
}


class Counts(NamedTuple):
    plain_solved: int
    plain: int
    others_solved: int
    others: int
    false: int

    @property
    def solved(self) -> int:
        return self.plain_solved + self.others_solved

    @property
    def problems(self) -> int:
        return self.plain + self.others


def total(counts: list[Counts]) -> Counts:
    return Counts(*np.sum([(0,) * len(Counts._fields), *counts], axis=0).tolist())


def count(family: Family, dtype, seed: int, linear_solver: str) -> Counts:
    options = (
        {} if linear_solver == "auto" else {"solver": dnm.DampedNewton(linear_solver=linear_solver)}
    )
    _, plain, false = outcome = families.run(family, dtype, family.count, seed, **options)
    kinds = outcome.solved & plain, plain, outcome.solved & ~plain, ~plain, false
    return Counts(*np.sum(kinds, axis=1).tolist())


def on_each_seed(task: tuple[str, str, type, int]) -> dict[str, Counts]:
    """All the seeds of one family share its compiled program."""
    group, name, dtype, fresh = task
    family, linear_solver = GROUPS[group][0][name], GROUPS[group][1]
    key = (name, dtype, linear_solver) if family is families.FAMILIES.get(name) else None
    hard = [seed for *row, seeds in HARD_SEEDS if tuple(row) == key for seed in seeds]
    return {
        kind: total([count(family, dtype, seed, linear_solver) for seed in seeds])
        for kind, seeds in {"Stored": [STORED_SEED], "Hard": hard, "Fresh": [fresh]}.items()
    }


def is_beyond_chance(fresh: Counts, stored: Counts) -> bool:
    share = (fresh.solved + stored.solved + 1) / (2 * stored.problems + 2)
    deviation = (2 * stored.problems * share * (1 - share)) ** 0.5
    return stored.solved - fresh.solved > max(CHANCE * deviation, 0.01 * stored.solved)


def random_problems(pool, only: str, fresh: int, results: Results) -> None:
    rows = [(g, name) for g in GROUPS for name in GROUPS[g][0] if only in f"{g}: {name}"]
    outcomes = pool.imap(on_each_seed, [(*row, d, fresh) for row in rows for d in TOLERANCE])
    columns = [f"{kind}, {d.__name__}" for d in TOLERANCE for kind in ("Plain", "Others")]
    totals, by_group = collections.defaultdict(list), collections.defaultdict(list)
    for group, members in itertools.groupby(rows, key=lambda row: row[0]):
        table = results.table(group, "Solved", *columns, "False")
        for _, name in members:
            cells, false = [], 0
            for dtype in TOLERANCE:
                found, where = next(outcomes), f"{group}, {name}, {dtype.__name__}"
                cells += [cell("solved", *found["Stored"][i : i + 2]) for i in (0, 2)]
                false += found["Stored"].false
                by_group[group, dtype].append(found["Fresh"])
                if is_beyond_chance(found["Fresh"], found["Stored"]):
                    results.faults.append(f"{where}: seed {fresh} solved too few: {found}")
                for kind, counts in found.items():
                    totals[kind, dtype].append(counts)
                    if counts.false:
                        print(f"False in {where}, {kind.lower()} seeds: {counts.false}")
            table.row(name, *cells, false)

    table = results.table("The fresh seed", "Solved", *columns, "False")
    for group in dict.fromkeys(group for group, _ in rows):
        both = [total(by_group[group, dtype]) for dtype in TOLERANCE]
        cells = [cell("share", *counts[i : i + 2]) for counts in both for i in (0, 2)]
        table.row(group, *cells, total(both).false)

    table = results.table("All seeds", "Seeds", "Precision", "Plain solved", "False successes")
    for dtype, most in MOST_FALSE.items():
        sums = {kind: total(totals[kind, dtype]) for kind in ("Stored", "Hard", "Fresh")}
        for kind, counts in sums.items():
            # Only the same problems can be held to the same count.
            plain = cell("share" if only or kind == "Fresh" else "solved", *counts[:2])
            table.row(kind, dtype.__name__, plain, cell("share", counts.false, counts.problems))
        if (whole := total(list(sums.values()))).false > np.ceil(most * whole.problems):
            results.faults.append(f"{whole.false} false successes in {dtype.__name__}.")


def misled(task: tuple[str, str]) -> list[Counts]:
    family = edge_families.MISLEADING[task[0]]
    return [count(family, dtype, STORED_SEED, task[1]) for dtype in TOLERANCE]


def classic_systems() -> Iterator[tuple[bool, bool]]:
    for system in (*systems.classic(), *systems.positive_definite()):
        yield robustness.score(robustness.ours(dnm.DampedNewton()), [system])


def claims(solve, suite) -> Iterator[tuple[bool, bool]]:
    for problem in suite:
        point, success, _ = solve(problem)
        yield (solved := problem.is_solved_by(point)), bool(success) and not solved


def hard_regressions() -> Iterator[tuple[bool, bool]]:
    """Another local minimum is no false success."""
    for problem in regressions.suite():
        yield from ((problem.is_solved_by(w), False) for w in robustness_fits.our_fits(problem))
        jax.clear_caches()


# Each yields, for each problem, whether it was solved and whether a success was false.
SUITES = {
    "Systems, flat and on SPD": classic_systems,
    "Hard regressions": hard_regressions,
    "Classic minima": lambda: claims(robustness.our_minimum, minima.suite()),
}


def score(name: str) -> tuple[int, int, int]:
    scores = np.array(list(SUITES[name]()), int)
    return scores[:, 0].sum(), len(scores), scores[:, 1].sum()


def main(options, results: Results) -> None:
    fresh = secrets.randbelow(2**31) if options.seed is None else options.seed
    print(f"The fresh seed is {fresh}; pass --seed to repeat it.", flush=True)
    with worker_pool() as pool:
        random_problems(pool, options.only, fresh, results)

        traps = itertools.product(edge_families.MISLEADING, ("auto", "krylov"))
        traps = [task for task in traps if options.only in task[0]]
        columns = (f"False, {dtype.__name__}" for dtype in TOLERANCE)
        table = results.table("Built to mislead", "Problem", "Linear solver", *columns)
        for task, found in zip(traps, pool.imap(misled, traps), strict=True):
            table.row(*task, *(cell("misled", counts.false, counts.problems) for counts in found))

        names = [name for name in SUITES if options.only in name]
        table = results.table("Classic suites", "Suite", "Solved", "False")
        for name, (solved, problems, false) in zip(names, pool.imap(score, names), strict=True):
            table.row(name, cell("solved", solved, problems), false)
            if false:
                results.faults.append(f"{name}: {false} false successes.")
