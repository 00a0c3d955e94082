"""jaxdnm beside its rivals, from the same start where the rival takes one, to the same accuracy."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import optax
from pymanopt import manifolds
from pyriemann.geometry.covariance import covariance_mest
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.median import median_riemann

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.problems.spd import DOF, f1, student_t, student_t_linalg
from benchmarks.results import Results, cell, duration
from benchmarks.runners import jax_rivals, rivals
from benchmarks.runners.rivals import TOL
from benchmarks.runners.timing import race
from jaxdnm._jax.cache import solves

# The small block of tensors, this many times over, is about the size of a brain.
TILES = 50
# The loop over pyRiemann is timed on this many voxels, spread evenly, and scaled up.
LOOPED_VOXELS = 1000


@dataclass
class Contest:
    work: str
    ours: Callable
    rival_name: str
    rival: Callable
    gradient: Callable  # The independent gradient norms at an answer.
    target: float | None = None
    rival_share: float = 1.0  # The part of the work on which the rival is timed.
    rival_gradient: Callable | None = field(default=None)


def against_pymanopt(work, objective, pair, x0, args, gradient, target) -> Contest:
    x0, on_device = jnp.asarray(x0), jax.device_put(args)
    return Contest(
        work,
        lambda: dnm.minimize(objective, pair[0], x0, on_device, tol=TOL).point,
        "Pymanopt",
        rivals.trust_regions(objective, pair[1], x0, args),
        gradient,
        target,
    )


def both_spd(n):
    return dnm.SPD(n), manifolds.SymmetricPositiveDefinite(n)


def single_problems() -> Iterator[Contest]:
    args = (1.0, 0.1)
    start, gradient = spd.paper_start(100), lambda p: oracles.f1_gradient(p, *args)
    yield against_pymanopt("f1, n = 100", f1, both_spd(100), start, args, gradient, 7)
    fmri, tall = spd.fmri_signals(), spd.student_t_samples(8000, 20)
    for work, x, start, target in (
        ("Student-t, fMRI 250 × 28", fmri, np.cov(fmri.T), 8),
        ("The same, from the identity", fmri, np.eye(28), None),
        ("Student-t, 8,000 × 20", tall, np.cov(tall.T), 3.5),
    ):
        gradient, n = functools.partial(oracles.student_t_gradient, x=x, dof=DOF), x.shape[1]
        yield against_pymanopt(work, student_t, both_spd(n), start, (x,), gradient, target)


def voxel_mean(mats):
    return dnm.karcher_mean(mats, tol=TOL).point


def brain(path: str | None) -> Iterator[Contest]:
    data = np.load(path) if path else spd.load("dti_small64")
    sets = spd.neighbourhoods(data["tensors"], data["ijk"])
    sets = sets if path else np.tile(sets, (TILES, 1, 1, 1))
    sample = sets[np.linspace(0, len(sets) - 1, min(LOOPED_VOXELS, len(sets))).astype(int)]
    yield Contest(
        f"Smoothing {len(sets):,} voxels",
        lambda: dnm.batch_map(voxel_mean, sets, progress=False),
        "pyRiemann loop",
        lambda: np.stack([mean_riemann(mats, tol=TOL, maxiter=500) for mats in sample]),
        functools.partial(oracles.mean_gradient, mats=sets),
        450,
        rival_share=len(sample) / len(sets),
        rival_gradient=functools.partial(oracles.mean_gradient, mats=sample),
    )


def small_fits() -> Iterator[Contest]:
    samples = spd.student_t_samples(4096, 40, 3)
    xs, bfgs = (
        jnp.asarray(samples),
        jax.jit(jax.vmap(jax_rivals.quasi_newton(student_t, np.eye(3), TOL))),
    )
    for style, objective, target in (
        ("jax.numpy", student_t, 35),
        ("jaxdnm.linalg", student_t_linalg, 35),
    ):

        def fit(x, objective=objective):
            return dnm.minimize(objective, dnm.SPD(3), jnp.eye(3), (x,), tol=TOL).point

        yield Contest(
            f"4,096 Student-t fits, {style}",
            functools.partial(dnm.batch_map, fit, xs, progress=False),
            "Optimistix",
            functools.partial(bfgs, xs),
            functools.partial(oracles.student_t_gradient, x=samples, dof=DOF),
            target,
        )


def brockett(x, a, weights):
    return -jnp.sum(x * (a @ x) * weights)


def other_manifolds() -> Iterator[Contest]:
    a = spd.with_eigenvalues(np.linspace(1, 10, 100))
    for ours, theirs, weights in (
        (dnm.Sphere(100), manifolds.Sphere(100), np.ones(1)),
        (dnm.Stiefel(100, 5), manifolds.Stiefel(100, 5), np.arange(5.0, 0, -1)),
        (dnm.Grassmann(100, 5), manifolds.Grassmann(100, 5), np.ones(5)),
    ):
        yield against_pymanopt(
            f"Eigenvectors, {ours!r}",
            brockett,
            (ours, theirs),
            ours.random_point(jax.random.key(0)),
            (a, weights),
            lambda x, w=weights: oracles.orthonormal_gradient(x, -2 * a @ np.asarray(x) * w),
            5,
        )


def loosest(run, gradient, start=TOL):
    """`run` at the loosest tolerance that still reaches TOL, for a rival with its own measure."""
    tol = next((t for t in start / 2.0 ** np.arange(40) if gradient(run(tol=t)) <= TOL), TOL)
    return functools.partial(run, tol=tol)


def estimators() -> Iterator[Contest]:
    mats, x = spd.load("emg")["covs"], spd.fmri_signals()
    mest = functools.partial(covariance_mest, x.T, n_iter_max=10_000, assume_centered=True)
    for work, ours, rival, gradient in (
        (
            "geometric_median, EMG",
            lambda: dnm.geometric_median(mats, tol=TOL).point,
            functools.partial(median_riemann, mats, maxiter=500),
            functools.partial(oracles.median_gradient, mats=mats),
        ),
        (
            "student_t_scatter, fMRI",
            lambda: dnm.student_t_scatter(x, DOF, tol=TOL).point,
            # pyRiemann's weights are those of complex data, whose nu is twice the real one.
            functools.partial(mest, "stu", nu=2 * DOF),
            functools.partial(oracles.student_t_gradient, x=x, dof=DOF),
        ),
        (
            "tyler_scatter, fMRI",
            lambda: dnm.tyler_scatter(x, tol=TOL).point,
            functools.partial(mest, "tyl"),
            functools.partial(oracles.student_t_gradient, x=x, dof=0),
        ),
    ):
        target = 2 if "tyler" in work else 1
        yield Contest(work, ours, "pyRiemann", loosest(rival, gradient), gradient, target)


def first_order() -> Iterator[Contest]:
    x = spd.fmri_signals()
    solve = functools.partial(
        dnm.minimize,
        student_t,
        dnm.SPD(28),
        jnp.eye(28),
        (jnp.asarray(x),),
        tol=TOL,
        max_steps=5000,
    )
    for name, optimizer in (
        ("momentum", optax.sgd(1.0, momentum=0.5)),
        ("Adam", optax.adam(0.05)),
    ):
        yield Contest(
            "Student-t, fMRI, from the identity",
            lambda: solve().point,
            f"FirstOrder, {name}",
            lambda solver=dnm.FirstOrder(optimizer): solve(solver=solver).point,  # noqa: B008
            functools.partial(oracles.student_t_gradient, x=x, dof=DOF),
        )


def accuracy(norms) -> dict:
    return cell("errors", np.max(norms), np.mean(~(np.asarray(norms) <= TOL)))


def main(options, results: Results) -> None:
    groups = [single_problems(), brain(options.brain), small_fits()]
    report(
        "Warm solves", [*groups, other_manifolds(), estimators(), first_order()], options, results
    )


def report(title: str, groups: list[Iterator[Contest]], options, results: Results) -> None:
    table = results.table(
        title,
        *("Work", "Rival", "Ours", "Rival's", "Ratio", "Target"),
        *("Our first call", "Pays off at", "Our gradient", "Rival's gradient"),
    )
    for contest in (c for group in groups for c in group if options.only in c.work):
        jax.clear_caches()
        solves.items.clear()
        timings = race({"ours": contest.ours, "rival": contest.rival}, options.rounds)
        ours, rival = timings["ours"], timings["rival"]
        rival_warm = rival.warm / contest.rival_share
        ratio = rival_warm / ours.warm
        extra = (ours.first - ours.warm) - (rival.first - rival.warm)
        even = max(1, math.ceil(extra / (rival_warm - ours.warm))) if ratio > 1 else "never"
        table.row(
            contest.work,
            contest.rival_name,
            duration(ours.warm),
            duration(rival_warm),
            cell("speedup", ratio),
            cell("target", contest.target, ratio >= contest.target) if contest.target else "",
            duration(ours.first),
            even,
            accuracy(contest.gradient(ours.answer)),
            accuracy((contest.rival_gradient or contest.gradient)(rival.answer)),
        )
