"""The affine-invariant metric, tr(P⁻¹ U P⁻¹ V).

With P = L Lᴴ, every formula is the one at the identity, moved by L.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import own_settings
from jaxdnm._jax.primitives import is_zero
from jaxdnm.linalg import basic, expm, inv, spectra, sqrtm
from jaxdnm.linalg.basic import cholesky, congruence, dot, hermitian_part, invert_lower, matmul
from jaxdnm.linalg.divided_differences import LOGARITHM
from jaxdnm.linalg.frechet import matrix_function
from jaxdnm.linalg.stacks import across_stack
from jaxdnm.manifolds.factor_coordinates import FactorCoordinates, approximate_half_exponential
from jaxdnm.manifolds.hermitian_coordinates import MATRIX_AXES, gram

coordinates = FactorCoordinates


def inner(x: Array, u: Array, v: Array) -> Array:
    inverse_factor = invert_lower(cholesky(x))
    return dot(congruence(inverse_factor, u), congruence(inverse_factor, v), MATRIX_AXES)


def exp(x: Array, v: Array) -> Array:
    factor = cholesky(x)
    return hermitian_part(congruence(factor, expm(congruence(invert_lower(factor), v))))


def retract(x: Array, v: Array) -> Array:
    factor = cholesky(x)
    local = hermitian_part(congruence(invert_lower(factor), v))
    return gram(matmul(factor, approximate_half_exponential(local, matmul(local, local))))


def log(x: Array, y: Array) -> Array:
    return hermitian_part(congruence(cholesky(x), _local_log(x, y)))


def transport(x: Array, y: Array, v: Array) -> Array:
    factor = cholesky(x)
    inverse_factor = invert_lower(factor)
    carrier = matmul(factor, sqrtm(congruence(inverse_factor, y)))
    return hermitian_part(congruence(carrier, congruence(inverse_factor, v)))


def _local_log(x: Array, y: Array) -> Array:
    """logm(L⁻¹ y L⁻ᴴ), where x = L Lᴴ."""
    factor = cholesky(x)
    inverse_factor, x, fixed_y = jax.lax.stop_gradient((invert_lower(factor), x, y))
    logs, values, vectors = _relative_spectrum(fixed_y, x, inverse_factor)
    whitened = _as_whitened(factor, y, hermitian_part(congruence(inverse_factor, fixed_y)))
    return matrix_function(LOGARITHM, whitened, values, vectors, logs)


def _decompose(y: Array, x: Array, inverse_factor: Array, with_vectors: bool) -> tuple[Array, ...]:
    """The logarithms of the eigenvalues of L⁻¹ y L⁻ᴴ; and perhaps those, and the eigenvectors.

    Near x the eigenvalues are near one, and would lose the digits of the difference. So such a y is
    first moved out along the line from x, which multiplies each λ − 1 by the same number.
    """
    lengths = jnp.sqrt(dot(inverse_factor, inverse_factor, axis=0))
    # This is at least the largest |λ − 1|.
    gap = jnp.sum(jnp.abs(y - x) * (lengths[:, None] * lengths))
    is_close, shrinkage = gap < 0.5, 2 * gap
    y = jnp.where(is_close, x + (y - x) * (1 / basic.nonzero(shrinkage)), y)

    values, vectors = spectra.of_congruence(inverse_factor, y, with_vectors)
    # One logarithm serves both cases: ln(1 + e) = e ln(u) / (u − 1), where u is 1 + e, rounded.
    excess = (values - 1) * shrinkage
    values = jnp.where(is_close, 1 + excess, values)
    logs = jnp.log(values)
    logs = jnp.where(is_close, excess * jnp.where(values == 1, 1, logs / (values - 1)), logs)
    return (logs, values, vectors) if with_vectors else (logs,)


_relative_spectrum = across_stack(functools.partial(_decompose, with_vectors=True))
_relative_logs = across_stack(functools.partial(_decompose, with_vectors=False))


@jax.custom_jvp
def _as_whitened(factor: Array, y: Array, known: Array) -> Array:
    """L⁻¹ y L⁻ᴴ, whose value is `known`. Its rule costs one product for each y, not three."""
    return known


def _as_whitened_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    whitened, inverse_factor = _as_whitened(*primals), invert_lower(primals[0])
    terms = []
    if not is_zero(tangents[0]):
        terms.append(matmul(whitened, -2 * basic.adjoint(matmul(inverse_factor, tangents[0]))))
    if not is_zero(tangents[1]):
        terms.append(congruence(inverse_factor, tangents[1]))
    return whitened, hermitian_part(_total(terms, whitened))


_as_whitened.defjvp(own_settings(_as_whitened_jvp), symbolic_zeros=True)


def _total(terms: list[Array], like: Array) -> Array:
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(like)


@jax.custom_jvp
def squared_dist(x: Array, y: Array) -> Array:
    """It needs no eigenvectors, unless it is differentiated."""
    (logs,) = _relative_logs(y, x, invert_lower(cholesky(x)))
    return jnp.sum(logs * logs, axis=-1)


def _squared_dist_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    """The gradient is −2 log, so one `eigh` gives it and every product with the Hessian."""
    (x, y), (dx, dy) = primals, tangents
    inverse_factor = invert_lower(cholesky(x))
    local = _local_log(x, y)
    terms = []
    if not is_zero(dx):
        terms.append(-2 * dot(local, congruence(inverse_factor, dx), MATRIX_AXES))
    if not is_zero(dy):
        gradient = hermitian_part(matmul(inv(congruence(inverse_factor, y)), local))
        terms.append(2 * dot(gradient, congruence(inverse_factor, dy), MATRIX_AXES))
    value = dot(local, local, MATRIX_AXES)
    return value, _total(terms, value)


squared_dist.defjvp(own_settings(_squared_dist_jvp), symbolic_zeros=True)
