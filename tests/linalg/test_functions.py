import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

from jaxdnm import linalg
from tests.helpers import assert_close, random_definite, random_hermitian, random_matrix, seeds

FUNCTIONS = {
    "expm": (linalg.expm, mpmath.exp),
    "logm": (linalg.logm, mpmath.log),
    "sqrtm": (linalg.sqrtm, mpmath.sqrt),
    "invsqrtm": (linalg.invsqrtm, lambda x: 1 / mpmath.sqrt(x)),
    "powm": (lambda a: linalg.powm(a, 1.7), lambda x: x ** mpmath.mpf(1.7)),
    "inv": (linalg.inv, lambda x: 1 / x),
}
SPECTRA = [
    [2, 2, 2],
    [2, 2, 5],
    *([1, 1 + gap, 1 + 2.5 * gap] for gap in (1e-15, 1e-9, 1e-5, 1e-2, 0.03, 0.3)),
    [1e-8, 1, 1e2],
    [1e-8, 1.0001e-8, 1e2],
]


def exact_derivative(scalar, a, u, order):
    """d^order/dt^order of f(a + t u) at zero, by differences in 120-digit arithmetic."""
    with mpmath.workdps(120):
        step, total = mpmath.mpf(10) ** -30, mpmath.zeros(len(a))
        for k in range(order + 1):
            shifted = mpmath.matrix(a) + (k - mpmath.mpf(order) / 2) * step * mpmath.matrix(u)
            values, vectors = mpmath.eigh(shifted)
            value = vectors * mpmath.diag([scalar(x) for x in values]) * vectors.H
            total += (-1) ** (order - k) * mpmath.binomial(order, k) * value
        return np.array((total / step**order).tolist(), dtype=a.dtype)


def along(function, u):
    return lambda a: jax.jvp(function, (a,), (u,))[1]


@functools.cache
def derivatives(name):
    function = FUNCTIONS[name][0]

    @jax.jit
    def compute(a, u, w):
        gradient = jax.grad(lambda a: jnp.vdot(w, function(a)).real)
        reverse = jax.grad(lambda a: jnp.sum(gradient(a) * u).real)
        forward = along(function, u)(a), along(along(function, u), u)(a)
        backward = gradient(a), along(gradient, u)(a), reverse(a)
        return forward, [jnp.sum(g * u).real for g in backward]

    return compute


def check_derivatives(name, a, u):
    w = random_matrix(2, *a.shape, dtype=complex if np.iscomplexobj(a) else float)
    first, second = (exact_derivative(FUNCTIONS[name][1], a, u, order) for order in (1, 2))
    forward, backward = derivatives(name)(a, u, w)
    assert_close(forward, (first, second), 1e-11)
    expected = [np.vdot(w, d).real for d in (first, second, second)]
    assert_close(backward, expected, 1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_are_right_in_both_modes_for_any_spectrum_and_scale(name):
    for spectrum in SPECTRA:
        for scale in (1.0,) if name == "expm" else (1e-60, 1.0, 1e60):
            u = scale * random_hermitian(1, 3, 3)
            check_derivatives(name, scale * np.diag(np.array(spectrum, float)), u)
    check_derivatives(name, random_definite(0, 3, 3), random_hermitian(1, 3, 3))


@pytest.mark.parametrize(("n", "dtype"), [(2, complex), (5, float), (5, complex)])
def test_derivatives_are_right_for_complex_and_larger_matrices(n, dtype):
    for a in (random_definite(0, n, n, dtype=dtype), 3 * np.eye(n, dtype=dtype)):
        check_derivatives("logm", a, random_hermitian(1, n, n, dtype=dtype))


def test_third_derivative_is_right_through_reverse_mode():
    u, w = random_hermitian(1, 3, 3), random_hermitian(2, 3, 3)
    gradient = jax.grad(lambda a: jnp.vdot(w, linalg.logm(a)))
    third = jax.jit(jax.grad(lambda a: jnp.vdot(u, along(gradient, u)(a))))
    for a in (np.diag([2.0, 2, 2.01]), random_definite(0, 3, 3)):
        assert_close(np.vdot(third(a), u), np.vdot(w, exact_derivative(mpmath.log, a, u, 3)))


def test_closed_forms_hold_at_multiples_of_the_identity():
    identity, u = jnp.eye(3), random_hermitian(0, 3, 3)
    assert_close(along(linalg.logm, u)(2 * identity), u / 2, 1e-15)
    assert_close(jax.grad(lambda a: jnp.trace(linalg.sqrtm(a)))(4 * identity), identity / 4, 1e-15)
    hessian = jax.jit(jax.hessian(lambda a: jnp.sum(linalg.logm(a) ** 2) / 2))(identity)
    assert_close(jnp.tensordot(hessian, u), u, 1e-15)


def test_expm_does_not_overflow_on_the_way():
    a = np.diag([-1e6, 0, 1])
    assert_close(linalg.expm(a), np.diag([0, 1, np.e]), 1e-15)
    assert_close(jax.grad(lambda a: jnp.trace(linalg.expm(a)))(a), np.diag([0, 1, np.e]), 1e-15)


@pytest.mark.parametrize(("n", "dtype"), [(3, float), (4, complex), (6, float)])
@given(seed=seeds)
def test_values_match_scipy_on_a_batch(n, dtype, seed):
    batch = random_definite(seed, 2, 1, n, n, dtype=dtype)
    a = batch[1, 0]
    for function, expected in (
        (linalg.expm, scipy.linalg.expm(a)),
        (linalg.logm, scipy.linalg.logm(a)),
        (linalg.sqrtm, scipy.linalg.sqrtm(a)),
        (linalg.invsqrtm, np.linalg.inv(scipy.linalg.sqrtm(a))),
        (lambda a: linalg.powm(a, -0.3), scipy.linalg.fractional_matrix_power(a, -0.3)),
        (linalg.inv, np.linalg.inv(a)),
        (lambda a: jnp.exp(linalg.logdet(a)), np.linalg.det(a).real),
    ):
        assert_close(function(batch)[1, 0], expected, 1e-11)


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_matrix_that_is_not_finite_spoils_only_itself(n, bad):
    batch = random_definite(0, 2, 1, n, n)
    batch[0, 0, 0, 1] = batch[0, 0, 1, 0] = bad
    for function in (linalg.logdet, linalg.expm, linalg.logm, linalg.sqrtm):
        result = function(batch)
        assert not np.all(np.isfinite(result[0]))
        assert np.all(np.isfinite(result[1]))


def test_powers_may_be_whole_or_traced():
    indefinite, a = np.array([[0.0, 1], [1, 0.5]]), random_definite(0, 2, 2)
    assert_close(linalg.powm(indefinite, -3), np.linalg.matrix_power(indefinite, -3))
    assert_close(linalg.powm(a, 0), np.eye(2))
    slope = jax.jacfwd(lambda p: linalg.powm(a, p))(0.5)
    assert_close(slope, scipy.linalg.sqrtm(a) @ scipy.linalg.logm(a))


def test_a_semidefinite_matrix_has_a_square_root():
    v = np.array([1.0, 2, 3])
    assert_close(linalg.sqrtm(np.outer(v, v)), np.outer(v, v) / np.linalg.norm(v), 1e-7)


def test_logdet_has_the_inverse_as_its_gradient():
    a = random_definite(0, 3, 3, dtype=complex)
    assert_close(jax.grad(linalg.logdet)(a), np.linalg.inv(a).T)


@pytest.mark.parametrize("dtype", [float, complex])
def test_sylvester_matches_scipy_with_two_derivatives(dtype):
    a, b, q = (
        2 * np.eye(3),
        random_definite(1, 5, 5, dtype=dtype),
        random_matrix(2, 3, 5, dtype=dtype),
    )
    da, db = random_hermitian(3, 3, 3), random_hermitian(4, 5, 5, dtype=dtype)

    def loss(t, solve=linalg.solve_sylvester):
        return jnp.sum(jnp.abs(solve((a + t * da).astype(dtype), b + t * db, (1 + t) * q)) ** 2)

    below, at, above = (loss(t, scipy.linalg.solve_sylvester) for t in (-1e-4, 0.0, 1e-4))
    expected = scipy.linalg.solve_sylvester(a.astype(dtype), b, q)
    assert_close(linalg.solve_sylvester(a, b, np.stack([q, q]))[1], expected)
    assert_close(jax.jit(jax.grad(loss))(0.0), (above - below) / 2e-4, 1e-6)
    assert_close(jax.jit(jax.grad(jax.grad(loss)))(0.0), (above - 2 * at + below) / 1e-8, 1e-5)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"a has shape \(2, 3\)"):
        linalg.logm(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"q has shape \(3, 2\)"):
        linalg.solve_sylvester(np.eye(2), np.eye(3), np.ones((3, 2)))
