"""The sparse solver, beside GTSAM and SciPy; and how its time and memory grow."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
import numpy as np
import qdldl
from scipy.spatial.transform import Rotation

import jaxdnm as dnm
from benchmarks.problems import sparse
from benchmarks.problems.sparse import PlanarGraph, SpatialGraph
from benchmarks.results import Results, cell, duration
from benchmarks.runners.growth import peak_bytes
from benchmarks.runners.timing import in_fresh_process, race, timed

# Our cost must not exceed the rival's by more than this share.
SAME_COST = 1e-8
GRID, STRENGTH, RESIDUAL = 100, 6.0, 1e-10


class Contest(NamedTuple):
    """Ours is the call that a user writes first: a plain function, and no option."""

    work: str
    ours: Callable[..., dnm.Solution]
    rival: str
    theirs: Callable[[], Any]
    target: float


def as_written(function: Any, jitted: bool) -> Callable[..., Any]:
    """The problems' functions are jitted. Without that, every call traces them again."""
    return function if jitted else function.__wrapped__


def solve_planar(graph: PlanarGraph, args, jitted: bool = False) -> dnm.Solution:
    residuals = as_written(sparse.planar_residuals, jitted)
    return dnm.least_squares(residuals, dnm.Euclidean(*graph.initial.shape), graph.initial, args)


def solve_spatial(graph: SpatialGraph, args, jitted: bool = False) -> dnm.Solution:
    residuals = as_written(sparse.chordal_residuals, jitted)
    return dnm.least_squares(residuals, graph.manifold, graph.initial, args)


def solve_bratu(jitted: bool = False) -> dnm.Solution:
    field, start = as_written(sparse.bratu, jitted), np.zeros((GRID, GRID))
    return dnm.find_zero(field, dnm.Euclidean(GRID, GRID), start, (STRENGTH,))


def gtsam_at_its_best(factors: list[Any], poses: list[Any]) -> Callable[[], float]:
    """Levenberg–Marquardt at its own tolerances, with the fastest ordering and elimination."""
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for factor in factors:
        graph.add(factor)
    for key, pose in enumerate(poses):
        start.insert(key, pose)

    def solve(ordering: str, elimination: str) -> float:
        settings = gtsam.LevenbergMarquardtParams()
        settings.setOrderingType(ordering)
        settings.setLinearSolverType(elimination)
        return graph.error(gtsam.LevenbergMarquardtOptimizer(graph, start, settings).optimize())

    ways = itertools.product(("COLAMD", "METIS"), ("MULTIFRONTAL_CHOLESKY", "SEQUENTIAL_CHOLESKY"))
    runs = [functools.partial(solve, *way) for way in ways]
    return min(runs, key=lambda run: min(timed(run)[1] for _ in range(3)))


def planar(work: str, graph: PlanarGraph) -> Contest:
    noise, pose = gtsam.noiseModel, lambda row: gtsam.Pose2(*row)
    factors = [gtsam.PriorFactorPose2(0, pose(graph.initial[0]), noise.Unit.Create(3))]
    for edge, seen, information in zip(graph.edges.tolist(), *graph[2:], strict=True):
        weight = noise.Gaussian.Information(information)
        factors.append(gtsam.BetweenFactorPose2(*edge, pose(seen), weight))
    theirs = gtsam_at_its_best(factors, list(map(pose, graph.initial)))
    return Contest(work, functools.partial(solve_planar, graph, graph.args), "GTSAM", theirs, 1.5)


def sphere() -> SpatialGraph:
    """GTSAM's own copy. Its angles are twice a quaternion's, for which the weights are defined."""
    rows = np.loadtxt(gtsam.findExampleDataFile("sphere2500.txt"), usecols=range(1, 30))
    variances = 1 / rows[:, 8 + np.array([0, 6, 11, 15, 18, 20])]
    move, turn = 3 / variances[:, :3].sum(axis=1), 6 / variances[:, 3:].sum(axis=1)
    seen = sparse.motions(Rotation.from_euler("xyz", rows[:, 5:8]), rows[:, 2:5])
    return sparse.from_odometry(rows[:, :2].astype(int), seen, np.c_[turn, turn, turn, move])


def spatial(graph: SpatialGraph) -> Contest:
    factors = []
    for edge, seen, weights in zip(graph.edges.tolist(), *graph[2:], strict=True):
        noise = gtsam.noiseModel.Diagonal.Precisions(np.repeat(2 * weights, 4))
        factors.append(gtsam.FrobeniusBetweenFactorPose3(*edge, gtsam.Pose3(seen), noise))
    theirs = gtsam_at_its_best(factors, list(map(gtsam.Pose3, graph.initial)))
    ours = functools.partial(solve_spatial, graph, graph.args)
    return Contest("A sphere of 2,500 poses, none held", ours, "GTSAM", theirs, 0.3)


def contests(options) -> Iterator[Contest]:
    graphs = {f"A city of {count:,} poses": sparse.city(count) for count in (1700, 3500)}
    for path in map(Path, options.graphs):
        graph = PlanarGraph(**np.load(path))
        graphs[f"{path.stem.title()}, {len(graph.initial):,} poses"] = graph
    yield from (planar(*item) for item in graphs.items() if options.only in item[0])
    if options.only in "A sphere":
        yield spatial(sphere())
    if options.only in (work := f"Bratu, {GRID} × {GRID}"):
        theirs = functools.partial(sparse.bratu_by_scipy, GRID, STRENGTH, RESIDUAL)
        yield Contest(work, solve_bratu, "SciPy", theirs, 0.6)


def first_call(run: Callable[[], dnm.Solution]) -> float:
    found, seconds = timed(run)
    if not found.success:
        raise RuntimeError(found.message)
    return seconds


def growth_of(count: int) -> tuple[Any, ...]:
    """In a fresh process: the steps, the first call, a warm one, one factorisation, and memory."""
    graph, solvers, new = sparse.city(count), [], qdldl.Solver
    qdldl.Solver = lambda *a, **k: solvers.append((new(*a, **k), a[0])) or solvers[-1][0]
    problem = sparse.planar_residuals, dnm.Euclidean(count, 3), graph.initial, graph.args
    solver = dnm.DampedNewton(linear_solver="sparse")
    run = functools.partial(dnm.least_squares, *problem, solver=solver)
    first, (found, warm) = first_call(run), min((timed(run) for _ in range(3)), key=lambda r: r[1])
    peak, (solver, matrix) = peak_bytes(), solvers[-1]
    factor = min(timed(functools.partial(solver.update, matrix, upper=True))[1] for _ in range(3))
    return int(found.steps), first, warm, factor, solver.factors()[0].nnz, peak


def main(options, results: Results) -> None:
    table = results.table(
        "Beside GTSAM and SciPy",
        *("Work", "Rival", "Ours", "Rival's", "Ratio", "Target", "Steps"),
        *("Ours, with a jitted function", "Our first call"),
    )
    for work, ours, rival, theirs, target in contests(options):
        runners = {"ours": ours, "theirs": theirs, "jitted": functools.partial(ours, jitted=True)}
        plain, other, jitted = race(runners, options.rounds).values()
        for found in (plain.answer, jitted.answer):
            if not found.success:
                results.faults.append(f"{work}: {found.message}")
            elif rival == "GTSAM" and found.value > other.answer * (1 + SAME_COST):
                results.faults.append(f"{work}: our cost is {found.value}, not {other.answer}.")
        ratio = other.warm / plain.warm
        table.row(
            *(work, rival, duration(plain.warm), duration(other.warm), cell("speedup", ratio)),
            *(cell("target", target, ratio >= target), plain.answer.steps, duration(jitted.warm)),
            duration(in_fresh_process(first_call, ours)),
        )

    table = results.table(
        "Growth",
        *("Poses", "Steps", "First call", "Warm", "Each step", "One factorisation"),
        *("Entries of the factor", "Peak memory"),
    )
    for count in (3500, 35_000) if options.only in "Growth" else ():
        steps, first, warm, factor, entries, peak = in_fresh_process(growth_of, count)
        times = map(duration, (first, warm, warm / steps, factor))
        table.row(f"{count:,}", steps, *times, entries, cell("size", peak))
