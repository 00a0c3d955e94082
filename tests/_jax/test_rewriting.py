import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxdnm as dnm
from jaxdnm._jax.traced import trace
from tests.helpers import (
    assert_close,
    assert_solved,
    random_matrix,
)


@pytest.mark.parametrize("n", [3, 6])
def test_rewritten_inv_and_slogdet_agree_with_jax_and_need_no_solves(n):
    def function(a):
        sign, logarithm = jnp.linalg.slogdet(a)
        return sign * logarithm + jnp.sum(jnp.linalg.inv(a) ** 2 * jnp.arange(n))

    a, u = random_matrix(0, 20, n, n), random_matrix(1, n, n)
    a[0] = np.eye(n)[::-1]
    staged, constants = trace(function, a[0])

    def expansion(f):
        return jax.jit(jax.vmap(lambda a: jax.jvp(jax.value_and_grad(f), (a,), (u,))))(a)

    assert_close(expansion(lambda a: staged(constants, a)), expansion(function))


def test_a_users_function_named_inv_is_left_alone():
    @jax.jit
    def inv(a):
        return 2 * a

    staged, constants = trace(lambda a: inv(a), np.eye(2))
    assert_close(staged(constants, np.eye(2)), 2 * np.eye(2))


def test_a_derivative_of_inv_is_not_taken_for_inv():
    a = np.array([[2.0, 1], [0, 3]])
    slope = jax.jit(jax.vmap(jnp.linalg.inv, 2, 2))
    stack = np.stack([a, 2 * a], axis=2)
    found = dnm.find_zero(lambda x, s: x - slope(s), dnm.Euclidean(2, 2, 2), 0 * stack, (stack,))
    assert_solved(found, np.stack([np.linalg.inv(a), np.linalg.inv(2 * a)], axis=2))


def test_another_librarys_solve_may_be_inside_the_function():
    def root(a):
        solver = optimistix.LevenbergMarquardt(1e-12, 1e-12)
        return optimistix.least_squares(lambda x, _: x**2 - a, solver, jnp.ones(2)).value

    assert_close(dnm.batch_map(root, np.array([[4.0, 9]])), np.array([[2.0, 3]]))
