"""Rotations."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm.manifolds.unitary import Isometries


@dataclass(frozen=True, repr=False)
class SpecialOrthogonal(Isometries):
    """Rotations of Rⁿ, in the Frobenius metric: a turn by θ in one plane has length √2 θ.

    A tangent vector at `x` is `x Ω` with Ω skew-symmetric, not Ω itself.
    """

    def __post_init__(self) -> None:
        self._check_sizes(n=2)

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    def random_point(self, key: Array) -> Array:
        x = super().random_point(key)
        return x.at[:, 0].multiply(jnp.sign(jnp.linalg.det(x)))

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        return super().contains(x) & (jnp.linalg.det(x) > 0)

    def _complaint(self, name: str, x: Array) -> str:
        if not super().contains(x):
            is_mirrored = jnp.linalg.det(x) <= 0
            hint = " If that has determinant -1, negate the last column of u first."
            return super()._complaint(name, x) + (hint if is_mirrored else "")
        return (
            f"{name} is not on {self!r}: its determinant is -1, off by 2, so it is a "
            "reflection. Negate one column."
        )
