"""Scatters, in JAX: each entry of the result looks for the updates that reach it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdnm._kernel.arrays import place_of
from jaxdnm._kernel.graph import identity_of
from jaxdnm._kernel.interpreter import check_pairs, in_jax


def _numbered(shape: Sequence[int]) -> jax.Array:
    """Each entry's row-major place."""
    axes = [lax.broadcasted_iota(np.int32, shape, k) for k in range(len(shape))]
    return jnp.zeros(shape, np.int32) + place_of(axes, shape)


def _hits(x: jax.Array, indices: jax.Array, updates: jax.Array, dims: Any, mode: Any) -> jax.Array:
    """Whether each entry of `x`, on the first axes, is the target of each update, on the last."""
    check_pairs("scatter", x.size * updates.size)
    absent = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    window = (updates.shape[k] for k in dims.update_window_dims)
    as_gather = lax.GatherDimensionNumbers(
        dims.update_window_dims,
        dims.inserted_window_dims,
        dims.scatter_dims_to_operand_dims,
        dims.operand_batching_dims,
        dims.scatter_indices_batching_dims,
    )
    sizes = [1 if k in absent else next(window) for k in range(x.ndim)]
    mode = mode if mode == lax.GatherScatterMode.CLIP else "fill"
    targets = lax.gather(_numbered(x.shape), indices, as_gather, sizes, mode=mode, fill_value=-1)
    return jnp.expand_dims(_numbered(x.shape), range(-updates.ndim, 0)) == targets


def _is_one_window(indices: jax.Array, dims: Any) -> bool:
    return math.prod(indices.shape[:-1]) == 1 and not dims.operand_batching_dims


def _in_one_window(
    join: Any, x: jax.Array, indices: jax.Array, updates: jax.Array, dims: Any, mode: Any
) -> jax.Array:
    """The usual case, as in `x.at[i, 1:].add(y)`, needs no comparison of all pairs."""
    window = (updates.shape[k] for k in dims.update_window_dims)
    sizes = [1 if k in dims.inserted_window_dims else next(window) for k in range(x.ndim)]
    given = dict(zip(dims.scatter_dims_to_operand_dims, indices.ravel(), strict=True))
    starts = [given.get(k, indices.dtype.type(0)) for k in range(x.ndim)]
    old = lax.dynamic_slice(x, starts, sizes, allow_negative_indices=False)
    new = join(old, updates.reshape(sizes))
    if mode != lax.GatherScatterMode.CLIP:
        for k, start in given.items():
            most = min(x.shape[k] - sizes[k], np.iinfo(indices.dtype).max)
            new = jnp.where((start >= 0) & (start <= most), new, old)
    return lax.dynamic_update_slice(x, new, starts, allow_negative_indices=False)


def _scatter_rule(name: str, join: Callable[..., Any], merge: Callable[..., Any]) -> None:
    """`join(old, new)` applies one update, and `merge(x, hits, updates)` any number of them."""

    @in_jax(name)
    def scatter(
        x: jax.Array, indices: jax.Array, updates: jax.Array, *, dimension_numbers: Any, mode: Any
    ) -> jax.Array:
        if not (x.size and updates.size):
            return x
        if _is_one_window(indices, dimension_numbers):
            return _in_one_window(join, x, indices, updates, dimension_numbers, mode)
        return merge(x, _hits(x, indices, updates, dimension_numbers, mode), updates)


def _last_update(x: jax.Array, hits: jax.Array, updates: jax.Array) -> jax.Array:
    order, axes = _numbered(updates.shape), tuple(range(-updates.ndim, 0))
    last = jnp.max(jnp.where(hits, order, -1), axes, keepdims=True)
    chosen = jnp.where(order == last, updates, jnp.zeros_like(updates))
    return jnp.where(last.reshape(x.shape) >= 0, jnp.sum(chosen, axes).astype(x.dtype), x)


def _scatter_by(name: str, combine: str, join: Any, reduce: Any) -> None:
    def merge(x: jax.Array, hits: jax.Array, updates: jax.Array) -> jax.Array:
        terms = jnp.where(hits, updates, identity_of(combine, x.dtype))
        return join(x, reduce(terms, tuple(range(-updates.ndim, 0))).astype(x.dtype))

    _scatter_rule(name, join, merge)


_scatter_rule("scatter", lambda _, new: new, _last_update)
_scatter_by("scatter-add", "add", jnp.add, jnp.sum)
_scatter_by("scatter-sub", "add", jnp.subtract, jnp.sum)
_scatter_by("scatter-mul", "mul", jnp.multiply, jnp.prod)
_scatter_by("scatter-min", "min", jnp.minimum, jnp.min)
_scatter_by("scatter-max", "max", jnp.maximum, jnp.max)
