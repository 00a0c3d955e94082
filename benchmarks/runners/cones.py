"""The cones of matrices: batches beside Clarabel, tensor fits on the edge, and a random sweep."""

import functools
import secrets
import warnings

import cvxpy
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import cone_families, cones, families
from benchmarks.problems.families import TOLERANCE
from benchmarks.problems.scans import Scan
from benchmarks.results import Results, cell, duration
from benchmarks.runners.fits import TILES
from benchmarks.runners.sweep import MOST_FALSE
from benchmarks.runners.timing import race, worker_pool

# In float64: the shares of the feasible and of the infeasible problems, and the median steps.
LEAST_SOLVED, LEAST_NAMED, MOST_STEPS = 0.99, 0.97, 25


def _values(problem: cvxpy.Problem, parameters, *stacks) -> np.ndarray:
    """The optimal value for each row of the data, or infinity if it is infeasible."""
    values = []
    for row in zip(*stacks, strict=True):
        for parameter, value in zip(parameters, row, strict=True):
            parameter.value = value
        try:
            values.append(problem.solve(cvxpy.CLARABEL))
        except cvxpy.SolverError:
            values.append(np.nan)
    return np.array(values)


def grasps_by_clarabel():
    fingers = [cvxpy.Variable((2, 2), symmetric=True) for _ in range(cones.FINGERS)]
    parameters = grasp_map, load = cvxpy.Parameter((6, 3 * cones.FINGERS)), cvxpy.Parameter(6)
    parts = (
        [cvxpy.trace(p) / (2 * cones.FRICTION), (p[0, 0] - p[1, 1]) / 2, p[0, 1]] for p in fingers
    )
    forces = cvxpy.hstack([entry for part in parts for entry in part])
    cost = sum(cvxpy.trace(p) - cones.MARGIN_WEIGHT * cvxpy.log_det(p) for p in fingers)
    problem = cvxpy.Problem(cvxpy.Minimize(cost), [grasp_map @ forces + load == 0])
    return functools.partial(_values, problem, parameters, *cones.grasps())


def tomographies_by_clarabel():
    state, counts = cvxpy.Variable((4, 4), hermitian=True), cvxpy.Parameter(36, nonneg=True)
    projectors = (cones.KETS.conj()[:, :, None] * cones.KETS[:, None]).reshape(36, 16)
    chances = cvxpy.real(projectors @ cvxpy.vec(state, order="C"))
    limits = [state >> 0, cvxpy.real(cvxpy.trace(state)) == 1]
    problem = cvxpy.Problem(cvxpy.Minimize(-counts @ cvxpy.log(chances)), limits)
    return functools.partial(_values, problem, [counts], cones.tomographies())


def _our_values(solve, data) -> np.ndarray:
    found = dnm.batch_map(solve, data, progress=False)
    failures = np.where(np.asarray(found.status) == dnm.Status.INFEASIBLE, np.inf, np.nan)
    return np.where(found.success, found.value, failures)


def beside_clarabel(rounds: int, results: Results) -> None:
    columns = "Ours", "Clarabel's", "Ratio", "Target", "Our first call"
    table = results.table("Beside Clarabel", "Work", *columns, "Largest difference in value")
    for name, solve, data, rival, target in (
        ("300 grasps", cones.hold, cones.grasps(), grasps_by_clarabel(), 10),
        (
            "200 tomographies",
            cones.estimate_state,
            cones.tomographies(),
            tomographies_by_clarabel(),
            2,
        ),
    ):
        runners = {"ours": functools.partial(_our_values, solve, data), "Clarabel": rival}
        ours, theirs = race(runners, rounds).values()
        is_solved, ratio = np.isfinite(ours.answer + theirs.answer), theirs.warm / ours.warm
        differences = np.abs(theirs.answer[is_solved] / ours.answer[is_solved] - 1)
        if np.any(~is_solved & (ours.answer != theirs.answer) & ~np.isnan(theirs.answer)):
            results.faults.append(f"{name}: a status differs from Clarabel's.")
        table.row(
            name,
            *map(duration, (ours.warm, theirs.warm)),
            cell("speedup", ratio),
            cell("target", target, ratio >= target),
            duration(ours.first),
            cell("errors", differences.max()),
        )


def tensor_fits(rounds: int, results: Results) -> None:
    scan, runners = Scan(every_voxel=True), {}
    is_definite = list(map(scan.has_definite_fit, scan.signals))
    for name, cone, signals in (
        ("Those with a definite tensor, on `SPD(3)`", dnm.SPD, scan.signals[is_definite]),
        ("All, on `PSD(3)`", dnm.PSD, scan.signals),
    ):
        fit, tiled = functools.partial(scan.fit, cone=cone), jnp.tile(signals, (TILES, 1))
        runners[name] = functools.partial(dnm.batch_map, fit, tiled, progress=False)
    timings = race(runners, rounds)
    table = results.table("Tensors on the edge", "Voxels", "Solved", "First call", "Warm", "Ratio")
    definite = next(iter(timings.values()))
    for name, timing in timings.items():
        success, times = timing.answer[1], map(duration, (timing.first, timing.warm))
        solved = cell("solved", np.sum(success), len(success))
        table.row(name, solved, *times, cell("ratio", timing.warm / definite.warm))


def outcomes(task: tuple[str, type, int]) -> np.ndarray:
    """A row for each problem: feasible, solved, called infeasible, falsely solved; and steps."""
    name, dtype, seed = task
    family = cone_families.FAMILIES[name]
    found, is_feasible, is_false = outcome = families.run(family, dtype, family.count, seed)
    is_named = np.asarray(found.status) == dnm.Status.INFEASIBLE
    return np.column_stack([is_feasible, outcome.solved, is_named, is_false, found.steps])


def sweep(pool, only: str, seed: int, results: Results) -> None:
    columns = "Feasible, solved", "Median steps", "Infeasible, named", "False successes"
    table = results.table("Known solutions", "Precision", *columns, "Falsely infeasible")
    for dtype in TOLERANCE:
        tasks = [(name, dtype, seed) for name in cone_families.FAMILIES if only in name]
        *flags, steps = np.vstack(pool.map(outcomes, tasks, 1)).T
        is_feasible, is_solved, is_named, is_false = np.array(flags, bool)
        solved, named = is_solved[is_feasible], is_named[~is_feasible]
        median, refused = float(np.median(steps[is_feasible])), np.sum(is_named & is_feasible)
        shares = (cell("share", flags.sum(), len(flags)) for flags in (solved, named))
        table.row(dtype.__name__, next(shares), median, next(shares), is_false.sum(), refused)
        is_short = solved.mean() < LEAST_SOLVED or named.sum() < LEAST_NAMED * len(named)
        is_short = dtype == np.float64 and (is_short or median > MOST_STEPS)
        if is_short or refused or is_false.sum() > np.ceil(MOST_FALSE[dtype] * len(steps)):
            results.faults.append(f"Known solutions, {dtype.__name__}: see the row.")


def main(options, results: Results) -> None:
    warnings.simplefilter("ignore")
    if options.only in "Speed":
        beside_clarabel(options.rounds, results)
        tensor_fits(options.rounds, results)
    if any(options.only in name for name in cone_families.FAMILIES):
        seed = secrets.randbelow(2**31) if options.seed is None else options.seed
        print(f"\nThe fresh seed is {seed}; pass --seed to repeat it.", flush=True)
        with worker_pool() as pool:
            sweep(pool, options.only, seed, results)
