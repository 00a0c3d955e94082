"""Positive definite matrices with the affine-invariant metric."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdnm.control import own_settings
from jaxdnm.linalg import basic, expm, inv, sqrtm
from jaxdnm.linalg.basic import cholesky, congruence, dot, hermitian_part, invert_lower, matmul
from jaxdnm.linalg.divided_differences import LOGARITHM
from jaxdnm.linalg.frechet import matrix_function
from jaxdnm.manifolds.base import Manifold, Slot, rounding_allowance
from jaxdnm.manifolds.coordinates import Coordinates
from jaxdnm.manifolds.factor_coordinates import (
    FactorCoordinates,
    approximate_half_exponential,
    gram,
)

MATRIX_AXES = (-2, -1)


@dataclass(frozen=True, repr=False)
class _PositiveDefinite(Manifold):
    """⟨U, V⟩ = tr(P⁻¹ U P⁻¹ V). With P = L Lᴴ, every formula is the one at I, moved by L."""

    n: int
    _complex: ClassVar[bool]

    def __post_init__(self) -> None:
        self._check_sizes(n=1)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        whitener = invert_lower(cholesky(x))
        return dot(congruence(whitener, u), congruence(whitener, v), MATRIX_AXES)

    def project(self, x: Array, v: Array) -> Array:
        return hermitian_part(v)

    def exp(self, x: Array, v: Array) -> Array:
        factor = cholesky(x)
        return hermitian_part(congruence(factor, expm(congruence(invert_lower(factor), v))))

    def retract(self, x: Array, v: Array) -> Array:
        factor = cholesky(x)
        local = hermitian_part(congruence(invert_lower(factor), v))
        return gram(matmul(factor, approximate_half_exponential(local, matmul(local, local))))

    def log(self, x: Array, y: Array) -> Array:
        x, y = _in_common_type(x, y)
        return hermitian_part(congruence(cholesky(x), _local_log(x, y)))

    def squared_dist(self, x: Array, y: Array) -> Array:
        return _squared_dist(*_in_common_type(x, y))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        factor = cholesky(x)
        whitener = invert_lower(factor)
        carrier = matmul(factor, sqrtm(congruence(whitener, y)))
        return hermitian_part(congruence(carrier, congruence(whitener, v)))

    def random_point(self, key: Array) -> Array:
        noise = jax.random.normal(key, (self.n, self.n), complex if self._complex else float)
        return expm(noise / math.sqrt(self.n))

    def contains(self, x: Array) -> Array:
        if jnp.shape(x) != (self.n, self.n) or (jnp.iscomplexobj(x) and not self._complex):
            return jnp.asarray(False)
        x = jnp.asarray(x, jnp.result_type(x, float))
        # Scaled to a unit diagonal, the test is blind to the units of each channel. The
        # trace of that matrix's inverse reveals a lost rank that Cholesky alone can miss.
        scales = jnp.sqrt(basic.diagonal(x).real)
        whitener = invert_lower(cholesky(x)) * scales
        definite = dot(whitener, whitener) * basic.epsilon(x) * math.sqrt(self.n) < 0.5
        return _is_hermitian(x) & definite

    def _plainly_contains(self, x: np.ndarray) -> bool:
        # With this margin, the trace that `contains` tests is a quarter of what it allows.
        return is_plainly_definite(x, 8 * self.n**1.5 * basic.epsilon(x))

    def _coordinates(self) -> Coordinates:
        return FactorCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n, self.n), "complex" if self._complex else "real", is_definite=True)

    def _complaint(self, name: str, x: Array) -> str:
        if not _is_hermitian(x):
            kind = "Hermitian (conjugate symmetric)" if self._complex else "symmetric"
            gaps = np.abs(x - basic.adjoint(x))
            i, j = np.unravel_index(np.argmax(gaps), gaps.shape)
            return (
                f"{name} is not {kind}: its entries ({i}, {j}) and ({j}, {i}) are off by "
                f"{gaps[i, j]:.3g}. Check the order of the axes."
            )
        values = np.linalg.eigvalsh(np.asarray(x))
        rounding = f", mere rounding beside its largest, {values[-1]:.2g}" if values[0] > 0 else ""
        return (
            f"{name} is not positive definite: its smallest eigenvalue is {values[0]:.2g}"
            f"{rounding}. If the data is rank deficient, add a small multiple of the identity."
        )


@dataclass(frozen=True, repr=False)
class SPD(_PositiveDefinite):
    """Real symmetric positive definite n × n matrices, with the affine-invariant metric."""

    _complex = False

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2


@dataclass(frozen=True, repr=False)
class HPD(_PositiveDefinite):
    """Complex Hermitian positive definite n × n matrices, with the affine-invariant metric."""

    _complex = True

    @property
    def dim(self) -> int:
        return self.n**2


def is_plainly_definite(x: np.ndarray, margin: float) -> bool:
    """Whether each matrix is Hermitian and, with a unit diagonal, has eigenvalues over `margin`."""
    limits, diagonal = np.finfo(x.dtype), np.einsum("...ii->...i", x).real
    # XLA flushes the least numbers to zero, and NumPy does not.
    if not np.all((diagonal > limits.tiny / limits.eps) & (diagonal < limits.max * limits.eps)):
        return False
    scales = diagonal**-0.5
    with np.errstate(all="ignore"):
        scaled = x * scales[..., :, None] * scales[..., None, :]
        if not np.max(np.abs(scaled - scaled.mT.conj())) <= min(margin, rounding_allowance(x)):
            return False
    np.einsum("...ii->...i", scaled)[...] -= margin
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return False
    return True


def _in_common_type(x: Array, y: Array) -> tuple[Array, Array]:
    dtype = jnp.result_type(x, y, float)
    return jnp.asarray(x, dtype), jnp.asarray(y, dtype)


def _is_hermitian(x: Array) -> Array:
    scales = jnp.sqrt(jnp.abs(basic.diagonal(x)))
    allowed = rounding_allowance(x) * scales[:, None] * scales
    return jnp.all(jnp.abs(x - basic.adjoint(x)) <= allowed)


def _local_log(x: Array, y: Array) -> Array:
    """logm(L⁻¹ y L⁻ᴴ), where x = L Lᴴ.

    For close points it is log1p of L⁻¹ (y − x) L⁻ᴴ, which keeps the digits of the difference.
    """
    factor = cholesky(x)
    whitener, x, fixed_y = jax.lax.stop_gradient((invert_lower(factor), x, y))
    columns = jnp.sqrt(dot(whitener, whitener, axis=-2))
    gaps = jnp.abs(fixed_y - x) * columns[..., :, None] * columns[..., None, :]
    close = (jnp.sum(gaps, MATRIX_AXES) < 0.5)[..., None]
    shifted = hermitian_part(congruence(whitener, fixed_y - close[..., None] * x))
    values, vectors = basic.eigh(shifted)
    logs = jnp.where(close, jnp.log1p(values), jnp.log(values))
    whitened = _as_whitened(factor, y, shifted + close[..., None] * basic.identity_like(x))
    return matrix_function(LOGARITHM, whitened, values + close, vectors, logs)


@jax.custom_jvp
def _as_whitened(factor: Array, y: Array, known: Array) -> Array:
    """L⁻¹ y L⁻ᴴ, whose value is `known`. Its rule costs one product for each y, not three."""
    return known


def _as_whitened_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    whitened, whitener = _as_whitened(*primals), invert_lower(primals[0])
    terms = []
    if not isinstance(tangents[0], SymbolicZero):
        terms.append(matmul(whitened, -2 * basic.adjoint(matmul(whitener, tangents[0]))))
    if not isinstance(tangents[1], SymbolicZero):
        terms.append(congruence(whitener, tangents[1]))
    return whitened, hermitian_part(_total(terms, whitened))


_as_whitened.defjvp(own_settings(_as_whitened_jvp), symbolic_zeros=True)


def _total(terms: list[Array], like: Array) -> Array:
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(like)


@jax.custom_jvp
def _squared_dist(x: Array, y: Array) -> Array:
    local = _local_log(x, y)
    return dot(local, local, MATRIX_AXES)


def _squared_dist_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    """The gradient is −2 log, so one `eigh` gives it and every product with the Hessian."""
    (x, y), (dx, dy) = primals, tangents
    whitener = invert_lower(cholesky(x))
    local = _local_log(x, y)
    terms = []
    if not isinstance(dx, SymbolicZero):
        terms.append(-2 * dot(local, congruence(whitener, dx), MATRIX_AXES))
    if not isinstance(dy, SymbolicZero):
        gradient = hermitian_part(matmul(inv(congruence(whitener, y)), local))
        terms.append(2 * dot(gradient, congruence(whitener, dy), MATRIX_AXES))
    value = dot(local, local, MATRIX_AXES)
    return value, _total(terms, value)


_squared_dist.defjvp(own_settings(_squared_dist_jvp), symbolic_zeros=True)
