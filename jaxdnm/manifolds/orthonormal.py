"""What the manifolds of matrices with orthonormal columns share."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import diagonal
from jaxdnm.linalg.orthogonal import orthonormalise, orthonormality_error
from jaxdnm.manifolds.base import Manifold, Slot, rounding_allowance


class OrthonormalColumns(Manifold):
    _is_compact = True

    @abc.abstractmethod
    def _slots(self) -> Slot: ...

    def retract(self, x: Array, v: Array) -> Array:
        """The Q factor of x + v."""
        return orthonormalise(x + v)

    def random_point(self, key: Array) -> Array:
        q, r = jnp.linalg.qr(jax.random.normal(key, self._slots().shape))
        return q * jnp.sign(diagonal(r))

    def contains(self, x: Array) -> Array:
        if jnp.shape(x) != self._slots().shape:
            return jnp.asarray(False)
        error = orthonormality_error(jnp.asarray(x, jnp.result_type(x, float)))
        return error <= rounding_allowance(error)

    def _complaint(self, name: str, x: Array) -> str:
        return (
            f"{name} is not on {self!r}: its columns are not orthonormal, for xᵀx is off the "
            f"identity by {float(orthonormality_error(x)):.3g}. Take the Q of jnp.linalg.qr."
        )
