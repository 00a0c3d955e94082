"""Unitary matrices, and the formulas that rotations share with them."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import (
    adjoint,
    congruence,
    hermitian_part,
    identity_like,
    matmul,
    skew_part,
)
from jaxdnm.linalg.orthogonal import half_rotation, orthonormalise, skew_expm
from jaxdnm.linalg.spectra import eigh
from jaxdnm.manifolds.angles import matrix_angle_over_sine
from jaxdnm.manifolds.base import Slot
from jaxdnm.manifolds.orthonormal import OrthonormalColumns


@dataclass(frozen=True, repr=False)
class Isometries(OrthonormalColumns):
    """A group of square matrices with orthonormal columns. Its geodesics are x expm(tΩ)."""

    n: int

    def project(self, x: Array, v: Array) -> Array:
        return matmul(x, skew_part(matmul(adjoint(x), v)))

    def exp(self, x: Array, v: Array) -> Array:
        return orthonormalise(matmul(x, skew_expm(skew_part(matmul(adjoint(x), v)))))

    def log(self, x: Array, y: Array) -> Array:
        # Working from y − x keeps the digits of a small turn. A wide one is halved first.
        change = matmul(adjoint(x), y - x)
        rotation = identity_like(change) + change
        acute = jnp.min(eigh(hermitian_part(rotation))[0]) > 0
        half = half_rotation(rotation)
        cosine = hermitian_part(jnp.where(acute, rotation, half))
        sine = skew_part(jnp.where(acute, change, 2 * half))
        return matmul(x, skew_part(matmul(matrix_angle_over_sine(cosine), sine)))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        half = half_rotation(matmul(adjoint(x), y))
        return matmul(y, skew_part(congruence(adjoint(half), matmul(adjoint(x), v))))

    def _slots(self) -> Slot:
        return Slot((self.n, self.n), self._field)


@dataclass(frozen=True, repr=False)
class Unitary(Isometries):
    """Unitary n × n matrices, in the metric Re tr(UᴴV).

    A tangent vector at `x` is `x Ω` with Ω skew-Hermitian, not Ω itself.
    """

    _field = "complex"

    def __post_init__(self) -> None:
        self._check_sizes(n=1)

    @property
    def dim(self) -> int:
        return self.n**2
