"""Singular zeros, unrelated factors and the edges of manifolds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, random_matrix


def on_sphere(a):
    return a / np.linalg.norm(a, axis=-1, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 6, 20])
def test_a_singular_zero_on_the_sphere_succeeds_wherever_the_residual_is_rounding(n):
    skew, zero = random_matrix(0, n, n), on_sphere(random_matrix(1, n))

    def field(p):
        v = (skew - skew.T) @ (p - zero)
        return v - p * (p @ v)

    solve = jax.jit(lambda start: dnm.find_zero(field, dnm.Sphere(n), start))
    found = list(map(solve, on_sphere(random_matrix(2, 200, n))))
    is_zero = [np.linalg.norm(field(np.asarray(s.point))) < 1e-14 for s in found]
    assert [bool(s.success) for s in found] == is_zero and any(is_zero)


@pytest.mark.slow
def test_an_unrelated_factor_changes_no_verdict():
    def objective(x):
        v, s = x
        return -v[0] / jnp.sqrt(v @ v) + s[1] ** 2

    space = dnm.Product((dnm.Euclidean(2), dnm.Sphere(2)))
    solve = jax.jit(lambda v: dnm.minimize(objective, space, (v, np.array([1.0, 0]))))
    for found in map(solve, 3 * random_matrix(0, 30, 2)):
        assert found.success and not found.regular, found.message
        assert_close(found.value, -1.0, 1e-14)


def variance_component(g, s):
    total = g + jnp.eye(len(g))
    return jnp.linalg.slogdet(total)[1] + jnp.trace(jnp.linalg.inv(total) @ s)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 0.6])
@pytest.mark.parametrize("start", [np.eye(2), np.diag([10, 0.1])], ids=["identity", "graded"])
def test_a_minimum_on_the_edge_of_the_cone_is_named(start, angle):
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    s = axes @ np.diag([3, 0.5]) @ axes.T
    found = dnm.minimize(variance_component, dnm.SPD(2), start, (s,))
    assert found.status == dnm.Status.STALLED and found.steps < 80
    assert "turns singular" in found.message and "Solve on PSD(n)" in found.message
    factored = dnm.minimize(
        lambda y, s: variance_component(y @ y.T, s), dnm.LowRankPSD(2, 2), np.sqrt(start), (s,)
    )
    assert factored.success, factored.message
    assert_close(factored.point @ factored.point.T, axes @ np.diag([2, 0]) @ axes.T, 1e-8)


@pytest.mark.slow
def test_a_weight_that_goes_to_zero_is_named():
    def mixture(weights, x):
        densities = jnp.exp(-((x[:, None] - jnp.array([-2.0, 2, 9])) ** 2) / 2)
        return -jnp.mean(jnp.log(densities @ weights))

    x = random_matrix(0, 200) + np.resize([-2, 2, 2], 200)
    for start in np.random.default_rng(1).dirichlet(np.ones(3), 10):
        found = dnm.minimize(mixture, dnm.Simplex(3), start, (x,))
        assert found.status == dnm.Status.STALLED and "A weight goes to zero" in found.message
        assert found.steps < 80
        assert_close(found.point, np.array([1 / 3, 2 / 3, 0]), 0.02)
