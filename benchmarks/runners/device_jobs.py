"""The jobs for a GPU: data, our solve, the best rival, a judge, and the least work there can be."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.linalg
import scipy.optimize

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.problems.scans import Scan
from benchmarks.runners import jax_rivals
from jaxdnm._jax import backend

# Ours stops at a gradient norm, or in float32 where rounding sets in. Rivals stop at theirs.
OUR_TOL = {np.float64: 1e-8, np.float32: None}
RIVAL_TOL = {np.float64: 1e-8, np.float32: 1e-5}
# The census takes this many instances, and so does a rival that calls the batched `eigh`.
CHUNK = 2**14


class Job(NamedTuple):
    data: np.ndarray  # One row for each instance.
    ours: Callable  # From a row, the answer and whether it is a success.
    rival_name: str
    rival: Callable  # From a row, the answer.
    errors: Callable  # From all the answers, the relative error of each, by NumPy or SciPy.
    operations: float  # The arithmetic of one gradient, for one instance.
    hopeless: np.ndarray | bool = False  # The instances that have no solution.
    # Ours runs by "batch_map"; "in turn" under `jit`; or as a "plain" call on the only row.
    call: str = "batch_map"
    rival_chunk: int | None = None  # By default it takes all at once.

    @property
    def is_batched(self) -> bool:
        return self.call == "batch_map"

    def all_of_ours(self, rows):
        if self.call == "plain":
            return jax.tree.map(lambda a: a[None], self.ours(rows[0]))
        if self.call == "in turn":
            return jax.lax.map(self.ours, rows)
        return dnm.batch_map(self.ours, rows, progress=False)

    def all_of_rivals(self, rows):
        chunk = min(self.rival_chunk or len(rows), len(rows)) if self.is_batched else None
        return jax.lax.map(self.rival, rows, batch_size=chunk)


@contextlib.contextmanager
def gpu_settings(dtype):
    """The GPU's path, exact products, and 64-bit mode off for float32."""
    with (
        backend.path_of("gpu"),
        jax.default_matmul_precision("highest"),
        jax.enable_x64(dtype == np.float64),
    ):
        yield


def _answer(found: dnm.Solution):
    return found.point, found.success


def means(dtype, count: int) -> Job:
    """Each voxel's tensor with its six neighbours'. The block of 968 voxels is repeated."""
    sets = spd.voxel_sets(968).astype(dtype)
    index = np.arange(count) % len(sets)
    return Job(
        sets[index],
        lambda mats: _answer(dnm.karcher_mean(mats, tol=OUR_TOL[dtype])),
        "batched eigh",
        functools.partial(jax_rivals.eigh_mean, tol=RIVAL_TOL[dtype]),
        lambda p: oracles.relative_errors(p, oracles.karcher_means(sets.astype(float))[index]),
        # For each matrix, an eigendecomposition at 9 n³ and three products at 2 n³.
        7 * 15 * 3**3,
        rival_chunk=CHUNK,
    )


def one_mean(dtype, count: int, n: int) -> Job:
    mats = spd.covariances(count, n)[None].astype(dtype)
    return Job(
        mats,
        lambda mats: _answer(dnm.karcher_mean(mats, tol=OUR_TOL[dtype])),
        "batched eigh",
        functools.partial(jax_rivals.eigh_mean, tol=RIVAL_TOL[dtype]),
        lambda p: np.atleast_1d(oracles.mean_gradient(p[0], mats[0].astype(float))),
        count * 15 * n**3,
        call="plain",
    )


def distance_matrix(dtype, count: int, n: int) -> Job:
    """Between two sets of this count. SciPy judges the first row."""
    sets = spd.covariances(2 * count, n).reshape(1, 2, count, n, n).astype(dtype)
    xs, ys = sets[0].astype(float)
    row = [np.linalg.norm(np.log(scipy.linalg.eigvalsh(y, xs[0]))) for y in ys]

    def ours(pair):
        distances = dnm.pairwise_dist(dnm.SPD(n), *pair)
        return distances, jnp.all(distances > 0)

    return Job(
        sets,
        ours,
        "batched eigvalsh",
        lambda pair: jax_rivals.eigh_distances(*pair),
        lambda found: np.max(np.abs(found[:, 0] / row - 1), axis=1),
        # For each pair, two products at 2 n³ and a reduction to tridiagonal form.
        count**2 * 5 * n**3,
        call="plain",
    )


def student_t(dtype, count: int, rows: int, n: int) -> Job:
    x, start = spd.student_t_samples(count, rows, n).astype(dtype), np.eye(n, dtype=dtype)
    method = optimistix.BFGS if n == 3 else optimistix.LBFGS

    def errors(p):
        is_definite = np.all(np.isfinite(p), axis=(1, 2))
        is_definite[is_definite] = np.linalg.eigvalsh(p[is_definite])[:, 0] > 0
        p = np.where(is_definite[:, None, None], p, start)
        return np.where(
            is_definite, oracles.student_t_gradient(p, x.astype(float), spd.DOF), np.inf
        )

    return Job(
        x,
        lambda x: _answer(dnm.minimize(spd.student_t, dnm.SPD(n), start, (x,), tol=OUR_TOL[dtype])),
        f"Optimistix {method.__name__}",
        jax_rivals.quasi_newton(spd.student_t, start, RIVAL_TOL[dtype], method),
        errors,
        4 * rows * n**2,
    )


def curve_fits(dtype, count: int) -> Job:
    """Decays with an offset, from 40 samples. A block of 256 is repeated."""
    rng, t, start = np.random.default_rng(0), np.linspace(0, 4, 40), np.array([1, 1, 0], dtype)

    def misfit(w, y, xp=jnp):
        return w[0] * xp.exp(-w[1] * t.astype(y.dtype)) + w[2] - y

    def judge(y):
        tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        return scipy.optimize.least_squares(misfit, [1, 1, 0], args=(y, np), **tolerances).x

    truths = np.array([2, 1.3, 0.5]) * rng.uniform(0.5, 2, (256, 3))
    ys = np.array([misfit(w, 0.01 * rng.normal(size=40), np) for w in truths]).astype(dtype)
    index = np.arange(count) % len(ys)
    best = np.array([judge(y) for y in ys.astype(float)])[index]
    solver = optimistix.LevenbergMarquardt(RIVAL_TOL[dtype], RIVAL_TOL[dtype])
    return Job(
        ys[index],
        lambda y: _answer(
            dnm.least_squares(misfit, dnm.Euclidean(3), start, (y,), tol=OUR_TOL[dtype])
        ),
        "Optimistix Levenberg–Marquardt",
        lambda y: (
            optimistix.least_squares(misfit, solver, jnp.asarray(start), y, throw=False).value
        ),
        lambda w: np.linalg.norm(w - best, axis=1) / np.linalg.norm(best, axis=1),
        10 * len(t),
    )


@functools.cache
def _scan_and_best_fits() -> tuple[Scan, np.ndarray, np.ndarray]:
    scan = Scan()
    best = np.array(list(map(scan.scipy, scan.signals)))
    return scan, best, np.array(list(map(scan.has_definite_fit, scan.signals)))


def tensor_fits(dtype, count: int) -> Job:
    """Four voxels in 968 have no definite fit. They come first, so that any count has some."""
    scan, best, is_definite = _scan_and_best_fits()
    index = np.argsort(is_definite, stable=True)[np.arange(count) % len(best)]
    return Job(
        scan.signals[index].astype(dtype),
        functools.partial(scan.fit, tol=OUR_TOL[dtype]),
        "Optimistix Levenberg–Marquardt",
        jax_rivals.levenberg_marquardt(scan, RIVAL_TOL[dtype]),
        lambda w: np.linalg.norm(w - best[index], axis=1) / np.linalg.norm(best[index], axis=1),
        4 * scan.flat_design.size,
        ~is_definite[index],
    )


def paper(dtype, family: str, n: int) -> Job:
    """The paper's three ratios for one objective, one after the other."""
    ratios = np.array([ratio for name, ratio in spd.PAPER_PROBLEMS if name == family])
    start, sign = spd.paper_start(n).astype(dtype), 1 if family == "f1" else -1
    levels = ratios**sign

    def objective(p, ratio):
        function, args = spd.paper_problem(family, ratio)
        return sign * function(p, *args)

    def solve(ratio):
        return dnm.find_stationary(objective, dnm.SPD(n), start, (ratio,), tol=OUR_TOL[dtype])

    return Job(
        ratios.astype(dtype),
        lambda ratio: _answer(solve(ratio)),
        "Optimistix LBFGS",
        jax_rivals.quasi_newton(objective, start, RIVAL_TOL[dtype], optimistix.LBFGS),
        lambda p: np.linalg.norm(p / levels[:, None, None] - np.eye(n), axis=(1, 2)) / n**0.5,
        # A Cholesky factor and an inverse.
        n**3,
        call="in turn",
    )


def jobs(is_large: bool) -> dict[str, Callable[[type], Job]]:
    """By name, each as a function of the precision."""
    sets, tiny, wide, voxels, n = (
        (10**6, 10**6, 2**9, 2**14, 1000) if is_large else (968, 256, 4, 64, 30)
    )
    return {
        f"{sets:,} means of seven tensors": functools.partial(means, count=sets),
        f"{tiny:,} Student-t fits on SPD(3)": functools.partial(
            student_t, count=tiny, rows=40, n=3
        ),
        f"{wide:,} Student-t fits on SPD(28)": functools.partial(
            student_t, count=wide, rows=250, n=28
        ),
        f"{tiny:,} curve fits": functools.partial(curve_fits, count=tiny),
        f"{voxels:,} tensor fits": functools.partial(tensor_fits, count=voxels),
        **{
            f"{name} {count:,}, {size} × {size}": functools.partial(make, count=count, n=size)
            for name, make, counts in (
                ("The mean of", one_mean, (2880, 2000, 2000)),
                ("Distances between two sets of", distance_matrix, (1000, 300, 100)),
            )
            for size, count in zip((8, 22, 64), counts if is_large else (40, 20, 6), strict=True)
        },
        **{
            f"The paper's {f}, n = {n:,}": functools.partial(paper, family=f, n=n)
            for f in ("f1", "f2")
        },
    }
