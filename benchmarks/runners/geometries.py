"""The quotients, the complex manifolds and the other means, beside their rivals."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from pymanopt import manifolds
from pyriemann.classification import MDM
from pyriemann.geometry.mean import mean_logeuclid, mean_wasserstein
from sklearn.model_selection import cross_val_score

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.results import Results, cell, duration
from benchmarks.runners import rivals
from benchmarks.runners.rivals import TOL
from benchmarks.runners.speed import Contest, loosest, report
from benchmarks.runners.timing import race


def against_the_best(work, ours, candidates, gradient) -> Contest:
    """The rival is the fastest of Pymanopt's set-ups that come within ten times the tolerance."""
    timings = race(candidates, rounds=1)
    errors = {name: gradient(timing.answer) for name, timing in timings.items()}
    best = min(timings, key=lambda name: (max(errors[name], 10 * TOL), timings[name].warm))
    return Contest(work, ours, f"Pymanopt, {best}", candidates[best], gradient, 3)


def our_solve(entry, objective, manifold, x0, args):
    x0, args = jax.device_put((x0, args))
    return lambda: entry(objective, manifold, x0, args, tol=TOL).point


def negative_cut(y, laplacian):
    return -jnp.sum(y * (laplacian @ y)) / 4


def max_cut(n, k) -> Iterator[Contest]:
    edges = np.triu(np.random.default_rng(0).random((n, n)) < 0.06, 1)
    laplacian = np.diag((edges + edges.T).sum(axis=0)) - (edges + edges.T) * 1.0
    x0, args = dnm.Elliptope(n, k).random_point(jax.random.key(0)), (laplacian,)
    by_columns = rivals.trust_regions(
        lambda y, a: -jnp.sum(y * (y @ a)) / 4, manifolds.Oblique(k, n), x0.T, args
    )
    yield against_the_best(
        f"Max-cut relaxation, Elliptope({n}, {k})",
        our_solve(dnm.minimize, negative_cut, dnm.Elliptope(n, k), x0, args),
        {
            "Elliptope": rivals.trust_regions(negative_cut, manifolds.Elliptope(n, k), x0, args),
            "Oblique": lambda: by_columns().T,
        },
        lambda y: oracles.rows_gradient(y, -laplacian @ np.asarray(y) / 2),
    )


def residuals(pair, rows, columns, known):
    return jnp.sum(pair[0][rows] * pair[1][columns], axis=1) - known


def misfit(pair, *args):
    return jnp.sum(residuals(pair, *args) ** 2) / 2


def completion(n=1500, k=4, count=60_000) -> Iterator[Contest]:
    """From the truncated SVD of the known entries, which neither side is timed on."""
    rng = np.random.default_rng(0)
    truth, (rows, columns) = (
        rng.normal(size=(2, n, k)),
        np.divmod(rng.choice(n * n, count, False), n),
    )
    args = rows, columns, np.sum(truth[0][rows] * truth[1][columns], axis=1)

    def scattered(values):
        return scipy.sparse.csr_array((values, (rows, columns)), (n, n))

    u, s, vt = scipy.sparse.linalg.svds(scattered(args[2]) * n * n / count, k, rng=0)
    pair = u * s**0.5, vt.T * s**0.5
    embedded = rivals.conjugate_gradients(
        lambda x, *args: misfit((x[0] * x[1], x[2].T), *args),
        manifolds.FixedRankEmbedded(n, n, k),
        [u, s, vt],
        args,
    )
    flat = manifolds.Product([manifolds.Euclidean(n, k)] * 2)

    def gradient(pair):
        left, right = map(np.asarray, pair)
        errors = np.sum(left[rows] * right[columns], axis=1) - args[2]
        return oracles.fixed_rank_gradient(left, right, scattered(errors))

    yield against_the_best(
        f"Completion, FixedRank({n}, {n}, {k})",
        our_solve(dnm.least_squares, residuals, dnm.FixedRank(n, n, k), pair, args),
        {
            "CG on FixedRankEmbedded": lambda: ((x := embedded())[0] * x[1], x[2].T),
            "two flat factors": rivals.trust_regions(misfit, flat, list(pair), args),
        },
        gradient,
    )


def disagreement(z, measured):
    return -jnp.vdot(z, measured @ z).real


def phases(n=200) -> Iterator[Contest]:
    """Phase synchronisation: n phases, from all their noisy differences."""
    rng = np.random.default_rng(0)
    truth, noise = np.exp(2j * np.pi * rng.random(n)), rng.normal(size=(n, n, 2)) @ [1, 1j]
    measured = (np.outer(truth, truth.conj()) + n**0.5 / 8 * (noise + noise.conj().T)) / n
    yield on_circles(
        "Phase synchronisation", disagreement, n, (measured,), lambda z: -2 * measured @ z
    )


def pattern_error(z, steering, wanted):
    error = steering @ z - wanted
    return jnp.vdot(error, error).real


def beamformer(n=64, directions=256) -> Iterator[Contest]:
    """Least squares in the phases of a line of antennas, for a flat beam."""
    sines = np.sin(np.linspace(-np.pi / 2, np.pi / 2, directions))
    steering = np.exp(1j * np.pi * np.outer(sines, np.arange(n))) / (n * directions) ** 0.5
    wanted = (np.abs(sines - 0.3) < 0.125) * np.exp(1j * np.pi * n * (sines - 0.3) ** 2) / 6
    yield on_circles(
        "Phase-only beamformer",
        pattern_error,
        n,
        (steering, wanted),
        lambda z: 2 * steering.conj().T @ (steering @ z - wanted),
    )


def on_circles(work, objective, n, args, slope) -> Contest:
    x0 = dnm.ComplexCircle(n).random_point(jax.random.key(0))
    problem = objective, manifolds.ComplexCircle(n), x0, args
    return against_the_best(
        f"{work}, ComplexCircle({n})",
        our_solve(dnm.minimize, objective, dnm.ComplexCircle(n), x0, args),
        {
            "trust regions": rivals.trust_regions(*problem),
            "CG": rivals.conjugate_gradients(*problem),
        },
        lambda z: oracles.rows_gradient(z, slope(np.asarray(z))),
    )


def means() -> Iterator[Contest]:
    mats = spd.load("emg")["covs"]
    gradient = functools.partial(oracles.bures_gradient, mats=mats)
    rival = functools.partial(mean_wasserstein, mats, maxiter=500)
    # Its tolerance is on a step in the units of the matrices, so the loosest is sought from above.
    rival = loosest(rival, gradient, 1e-3)
    yield Contest(
        "Bures–Wasserstein mean, EMG",
        lambda: dnm.karcher_mean(mats, metric="bures-wasserstein", tol=TOL).point,
        "pyRiemann",
        rival,
        gradient,
        2,
    )
    centre = oracles.whitened_logs(np.eye(8), mats).mean(axis=0)
    yield Contest(
        "Log-Euclidean mean, EMG",
        lambda: dnm.karcher_mean(mats, metric="log-euclidean", tol=TOL).point,
        "pyRiemann",
        functools.partial(mean_logeuclid, mats),
        lambda p: np.linalg.norm(oracles.whitened_logs(np.eye(8), np.asarray(p)[None]) - centre),
    )


def our_mean(covs, sample_weight=None):
    return np.asarray(dnm.karcher_mean(covs, sample_weight, tol=TOL).point)


def classifier(rounds: int, results: Results) -> None:
    emg = spd.load("emg")
    table = results.table("MDM under cross_val_score", "Mean", "Accuracy", "First run", "Warm")
    runners = {
        name: functools.partial(
            cross_val_score,
            MDM(metric={"mean": mean, "distance": "riemann"}),
            emg["covs"],
            emg["labels"],
        )
        for name, mean in (("karcher_mean", our_mean), ("pyRiemann's", "riemann"))
    }
    for name, timing in race(runners, rounds).items():
        table.row(
            name, cell("percent", timing.answer.mean()), *map(duration, (timing.first, timing.warm))
        )


def main(options, results: Results) -> None:
    groups = [max_cut(100, 14), max_cut(500, 32), completion(), beamformer(), phases(), means()]
    report("Other geometries", groups, options, results)
    classifier(options.rounds, results)
