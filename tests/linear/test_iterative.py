"""Where iteration fails and a matrix fits, the solve goes on by factorising it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_solved


def poisson(u, load):
    padded = jnp.pad(u, 1)
    return (2 * u - padded[:-2] - padded[2:]) * (len(u) + 1) ** 2 - load


def grid(n):
    return np.arange(1, n + 1) / (n + 1)


@pytest.mark.parametrize(
    ("n", "load", "dtype", "tolerance"),
    [
        (101, 0.05, np.float32, 1e-3),
        (100, 0.05, np.float32, 1e-3),
        (400, 1, np.float32, 1e-2),
        (1000, 1, np.float64, 1e-10),
    ],
)
@pytest.mark.grid
def test_poissons_equation_is_solved_on_any_grid(n, load, dtype, tolerance):
    found = dnm.find_zero(poisson, dnm.Euclidean(n), np.zeros(n, dtype), (dtype(load),))
    assert_solved(found, load * grid(n) * (1 - grid(n)) / 2, tolerance)
    assert found.products < 20 * n


@pytest.mark.slow
def test_a_beam_that_defeats_conjugate_gradients_is_solved():
    n = 300

    def energy(u):
        return jnp.sum(poisson(u, 0) ** 2) / 2 - jnp.sum(u)

    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    expected = np.linalg.solve(second, np.linalg.solve(second, np.ones(n)))
    assert_solved(dnm.minimize(energy, dnm.Euclidean(n), np.zeros(n)), expected, 1e-6)


@pytest.mark.slow
def test_a_batch_factorises_only_the_instances_that_need_it():
    n, stiffness = 600, np.array([0, 1.0])

    def solve(k):
        return dnm.find_zero(lambda u: k * poisson(u, 0) + u - 1, dnm.Euclidean(n), np.zeros(n))

    found = jax.jit(jax.vmap(solve))(stiffness)
    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    assert_solved(found, np.stack([np.ones(n), np.linalg.solve(second + np.eye(n), np.ones(n))]))
    assert found.products[0] < n < found.products[1]
