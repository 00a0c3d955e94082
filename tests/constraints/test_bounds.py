"""Bounds, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given

import jaxdnm as dnm
from benchmarks.problems import fit_families
from tests.helpers import assert_close, assert_solved, each_dtype, random_matrix, seeds

PLANE = dnm.Euclidean(2)


def square(x, *_):
    return jnp.sum(x**2)


def test_a_bound_is_met_exactly_and_never_crossed():
    def objective(x):
        return jnp.sum(x**2.5) + x[0] - 2.5 * x[1]

    for start in ([2.0, 2], [-1.0, 3]):
        found = dnm.minimize(objective, PLANE, np.array(start), bounds=(0, np.inf))
        assert_solved(found, np.array([0.0, 1]))
        assert found.point[0] == 0 and found.multipliers is None


@given(seeds)
def test_bounded_regressions_are_scipys(seed):
    design, y = random_matrix(seed, 12, 5) + seed % 3, 3 * random_matrix(seed + 1, 12)
    bounds = np.array([0, -0.3, -np.inf, 0.1, -np.inf]), np.array([np.inf, 0.3, 0, 0.2, np.inf])
    found = dnm.least_squares(
        fit_families.misfit, dnm.Euclidean(5), np.ones(5), (design, y), bounds=bounds
    )
    assert_solved(found, scipy.optimize.lsq_linear(design, y, bounds, "bvls", 1e-14).x, 1e-9)


@pytest.mark.slow
def test_the_derivative_follows_an_active_bound_and_crossed_ones_fail_alone():
    def solve(lower):
        def objective(p):
            return square(p["w"] - 1) + p["w"][0] * p["w"][1] - p["x"][0]

        manifold = dnm.Product({"w": PLANE, "x": dnm.Sphere(2)})
        start = {"w": np.zeros(2), "x": np.array([0.6, 0.8])}
        bounds = {"w": jnp.array([lower, -np.inf]), "x": None}, {"w": 5, "x": None}
        found = dnm.minimize(objective, manifold, start, bounds=bounds)
        return found.point["w"], found

    slopes, found = jax.vmap(jax.jacfwd(solve, has_aux=True))(np.array([0.0, 3, 6]))
    assert found.status.tolist() == [0, 0, dnm.Status.INVALID_INPUT]
    assert_close(found.point["w"][:2], np.array([[2 / 3, 2 / 3], [3, -0.5]]))
    assert_close(slopes[:2], np.array([[0, 0], [1, -0.5]]))


def nonnegative_fit(design, y, max_steps):
    start = np.zeros(design.shape[1])
    space, args = dnm.Euclidean(len(start)), (design, y)
    return dnm.least_squares(
        fit_families.misfit, space, start, args, bounds=(0, None), max_steps=max_steps
    )


def assert_has_the_least_cost(found, design, y):
    assert found.success, found.message
    assert_close(found.value, scipy.optimize.nnls(design, y)[1] ** 2 / 2, 1e-9)


def test_wide_nonnegative_fits_end():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        design, y = rng.random((8, 20)), rng.random(8)
        assert nonnegative_fit(design, y, 20).steps <= 20
        assert_has_the_least_cost(nonnegative_fit(design, y, 256), design, y)


@pytest.mark.slow
def test_a_deblurring_ends():
    blur = np.exp(-((np.arange(200)[:, None] / 2 - np.arange(100)) ** 2) / 18)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = blur @ (rng.random(100) * (rng.random(100) < 0.1)) + 0.01 * rng.normal(size=200)
        assert_has_the_least_cost(nonnegative_fit(blur, y, 2000), blur, y)


@pytest.mark.grid
@each_dtype
def test_a_logarithm_beside_a_bound_is_no_minimum(dtype):
    def entropy(x):
        return jnp.sum(x * jnp.log(x)) - x[0] + 2 * x[1]

    solve = jax.jit(lambda low: dnm.minimize(entropy, PLANE, np.ones(2, dtype), bounds=(low, None)))
    for low in dtype([1e-6, 1e-12, 1e-30]):
        assert_solved(solve(low), np.exp([0, -3]), 100 * np.finfo(dtype).eps)
