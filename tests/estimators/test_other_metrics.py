"""The log-Euclidean and the Bures–Wasserstein mean."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from pyriemann.geometry import distance, mean

import jaxdnm as dnm
from benchmarks.problems import spd
from tests.helpers import (
    BURES,
    LOG,
    assert_close,
    assert_solved,
    random_definite,
    seeds,
)

DISTANCES = {LOG: distance.distance_logeuclid, BURES: distance.distance_wasserstein}
MEANS = {
    LOG: mean.mean_logeuclid,
    BURES: functools.partial(mean.mean_wasserstein, tol=1e-12, maxiter=500),
}
each_metric = pytest.mark.parametrize("metric", [LOG, BURES])
EMG = spd.load("emg")


@pytest.mark.grid
@each_metric
@pytest.mark.parametrize(("kind", "dtype"), [(dnm.SPD, float), (dnm.HPD, complex)])
def test_distances_match_pyriemann(metric, kind, dtype):
    x, *others = random_definite(0, 4, 5, 5, dtype=dtype, spread=2)
    expected = np.array([DISTANCES[metric](x, y) for y in others])
    assert_close(kind(5, metric=metric).dist(x, np.array(others)), expected)


@pytest.mark.grid
@each_metric
@pytest.mark.parametrize(
    ("mats", "options"),
    [
        (EMG["covs"][::9], {}),
        (random_definite(0, 6, 3, 3, spread=2), {"history": True, "x0": np.eye(3)}),
        (random_definite(1, 6, 3, 3, dtype=complex), {}),
    ],
    ids=["fast", "general", "complex"],
)
def test_means_match_pyriemann(metric, mats, options):
    weights = np.arange(len(mats)) % 3
    expected = MEANS[metric](mats, sample_weight=weights + 0.0)
    found = dnm.karcher_mean(mats, weights, metric=metric, **options)
    assert_solved(found, expected)
    squares = np.array([DISTANCES[metric](expected, mat) ** 2 for mat in mats])
    assert_close(found.value, np.average(squares, weights=weights) / 2)
    assert found.steps < 10


@each_metric
@given(seeds)
def test_matrices_that_commute_have_a_closed_form_mean(metric, seed):
    rng = np.random.default_rng(seed)
    axes, unit = np.linalg.qr(rng.normal(size=(3, 3)))[0], 10 ** rng.uniform(-100, 100)
    values = np.exp(2 * rng.normal(size=(5, 3)))
    central = np.exp(np.log(values).mean(0)) if metric == LOG else np.sqrt(values).mean(0) ** 2
    found = dnm.karcher_mean(unit * (axes * values[:, None]) @ axes.T, metric=metric)
    assert_solved(found, unit * (axes * central) @ axes.T, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("grade", [1e-2, 1e-4, 1e-6])
def test_the_bures_mean_of_graded_matrices_is_the_geodesics_midpoint(grade):
    scales = grade ** np.linspace(0, 1, 3)
    mats = random_definite(0, 2, 3, 3) * scales * scales[:, None]
    with mpmath.workdps(60):
        a, b = map(mpmath.matrix, mats.tolist())
        root = mpmath.sqrtm(a)
        mixed = root * mpmath.sqrtm(root * b * root) * root**-1
        middle = np.array(((a + b + mixed + mixed.T) / 4).apply(mpmath.re).tolist(), float)
    found = dnm.karcher_mean(mats, metric=BURES)
    assert found.success, found.message
    assert_close(found.point / scales / scales[:, None], middle / scales / scales[:, None], 1e-8)


@pytest.mark.slow
@each_metric
def test_a_bad_set_in_a_batch_spoils_no_other_mean_or_derivative(metric):
    sets = np.float32(random_definite(0, 3, 4, 2, 2))
    sets[1, 0] *= -1
    weights = np.float32([1, 2, 3, 4])

    def total(weights):
        found = jax.vmap(lambda mats: dnm.karcher_mean(mats, weights, metric=metric))(sets)
        return jnp.where(found.success, found.point[:, 0, 1], 0).sum(), found.status

    def peer(weights):
        return sum(MEANS[metric](np.float64(s), sample_weight=weights)[0, 1] for s in sets[::2])

    slopes, status = jax.jit(jax.grad(total, has_aux=True))(weights)
    assert status.tolist() == [0, dnm.Status.INVALID_INPUT, 0]
    steps = 1e-5 * np.eye(4)
    assert_close(
        slopes, np.array([peer(weights + h) - peer(weights - h) for h in steps]) / 2e-5, 1e-3
    )
