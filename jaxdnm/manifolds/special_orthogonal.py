"""Rotations."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import congruence, eigh, hermitian_part, identity_like, matmul, skew_part
from jaxdnm.linalg.orthogonal import half_rotation, orthonormalise, skew_expm
from jaxdnm.manifolds.angles import matrix_angle_over_sine
from jaxdnm.manifolds.base import Slot
from jaxdnm.manifolds.orthonormal import OrthonormalColumns


@dataclass(frozen=True, repr=False)
class SpecialOrthogonal(OrthonormalColumns):
    """Rotations of Rⁿ, in the Frobenius metric: a turn by θ in one plane has length √2 θ.

    A tangent vector at `x` is `x Ω` with Ω skew-symmetric, not Ω itself.
    """

    n: int

    def __post_init__(self) -> None:
        self._check_sizes(n=2)

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    def project(self, x: Array, v: Array) -> Array:
        return matmul(x, skew_part(matmul(x.T, v)))

    def exp(self, x: Array, v: Array) -> Array:
        return orthonormalise(matmul(x, skew_expm(skew_part(matmul(x.T, v)))))

    def log(self, x: Array, y: Array) -> Array:
        # Working from y − x keeps the digits of a small turn. A wide one is halved first.
        change = matmul(x.T, y - x)
        rotation = identity_like(change) + change
        acute = jnp.min(eigh(hermitian_part(rotation))[0]) > 0
        half = half_rotation(rotation)
        cosine = hermitian_part(jnp.where(acute, rotation, half))
        sine = skew_part(jnp.where(acute, change, 2 * half))
        return matmul(x, skew_part(matmul(matrix_angle_over_sine(cosine), sine)))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        half = half_rotation(matmul(x.T, y))
        return matmul(y, skew_part(congruence(half.T, matmul(x.T, v))))

    def random_point(self, key: Array) -> Array:
        x = super().random_point(key)
        return x.at[:, 0].multiply(jnp.sign(jnp.linalg.det(x)))

    def contains(self, x: Array) -> Array:
        if jnp.shape(x) != (self.n, self.n):
            return jnp.asarray(False)
        return super().contains(x) & (jnp.linalg.det(x) > 0)

    def _slots(self) -> Slot:
        return Slot((self.n, self.n))

    def _complaint(self, name: str, x: Array) -> str:
        if not super().contains(x):
            return super()._complaint(name, x)
        return (
            f"{name} is not on {self!r}: its determinant is -1, off by 2, so it is a "
            "reflection. Negate one column."
        )
