"""One kernel beside XLA: where they cross in unknowns and in samples, and on everyday jobs."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.results import Results, Table, cell, duration
from benchmarks.runners.timing import race

# A job has a name; a function from a solver and one row of data to a solution; and some rows.
Job = tuple[str, Callable, np.ndarray]
DISTINCT = 100


def regression(unknowns: int, samples: int) -> Job:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(samples, unknowns)) / unknowns**0.5
    ys = np.exp(rng.normal(size=(DISTINCT, unknowns)) @ design.T / 2)
    ys += 0.01 * rng.normal(size=ys.shape)

    def solve(solver, y):
        problem = lambda w: jnp.exp(design @ w) - y, dnm.Euclidean(unknowns), np.zeros(unknowns)
        return dnm.least_squares(*problem, solver=solver)

    return f"{unknowns} unknowns, {samples:,} samples", solve, ys


def camera_poses() -> Job:
    rng, space = np.random.default_rng(0), dnm.SpecialEuclidean(3)
    points = rng.normal(size=(30, 3)) + np.array([0, 0, 8])

    def project(pose):
        seen = points @ pose[:3, :3].T + pose[:3, 3]
        return seen[:, :2] / seen[:, 2:]

    moves = jax.vmap(lambda v: space.project(jnp.eye(4), v))(
        0.2 * rng.normal(size=(DISTINCT, 4, 4))
    )
    images = jax.vmap(lambda v: project(space.exp(jnp.eye(4), v)))(moves)

    def solve(solver, image):
        return dnm.least_squares(lambda p: project(p) - image, space, np.eye(4), solver=solver)

    return "Camera poses on SE(3)", solve, np.asarray(images + 1e-3 * rng.normal(size=images.shape))


def gaussian_spots() -> Job:
    rng, (x, y) = np.random.default_rng(0), np.mgrid[:7, :7].astype(np.float32)
    start = np.float32([80, 3, 3, 1.2, 8])

    def spot(w, xp=jnp):
        return w[0] * xp.exp(-((x - w[1]) ** 2 + (y - w[2]) ** 2) / (2 * w[3] ** 2)) + w[4]

    def solve(solver, image):
        return dnm.least_squares(lambda w: spot(w) - image, dnm.Euclidean(5), start, solver=solver)

    images = [rng.poisson(spot(start * rng.uniform(0.8, 1.3, 5), np)) for _ in range(DISTINCT)]
    return "Gaussian spots, float32", solve, np.float32(images)


def complex_means() -> Job:
    roots = np.random.default_rng(0).normal(size=(DISTINCT, 9, 3, 6, 2)) @ np.array([1, 1j])
    mats = roots @ roots.conj().mT
    return "Means of nine on HPD(3)", lambda s, mats: dnm.karcher_mean(mats, solver=s), mats


def compare(table: Table, job: Job, count: int, rounds: int) -> None:
    """One instance is solved under `jit`, and more by `batch_map`."""
    (name, solve, rows), runners = job, {}
    rows = jnp.asarray(rows[np.arange(count) % len(rows)])
    for compiler in ("kernel", "xla"):
        one = functools.partial(solve, dnm.DampedNewton(compiler=compiler))
        batch = functools.partial(dnm.batch_map, one, rows, progress=False)
        runners[compiler] = batch if count > 1 else functools.partial(jax.jit(one), rows[0])
    kernel, xla = race(runners, rounds).values()
    if not np.all(kernel.answer.success & xla.answer.success):
        raise RuntimeError(f"{name}: a solve failed.")
    times = map(duration, (kernel.warm, xla.warm, kernel.first, xla.first))
    table.row(name, f"{count:,}", cell("speedup", xla.warm / kernel.warm), *times)


def crossover() -> Iterator[tuple[Job, int]]:
    sizes = [(n, 100) for n in (6, 12, 15)] + [(3, m) for m in (1000, 4000, 16000)]
    return itertools.product(itertools.starmap(regression, sizes), (1, 512))


def everyday() -> Iterator[tuple[Job, int]]:
    return itertools.product((camera_poses(), gaussian_spots(), complex_means()), (1, 100, 100_000))


def main(options, results: Results) -> None:
    columns = (
        "Work",
        "Instances",
        "Speed-up",
        "Kernel",
        "XLA",
        "Kernel's first call",
        "XLA's first call",
    )
    for title, rows in (("Crossover", crossover), ("Everyday jobs", everyday)):
        table = results.table(title, *columns)
        for job, count in rows():
            if options.only in job[0]:
                compare(table, job, count, min(options.rounds, 3))
