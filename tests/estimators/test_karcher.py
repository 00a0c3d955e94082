"""The Newton loop of the affine-invariant mean, against closed forms and the general solver."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdnm as dnm
from benchmarks.judges import oracles
from jaxdnm._jax import backend
from jaxdnm.manifolds.positive_definite import definite_like
from tests.helpers import (
    assert_solved,
    each_dtype,
    random_definite,
    random_matrix,
    seeds,
)


def by_the_general_loop(mats, weights=None, **options):
    manifold = definite_like(mats)
    shares = np.ones(len(mats)) if weights is None else weights
    start = dnm.karcher_mean(mats, weights, max_steps=0).point
    return dnm.minimize(half_variance, manifold, start, (mats, shares / shares.sum()), **options)


def half_variance(x, mats, shares):
    return shares @ definite_like(mats).squared_dist(x, mats) / 2


def distance(p, q):
    return np.linalg.norm(oracles.whitened_logs(p, np.asarray(q)[..., None, :, :]))


def with_known_mean(seed, k, n, condition=10.0, grading=1.0):
    """A Dᵢ Aᵀ, whose mean is A D Aᵀ for the geometric mean D of the diagonal matrices."""
    a = np.linalg.qr(random_matrix(seed, n, n))[0] * np.geomspace(1, condition**0.5, n)
    a *= np.geomspace(1, grading, n)[:, None]
    logs = random_matrix(seed + 1, k, 1, n)
    return (a * np.exp(logs)) @ a.T, (a * np.exp(logs.mean(axis=0))) @ a.T


@pytest.mark.grid
@pytest.mark.parametrize(
    ("k", "n", "dtype"),
    [(9, 3, float), (150, 9, float), (6, 18, float), (6, 5, complex), (7, 3, complex)],
)
def test_it_agrees_with_the_general_solver(k, n, dtype):
    weights = np.append(0, np.random.default_rng(0).uniform(0, 1, k - 1) ** 4)
    mats, grades = random_definite(0, k, n, n, dtype=dtype), np.geomspace(1e-9, 1e9, n)
    for data in (
        mats,
        random_definite(1, k, n, n, dtype=dtype, spread=4),
        mats * grades * grades[:, None],
        mats * np.geomspace(1e-120, 1e120, k)[:, None, None],
        mats[:1] + 1e-9 * mats,
    ):
        fast, general = dnm.karcher_mean(data, weights), by_the_general_loop(data, weights)
        assert fast.success and general.success and fast.steps <= 8
        assert distance(fast.point, general.point) < 1e-10
        assert np.array_equal(fast.point, fast.point.conj().T)
        np.testing.assert_allclose(fast.value, general.value, rtol=1e-5)


@pytest.mark.parametrize(("k", "n"), [(9, 3), (150, 9), (6, 18)])
def test_graded_and_nearly_singular_matrices_lose_only_what_their_rounding_does(k, n):
    for condition, grading in ((10, 1e40), (1e6, 1), (1e9, 1e-8)):
        mats, mean = with_known_mean(0, k, n, condition, grading)
        found = dnm.karcher_mean(mats)
        assert found.success and distance(found.point, mean) < 3e-15 * condition * n
    # Rounding the answer's entries alone leaves more than this.
    assert dnm.karcher_mean(mats, tol=1e-12).status == dnm.Status.STALLED


@pytest.mark.slow
def test_rounding_in_nearly_singular_data_counts_against_success():
    turns = np.linalg.qr(random_matrix(0, 9, 3, 3))[0]
    mats = (turns * [1e-14, 1, 1]) @ turns.mT
    found = [dnm.karcher_mean(mats, tol=tol) for tol in (0.1, 1e-8, None)]
    assert [dnm.Status(f.status).name for f in found] == ["CONVERGED", "STALLED", "STALLED"]


@pytest.mark.grid
@each_dtype
def test_limits_and_far_starts(dtype):
    mats = dtype(random_definite(0, 9, 3, 3, spread=2))
    mean, start = dnm.karcher_mean(mats).point, dtype(np.diag([1e-9, 1, 1e7]))
    assert mean.dtype == dtype and oracles.mean_gradient(np.float64(mean), mats) < 1e-5
    assert_solved(dnm.karcher_mean(mats, x0=start), mean, 100 * np.finfo(dtype).eps)
    for steps in (0, 2):
        found = dnm.karcher_mean(mats, x0=start, max_steps=steps)
        assert (found.status, found.steps) == (dnm.Status.MAX_STEPS, steps)
    for tol in (1e-1, 1e-2, 1e-4):
        found = dnm.karcher_mean(mats, x0=start, tol=tol)
        assert found.success and oracles.mean_gradient(np.float64(found.point), mats) <= tol
    for steps, nudge in itertools.product((0, 1, 256), (0, 1e-12, 1e-9, 1e-6)):
        near = np.asarray(mean) + dtype(nudge * np.eye(3))
        assert dnm.karcher_mean(mats, x0=near, max_steps=steps, tol=1e-4).success
        assert_solved(dnm.karcher_mean(mats, x0=near), mean, 50 * np.finfo(dtype).eps)
    assert dnm.karcher_mean(mats, x0=start, tol=0).status == dnm.Status.STALLED


@pytest.mark.grid
@pytest.mark.parametrize(("sets", "k", "n"), [((3, 4), 5, 3), ((3,), 70, 4), ((2,), 3, 17)])
def test_each_mean_of_a_batch_is_its_own(sets, k, n):
    pairs = [with_known_mean(i, k, n, 10.0 ** (i % 5)) for i in range(np.prod(sets))]
    mats, means = (np.array(part) for part in zip(*pairs, strict=True))
    mats[0, 1] *= -1
    mean = dnm.karcher_mean
    for _ in sets:
        mean = jax.vmap(mean)
    found = mean(mats.reshape(*sets, k, n, n))
    status, points = found.status.ravel(), found.point.reshape(-1, n, n)
    assert status[0] == dnm.Status.INVALID_INPUT and np.all(status[1:] == 0)
    assert distance(points[1:], means[1:]) < 1e-10


@pytest.mark.grid
@pytest.mark.parametrize(("k", "n"), [(9, 3), (150, 9), (6, 18)])
@given(seed=seeds, spread=st.sampled_from([0.01, 0.5, 2, 5]), digits=st.integers(2, 11))
def test_a_predicted_last_step_keeps_to_its_bound(k, n, seed, spread, digits):
    mats, tol = random_definite(seed, k, n, n, spread=spread), 10.0**-digits
    found, exact = dnm.karcher_mean(mats, tol=tol), dnm.karcher_mean(mats)
    rounding = 1e-15 * np.max(np.linalg.cond(mats))
    assert found.success or tol < rounding
    assert oracles.mean_gradient(found.point, mats) <= found.residual_norm + rounding
    assert abs(found.value - exact.value) <= (tol + rounding) * (1 + exact.value)


def test_a_tolerance_spares_the_last_evaluation():
    mats = random_definite(0, 9, 3, 3)
    found = [dnm.karcher_mean(mats, tol=tol) for tol in np.geomspace(1e-4, 1e-12, 9)]
    assert all(f.success for f in found) and any(f.evaluations == f.steps for f in found)
    assert (exact := dnm.karcher_mean(mats)).evaluations == exact.steps + 1


@pytest.mark.grid
@pytest.mark.parametrize(
    ("options", "path"),
    [
        ({"history": "points", "verbose": True}, "cpu"),
        ({"solver": dnm.DampedNewton(diagnose=False, sigma=0.1, retraction=False)}, "cpu"),
        ({"solver": dnm.DampedNewton(compiler="xla")}, "cpu"),
        ({"solver": dnm.DampedNewton(compiler="kernel")}, "cpu"),
        ({}, "gpu"),
    ],
)
def test_no_option_and_no_device_changes_the_steps(options, path, capsys):
    mats, mean = with_known_mean(0, 40, 6)
    expected = dnm.karcher_mean(mats, tol=1e-9)
    with backend.path_of(path):
        found = dnm.karcher_mean(mats, tol=1e-9, **options)
    assert_solved(found, mean, 1e-9)
    assert (found.steps, found.products) == (expected.steps, expected.products)
    if (history := found.history) is not None:
        jax.effects_barrier()
        assert capsys.readouterr().out.count("residual") == found.steps + 1
        assert np.array_equal(history.point[found.steps], found.point)
        for point, bound in zip(history.point[: found.steps], history.residual_norm, strict=False):
            assert bound / 2 <= oracles.mean_gradient(point, mats) <= bound * (1 + 1e-6)
