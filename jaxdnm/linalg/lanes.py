"""Triangular factors of small real matrices under XLA, as arrays of shape n × n × batch.

With the batch on the last axis, each matrix fills a lane of a vector.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import for_each


def inverse_cholesky(a: Array) -> Array:
    """The inverse of the Cholesky factor, which holds NaN unless `a` is positive definite.

    Elimination leaves it in the lower triangle. Unrolled, as in `small.py`, seven columns would
    take a CPU's compiler many seconds.
    """
    index = np.arange(len(a), dtype=np.int32)[:, None]

    def eliminate(j: Array, rest: Array) -> Array:
        row = _row(rest, j)
        root = jnp.sqrt(jnp.where(_row(row, j) > 0, _row(row, j), jnp.nan))
        row = jnp.where(index == j, 1, row) / root
        left = jnp.where(index == j, 0, rest) - row[:, None] * row
        return jnp.where(index[:, None] > j, left, jnp.where(index[:, None] == j, row, rest))

    return jnp.where(np.tri(len(a), dtype=bool)[..., None], for_each(len(a), eliminate, a), 0)


def invert_lower(a: Array) -> Array:
    index = np.arange(len(a), dtype=np.int32)[:, None, None]

    def substitute(j: Array, rest: Array) -> Array:
        column = _row(a, j, axis=1)
        row = _row(rest, j) / _row(column, j)
        return jnp.where(index == j, row, rest - column[:, None] * row)

    return for_each(len(a), substitute, jnp.eye(len(a), dtype=a.dtype)[..., None] + 0 * a)


def _row(a: Array, j: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(a, j, axis, keepdims=False, allow_negative_indices=False)
