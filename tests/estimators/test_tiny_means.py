"""Means of tiny matrices, on the single lane of a GPU's thread, beside the general loop."""

import functools

import jax
import numpy as np
import pytest
from pyriemann.geometry.mean import mean_riemann

import jaxdnm as dnm
from jaxdnm._jax import backend
from tests.helpers import LOG, assert_close, assert_solved, needs_two_devices, random_definite


def hard_sets(n, dtype, count=60):
    """In turn nearly singular, graded, and nearly equal."""
    rng, digits = np.random.default_rng(n), -np.log10(np.finfo(dtype).eps)
    spread, grading = np.tile([[digits / 2, 0], [1, digits / 4], [1e-3, 0]], (count // 3, 1)).T
    turns = np.linalg.qr(rng.normal(size=(count, 5, n, n)))[0]
    values = 10 ** (-rng.random((count, 5, 1, n)) * spread[:, None, None, None])
    units = 10 ** (rng.uniform(-1, 1, (count, 1, 1, n)) * grading[:, None, None, None])
    mats = (turns * values) @ turns.mT * units * units.mT
    return ((mats + mats.mT) / 2).astype(dtype)


def by_the_general_loop(sets, metric):
    manifold, solver = dnm.SPD(sets.shape[-1], metric), dnm.DampedNewton(diagnose=False)

    def solve(mats):
        def objective(x):
            return manifold.squared_dist(x, mats).mean() / 2

        return dnm.minimize(objective, manifold, mats.mean(axis=0), solver=solver)

    return jax.vmap(solve)(sets)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("n", "dtype", "metric"),
    [
        (3, np.float64, "affine-invariant"),
        (3, np.float64, LOG),
        (2, np.float32, "affine-invariant"),
        (4, np.float64, "affine-invariant"),
        (1, np.float32, LOG),
    ],
)
def test_a_batch_has_the_general_loops_answers_and_keeps_a_bad_set_apart(n, dtype, metric):
    sets, mean = hard_sets(n, dtype), functools.partial(dnm.karcher_mean, metric=metric)
    expected = by_the_general_loop(sets.astype(float), metric)
    sets[0, 2] *= -1
    with backend.path_of("gpu"):
        found = jax.vmap(mean)(sets)
    assert found.status[0] == dnm.Status.INVALID_INPUT and np.all(found.success[1:])
    assert np.all(expected.success) and found.point.dtype == dtype
    gaps = dnm.SPD(n, metric).dist(np.float64(found.point[1:]), expected.point[1:])
    assert np.max(gaps) < np.finfo(dtype).eps ** 0.5
    assert_close(found.value[1:], expected.value[1:], np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(3, np.float64), (2, np.float32)])
def test_a_batch_of_bures_means_has_the_general_loops_answers(n, dtype):
    sets = hard_sets(n, dtype)
    mean = functools.partial(dnm.karcher_mean, metric="bures-wasserstein")
    expected = by_the_general_loop(sets, "bures-wasserstein")
    with backend.path_of("gpu"):
        found = jax.vmap(mean)(sets)
    assert np.all(found.success >= expected.success) and np.mean(expected.success) > 0.8
    gaps = np.abs(found.point - expected.point).max((1, 2)) / np.abs(expected.point).max((1, 2))
    assert np.max(gaps[expected.success]) < np.finfo(dtype).eps ** 0.5


@pytest.mark.slow
def test_a_padded_and_weighted_mean_from_any_start_is_pyriemanns():
    mats, weights = random_definite(0, 300, 3, 3, spread=3), np.arange(300.0)
    expected = mean_riemann(mats, tol=1e-13, maxiter=500, sample_weight=weights)
    with backend.path_of("gpu"):
        for start in (None, np.diag([1e-6, 1, 1e5])):
            assert_solved(dnm.karcher_mean(mats, weights, x0=start), expected)


@needs_two_devices
@pytest.mark.grid
@pytest.mark.parametrize("metric", ["affine-invariant", LOG, "bures-wasserstein"])
def test_each_device_takes_a_mean_of_its_own(metric):
    mats, mesh = (
        random_definite(0, 2, 5, 3, 3),
        jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,)),
    )

    def mean(mats):
        return dnm.karcher_mean(mats[0], metric=metric).point[None]

    split = jax.shard_map(mean, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))
    assert_close(jax.jit(split)(mats)[1:], mean(mats[1:]))
