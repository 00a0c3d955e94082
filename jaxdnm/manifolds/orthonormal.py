"""What the manifolds of matrices with orthonormal columns share."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import diagonal
from jaxdnm.linalg.orthogonal import orthonormalise, orthonormality_error
from jaxdnm.manifolds import nearest
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance


class OrthonormalColumns(Manifold):
    _is_compact = True

    @abc.abstractmethod
    def _slots(self) -> Slot: ...

    def retract(self, x: Array, v: Array) -> Array:
        """The Q factor of x + v."""
        return orthonormalise(x + v)

    def random_point(self, key: Array) -> Array:
        q, r = jnp.linalg.qr(self._noise(key, *self._slots().shape))
        return q * jnp.sign(diagonal(r))

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        error = orthonormality_error(as_inexact(x))
        return error <= rounding_allowance(error)

    def _nearest(self, x: Any) -> Any:
        return nearest.orthonormal_columns(x)

    def _complaint(self, name: str, x: Array) -> str:
        gram = "xᴴx" if self._field == "complex" else "xᵀx"
        return (
            f"{name} is not on {self!r}: its columns are not orthonormal, for {gram} is off the "
            f"identity by {float(orthonormality_error(x)):.3g}. The nearest matrix with "
            "orthonormal columns is u @ vh, for u, _, vh = np.linalg.svd(x, full_matrices=False)."
        )
