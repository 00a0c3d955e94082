import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxdnm as dnm
from jaxdnm import linalg
from tests.helpers import (
    assert_close,
    assert_solved,
    compilations,
    needs_two_devices,
    random_definite,
    random_hermitian,
)
from tests.linalg.test_functions import SPECTRA, along, exact_derivative

GAPS = [[1, 1 + gap, 1 + 2.5 * gap] for gap in np.geomspace(1e-8, 1e-2, 13)]
AROUND_ZERO = [[0, 0, 0], [-1e-17, 2e-17, 0.5], [-1e-9, 1e-12, 1e-9]]
# A function in JAX and in exact arithmetic, and further spectra that it takes.
FUNCTIONS = {
    "log": (jnp.log, mpmath.log, [[1e-60, 1.00001e-60, 3e-60], [1e-30, 1e-20, 1]]),
    "cos": (jnp.cos, mpmath.cos, [[np.pi, np.pi + 1e-12, np.pi + 1e-6], [-20, 0, 20]]),
    "log(1 + x)": (lambda x: jnp.log(1 + x), lambda x: mpmath.log(1 + x), AROUND_ZERO[:2]),
    "tanh": (jnp.tanh, mpmath.tanh, [*AROUND_ZERO, [-30, 25, 30]]),
    "square": (lambda x: (x - 1) ** 2, lambda x: (x - 1) ** 2, AROUND_ZERO),
    "clip": (lambda x: jnp.clip(x, 0.5, 3), lambda x: min(max(x, 0.5), 3), [[-10, 2, 12]]),
    "step": (lambda x: x > 0.5, lambda x: int(x > 0.5), [[0.4999, 0.5001, 0.5001]]),
}


@pytest.mark.grid
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_are_right_for_any_spacing_of_the_eigenvalues(name):
    scalar, exact, more = FUNCTIONS[name]
    function = functools.partial(linalg.funm, function=scalar)

    @jax.jit
    def derivatives(a, u):
        return function(a), along(function, u)(a), along(along(function, u), u)(a)

    for spectrum in [*SPECTRA, *GAPS, *more]:
        a = np.diag(np.array(spectrum, float))
        u = random_hermitian(1, 3, 3) * (min(spectrum) if name == "log" else 1)
        for order, found in enumerate(derivatives(a, u)):
            expected = exact_derivative(exact, a, u, order)
            allowed = [1e-15, 1e-11, 1e-8][order] * max(1, np.abs(expected).max())
            np.testing.assert_allclose(found, expected, rtol=0, atol=allowed, err_msg=str(spectrum))


@pytest.mark.grid
@pytest.mark.parametrize(("n", "dtype"), [(4, float), (3, complex), (18, float)])
def test_stacks_and_complex_values_match_scipy(n, dtype):
    batch = random_hermitian(0, 2, 3, n, n, dtype=dtype)
    assert_close(linalg.funm(batch, jnp.sin), scipy.linalg.sinm(batch), 1e-13)
    assert_close(
        linalg.funm(batch, lambda x: jnp.exp(2j * x)), scipy.linalg.expm(2j * batch), 1e-13
    )


def test_the_gradient_of_a_stack_is_that_of_logm():
    batch, weights = random_definite(0, 3, 4, 4, dtype=complex), random_hermitian(1, 3, 4, 4)
    batch[0] = 2 * np.eye(4)
    ours, theirs = (
        jax.jit(jax.grad(lambda a, f=f: jnp.sum(weights * f(a)).real))(batch)
        for f in (lambda a: linalg.funm(a, jnp.log), linalg.logm)
    )
    assert_close(ours, theirs, 1e-12)


@pytest.mark.parametrize("a", [2 * np.eye(3), random_hermitian(0, 3, 3)], ids=["equal", "distinct"])
def test_what_the_function_closes_over_has_derivatives_of_its_own_and_mixed_ones(a):
    u, weights = random_hermitian(1, 2, 3, 3)

    def by_funm(p):
        return linalg.funm(a + p[0] * u, lambda x: jnp.polyval(p[1:], x) * jnp.exp(1j * p[1] * x))

    def by_products(p):
        b = a + p[0] * u
        return (p[1] * b @ b + p[2] * b + p[3] * np.eye(3)) @ jax.scipy.linalg.expm(1j * p[1] * b)

    points = np.array([[0, 0.3, -1, 2], [0.5, 1, 0.2, 0]])
    losses = [lambda p, f=f: jnp.sum(weights * f(p)).imag for f in (by_funm, by_products)]
    found, expected = (jax.jit(jax.vmap(jax.jacrev(jax.grad(loss))))(points) for loss in losses)
    assert_close(found, expected, 1e-9)


def test_an_objective_with_funm_solves_from_the_identity_and_compiles_once():
    """The entropy tr(P ln P) − tr(A P) is least at exp(A − I)."""
    a = random_hermitian(0, 3, 3)

    def solve(heat):
        def objective(p):
            return jnp.trace(linalg.funm(p, lambda x: heat * x * jnp.log(x)) - a @ p)

        return dnm.minimize(objective, dnm.SPD(3), np.eye(3))

    solve(0.5)
    with compilations() as compiled:
        found = solve(2.0)
    assert not compiled
    assert_solved(found, scipy.linalg.expm(a / 2 - np.eye(3)))


def test_a_wrong_function_is_named():
    with pytest.raises(TypeError, match="function must be a function"):
        linalg.funm(np.eye(2), "log")
    with pytest.raises(TypeError, match=r"use jax\.numpy"):
        linalg.funm(np.eye(2), np.log)
    with pytest.raises(ValueError, match=r"returned shape \(2,\)"):
        linalg.funm(np.eye(2), lambda x: jnp.stack([x, x]))


@needs_two_devices
@pytest.mark.slow
@pytest.mark.parametrize("specs", [(jax.P("a"), jax.P()), (jax.P(), jax.P("a"))], ids=str)
def test_the_matrix_or_a_parameter_may_differ_between_devices(specs):
    def total(a, t):
        return jnp.sum(linalg.funm(a, lambda x: 2 * jnp.exp(t.sum() * x)) ** 2)

    def on_each_device(a, t):
        return jax.lax.psum(total(a, t), "a")

    def in_turn(a, t):
        pairs = [(a[k : k + 1], t) if specs[0] else (a, t[k : k + 1]) for k in range(2)]
        return sum(total(*pair) for pair in pairs)

    mesh = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,))
    split = jax.shard_map(on_each_device, mesh=mesh, in_specs=specs, out_specs=jax.P())
    arguments = random_hermitian(0, 2, 3, 3), np.array([0.3, -0.5])
    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(*arguments) for f in (split, in_turn))
    assert_close(found, expected)
