"""A curved valley of minima is told from one that falls ever so slowly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import (
    assert_close,
    assert_solved,
    each_dtype,
    each_linear_solver,
    family,
    random_matrix,
)

pytestmark = [
    pytest.mark.slow,
    each_linear_solver,
    each_dtype,
]

T, TRUTH = np.linspace(0.5, 10, 20), np.array([1, 2, 0.5])
DECAY = TRUTH[0] + TRUTH[1] * np.exp(-TRUTH[2] * T)
curve = family(
    lambda w: w[0] + w[1] * jnp.exp(-w[2] * T.astype(w.dtype)),
    lambda w: w[0] * w[1] + w[2] * T.astype(w.dtype),
)


@functools.partial(jax.jit, static_argnums=3)
def fit(which, start, y, linear_solver):
    def cost(w):
        return jnp.sum((curve(w, which) - y) ** 2) / 2

    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.minimize(cost, dnm.Euclidean(3), start, solver=solver)


def test_two_huge_terms_that_cancel_to_a_line_are_no_fit_of_a_decay(dtype, linear_solver):
    """Along this valley the cost is that of the best line, plus a constant over the amplitude."""
    slope, level = np.polyfit(T, DECAY, 1)
    sizes = np.geomspace(0.02, 0.12, 20) / np.finfo(dtype).eps ** 0.5
    for amplitude in (*sizes, *-sizes):
        start = dtype([level - amplitude, amplitude, -slope / amplitude])
        found = fit(0, start, dtype(DECAY), linear_solver)
        assert not found.success or np.allclose(found.point, TRUTH, rtol=1e-3), found.point
    assert_solved(fit(0, dtype([0, 1, 1]), dtype(DECAY), linear_solver), TRUTH, 1e-3)


def test_a_line_whose_level_is_a_product_is_fitted(dtype, linear_solver):
    starts, noises = 10 ** (random_matrix(0, 40, 3) / 2), random_matrix(1, 40, len(T))
    for start, noise, size in zip(starts, noises, np.geomspace(1e-4, 1, 40), strict=True):
        y = 3 + T / 2 + size * noise
        found = fit(1, dtype(start), dtype(y), linear_solver)
        assert found.success, (start, found.message)
        a, b, slope = found.point
        assert_close(np.array([slope, a * b]), np.polyfit(T, y, 1), np.finfo(dtype).eps ** 0.6)


@functools.partial(jax.jit, static_argnums=3)
def descend(which, start, constant, linear_solver):
    valley = family(
        lambda v: (v @ v - 2) ** 2,
        lambda v: (v[1] - v[0] ** 2) ** 2 + jnp.sum((v[2:] - 1) ** 2),
    )
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.minimize(
        lambda v: valley(v, which) + constant, dnm.Euclidean(6), start, solver=solver
    )


def test_a_curved_valley_of_minima_under_a_constant_succeeds(dtype, linear_solver):
    """A chord of the valley climbs on one side, and on the other comes down into it again."""
    for start in dtype(2 * random_matrix(1, 60, 6)):
        ring, parabola = (descend(which, start, dtype(3), linear_solver) for which in range(2))
        assert ring.success and parabola.success, (start, ring.message, parabola.message)
        x, y = parabola.point[:2]
        assert_close(np.array([ring.point @ ring.point, x**2 - y]), np.array([2.0, 0]), 1e-5)
