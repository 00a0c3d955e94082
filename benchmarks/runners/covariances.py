"""Means, distances and matrix functions of covariances of 5 to 128 channels, beside pyRiemann."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pyriemann.geometry import base, distance, mean, median

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.results import Results, cell, duration
from benchmarks.runners.rivals import TOL
from benchmarks.runners.speed import Contest, loosest, report
from benchmarks.runners.timing import race
from jaxdnm._jax.cache import solves

LOG, BURES = "log-euclidean", "bures-wasserstein"
PEERS = {"affine-invariant": "riemann", LOG: "logeuclid", BURES: "wasserstein"}
# For each number of channels: the matrices in a stack, and in a set whose distances are taken.
SIZES = {5: (2000, 300), 10: (1000, 200), 22: (288, 100), 64: (100, 40), 128: (40, 20)}


class Job(NamedTuple):
    ours: Callable
    rival: Callable


def means() -> Iterator[Contest]:
    for work, mats, target in (
        ("EMG 2,880 × 8 × 8", spd.load("emg")["covs"], 12),
        ("600 × 14 × 14", spd.covariances(600, 14), 5),
        ("fMRI 96 × 28 × 28", spd.fmri_covariances(), 2.3),
        ("200 × 60 × 60", spd.covariances(200, 60), 2.1),
    ):
        yield Contest(
            f"Mean, {work}",
            lambda mats=mats: dnm.karcher_mean(mats, tol=TOL).point,
            "pyRiemann",
            functools.partial(mean.mean_riemann, mats, tol=TOL, maxiter=500),
            functools.partial(oracles.mean_gradient, mats=mats),
            target,
        )


def distances_in(metric: str, *sets: np.ndarray) -> Job:
    return Job(
        functools.partial(dnm.pairwise_dist, dnm.SPD(sets[0].shape[-1], metric), *sets),
        functools.partial(distance.pairwise_distance, *sets, metric=PEERS[metric]),
    )


def distance_jobs() -> Iterator[tuple[str, Job, float]]:
    emg = spd.load("emg")["covs"]
    for work, sets, target in (
        ("400 to 400, EMG 8 × 8", (emg[:400], emg[-400:]), 4),
        ("Within 250, 14 × 14", (spd.covariances(250, 14),), 2),
        ("Within 96, fMRI 28 × 28", (spd.fmri_covariances(),), 1),
        ("60 to 60, 60 × 60", np.split(spd.covariances(120, 60), 2), 1),
    ):
        yield work, distances_in("affine-invariant", *sets), target


def jobs_of_size(n: int) -> Iterator[tuple[str, Callable[[], Job]]]:
    """pyRiemann's iterations get the loosest tolerance that still reaches TOL."""
    mats = spd.covariances(SIZES[n][0], n)

    def average(ours, rival, gradient) -> Job:
        gradient = functools.partial(gradient, mats=mats)
        rival = loosest(functools.partial(rival, mats, maxiter=500), gradient, 1e-3)
        return Job(lambda: ours(mats, tol=TOL).point, rival)

    bures = functools.partial(dnm.karcher_mean, metric=BURES)
    for name, *sides in (
        ("Mean", dnm.karcher_mean, mean.mean_riemann, oracles.mean_gradient),
        ("Bures–Wasserstein mean", bures, mean.mean_wasserstein, oracles.bures_gradient),
        ("Median", dnm.geometric_median, median.median_riemann, oracles.median_gradient),
    ):
        yield name, functools.partial(average, *sides)
    closed = lambda: dnm.karcher_mean(mats, metric=LOG).point, lambda: mean.mean_logeuclid(mats)
    yield "Log-Euclidean mean", functools.partial(Job, *closed)
    for metric in PEERS:
        yield f"Distances, {metric}", functools.partial(distances_in, metric, mats[: SIZES[n][1]])
    for name in ("logm", "expm", "sqrtm"):
        yield f"`{name}`", functools.partial(matrix_function, name, mats)
        yield f"Gradient of `{name}`", functools.partial(its_gradient, name, mats)
    sides = (functools.partial(f, mats) for f in (dnm.linalg.eigvalsh, np.linalg.eigvalsh))
    yield "`eigvalsh`, beside NumPy", functools.partial(Job, *sides)


def matrix_function(name: str, mats: np.ndarray) -> Job:
    return Job(*(functools.partial(getattr(side, name), mats) for side in (dnm.linalg, base)))


def its_gradient(name: str, mats: np.ndarray) -> Job:
    """The gradient of ⟨W, f(A)⟩ is the derivative of f along W, by the Daleckii–Krein formula."""
    weights = mats[::-1].copy()
    ours = jax.jit(jax.grad(lambda a, w: jnp.vdot(w, getattr(dnm.linalg, name)(a))))
    rivals = {"logm": base.ddlogm, "expm": base.ddexpm, "sqrtm": root_derivative}
    return Job(lambda: ours(mats, weights), lambda: rivals[name](weights, mats))


def root_derivative(directions: np.ndarray, mats: np.ndarray) -> np.ndarray:
    """pyRiemann has none for the square root."""
    values, vectors = np.linalg.eigh(mats)
    sums = np.sqrt(values)[:, None] + np.sqrt(values)[..., None]
    return vectors @ (vectors.mT @ directions @ vectors / sums) @ vectors.mT


def run(work: str, job: Job, rounds: int, results: Results):
    jax.clear_caches()
    solves.items.clear()
    ours, rival = race(job._asdict(), rounds).values()
    gap = np.max(np.abs(ours.answer - rival.answer)) / np.max(np.abs(rival.answer))
    if not gap < 1e-6:
        results.faults.append(f"{work}: the two answers differ by {gap:.1e}")
    return ours, rival


def main(options, results: Results) -> None:
    report("Means of covariances", [means()], options, results)
    table = results.table(
        "Distance matrices", "Pairs", "Ours", "pyRiemann's", "Ratio", "Target", "Our first call"
    )
    for work, job, target in distance_jobs():
        if options.only in work:
            ours, rival = run(work, job, options.rounds, results)
            ratio = rival.warm / ours.warm
            scores = cell("speedup", ratio), cell("target", target, ratio >= target)
            table.row(
                work, duration(ours.warm), duration(rival.warm), *scores, duration(ours.first)
            )

    table = results.table("By the number of channels", "Work", *(f"n = {n}" for n in SIZES))
    for row in zip(*map(jobs_of_size, SIZES), strict=True):
        if options.only in (work := row[0][0]):
            timings = [run(work, make(), min(options.rounds, 2), results) for _, make in row]
            table.row(work, *(cell("speedup", rival.warm / ours.warm) for ours, rival in timings))
