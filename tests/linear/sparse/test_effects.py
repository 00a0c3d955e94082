"""Functions that use mutable references or print, beside SciPy's zero of their pure form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved, random_matrix

N = 100
TARGET = random_matrix(0, N)


def pure(x, target=TARGET):
    return x**3 + x - target + x.mean()


def by_scipy(target=TARGET):
    return scipy.optimize.root(pure, np.zeros(N), (target,), tol=1e-14).x


def overwrites(x, target):
    result = jax.new_ref(jnp.zeros_like(x))
    result[...] = x**3 + x - target
    return result[...] + jnp.mean(x)


def updates_parts(x, target):
    result, total = jax.new_ref(x), jax.new_ref(jnp.zeros(2))
    total[1] = jnp.sum(result[...])
    result[:10] += x[:10] ** 3
    result[10:] += x[10:] ** 3
    jax.ref.addupdate(result, ..., total[1] / N - target)
    return jax.ref.freeze(result)


def writes_in_a_loop(x, target):
    result = jax.new_ref(x - target)

    def add_half(*_):
        result[...] += (x**3 + jnp.mean(x)) / 2

    jax.lax.fori_loop(0, 2, add_half, None)
    return result[...]


def reads_an_outer_reference(x, target):
    return overwrites(x, target) * ONES[...]


def calls_back(x, target):
    jax.debug.callback(lambda _: None, x[0])
    return pure(x, target)


ONES = jax.new_ref(jnp.ones(N))


def solve(field, linear_solver, target=TARGET):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.find_zero(field, dnm.Euclidean(N), np.zeros(N), (target,), solver=solver)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("field", "linear_solver"),
    [
        (overwrites, "sparse"),
        (updates_parts, "sparse"),
        (updates_parts, "dense"),
        (jax.jit(overwrites), "sparse"),
        (writes_in_a_loop, "sparse"),
        (reads_an_outer_reference, "sparse"),
        (calls_back, "sparse"),
    ],
)
def test_a_field_with_effects_has_the_zero_of_its_pure_form(field, linear_solver):
    assert_solved(solve(field, linear_solver), by_scipy())


def test_a_write_to_an_outer_reference_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def counts(x, target):
        calls[...] += 1
        return pure(x, target)

    with pytest.raises(TypeError, match="made outside it"):
        solve(counts, "sparse")


@pytest.mark.slow
def test_a_field_that_writes_to_a_reference_has_the_derivative_of_its_zero():
    def first(scale):
        return solve(lambda x, t: updates_parts(x, scale * t), "sparse").point[0]

    matrix = np.diag(3 * by_scipy() ** 2 + 1) + 1 / N
    assert_close(jax.jit(jax.grad(first))(1.0), np.linalg.solve(matrix, TARGET)[0])
