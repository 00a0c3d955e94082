"""The matrices of a mean and their spectra, in blocks that stay in cache.

Each block is laid out as in `linalg/lanes.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import while_loop
from jaxdnm.linalg import lanes


class Spectra(NamedTuple):
    """The first axis counts the blocks."""

    vectors: Array
    roots: Array  # Of the eigenvalues.
    stiffness: Array  # Times the matrix's share.


class Blocks:
    """`mats` is blocks × lanes × n × n, or has no lanes. Only `used` blocks are read.

    If `pooled`, the lanes hold the matrices of one mean; if not, each has a mean of its own.
    """

    def __init__(self, mats: Array, shares: Array, used: Any, pooled: bool) -> None:
        self.mats, self.shares, self.used, self.pooled = mats, shares, used, pooled
        self.block = (*mats.shape[-2:], *shares.shape[1:])

    def blank(self) -> Spectra:
        shape, real = (len(self.mats), *self.block), self.shares.dtype
        roots = jnp.zeros(shape[:1] + shape[2:], real)
        return Spectra(jnp.zeros(shape, self.mats.dtype), roots, jnp.zeros(shape, real))

    def product(self, spectra: Spectra, s: Array) -> Array:
        """The Hessian, applied to `s`."""

        def add(i: Array, total: Array) -> Array:
            u, _, stiffness = at(spectra, i)
            inner = stiffness * lanes.matmul(lanes.adjoint(u), lanes.matmul(s, u))
            return total + lanes.matmul(lanes.matmul(u, inner), lanes.adjoint(u))

        return lanes.hermitian_part(self._pool(self._fold(add, self._zeros())))

    def _zeros(self) -> Array:
        return jnp.zeros(self.block, self.mats.dtype)

    def _pool(self, a: Array) -> Array:
        return jnp.sum(a, axis=-1, keepdims=True) if self.pooled else a

    def _fold(self, visit: Callable[[Any, Any], Any], start: Any) -> Any:
        def advance(state: tuple[Array, Any]) -> tuple[Array, Any]:
            return state[0] + 1, visit(*state)

        if len(self.mats) == 1:
            return visit(np.int32(0), start)
        return while_loop(lambda state: state[0] < self.used, advance, (jnp.int32(0), start))[1]


def at(tree: Any, i: Array) -> Any:
    def take(a: Array) -> Array:
        return lax.dynamic_index_in_dim(a, i, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, tree)


def put(a: Array, i: Array, block: Array) -> Array:
    return lax.dynamic_update_index_in_dim(a, block, i, 0, allow_negative_indices=False)
