"""Lets all counts of data share a few compiled programs.

A plain call pads its data with zeros to one of a few capacities, and passes the true `count` as
a number. Loops over blocks then stop where the padding begins. Under a transformation, `count`
is None and there is one block.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.arrays import is_readable
from jaxdnm._jax.cache import checks
from jaxdnm._jax.control import fill_in_turn, zeros_like_result

# The least capacity, unless it would take more than so many bytes.
LEAST_CAPACITY, LEAST_BYTES = 128, 2**16
# Capacities grow fourfold up to this many bytes, and then twofold.
AMPLE_BYTES = 2**27
# A capacity has this many blocks, or more if they would be longer than the second number.
BLOCKS, LONGEST_BLOCK = 8, 1024
# A CPU cuts a block down to what stays in cache, but leaves enough items for all its cores.
BLOCK_BYTES, LEAST_CUT = 2**18, 16
# Short rows of numbers are so cheap that a block of fewer would be spent on starting kernels.
LEAST_ROWS, SHORT_ROW = 256, 64
# XLA reads host memory in place if it is aligned to this.
ALIGNMENT = 64


def count_of(items: Any) -> int:
    """Here and below, `items` is a pytree of arrays that share their first axis."""
    return len(jax.tree.leaves(items)[0])


def _item_bytes(items: Any) -> int:
    """Of the largest array alone, so that weights do not change the length of a block."""
    return max(1, *(math.prod(a.shape[1:]) * a.dtype.itemsize for a in jax.tree.leaves(items)))


def capacity_for(items: Any) -> int:
    item_bytes, capacity = _item_bytes(items), 2
    while capacity < LEAST_CAPACITY and 4 * capacity * item_bytes <= LEAST_BYTES:
        capacity *= 4
    while capacity < count_of(items):
        capacity *= 4 if 4 * capacity * item_bytes <= AMPLE_BYTES else 2
    return capacity


def pad(items: Any, capacity: int, repeats: int = 0) -> Any:
    """After the items come up to `repeats` copies of the first, then zeros."""
    return jax.tree.map(lambda array: _pad_array(array, capacity, repeats), items)


def _pad_array(items: Any, capacity: int, repeats: int) -> Any:
    if not is_readable(items):
        return checks.run((capacity, repeats), _pad_on_device, (capacity, repeats), items)
    shape, given = (capacity, *items.shape[1:]), np.asarray(items)
    size = math.prod(shape) * given.itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    padded = memory[-memory.ctypes.data % ALIGNMENT :][:size].view(given.dtype).reshape(shape)
    padded[: len(given)], padded[len(given) : len(given) + repeats] = given, given[0]
    return jax.device_put(padded, items.sharding) if getattr(items, "committed", False) else padded


def _pad_on_device(latest: Callable[[], tuple[int, int]], items: Array) -> Array:
    capacity, repeats = latest()
    copies = min(repeats, capacity - len(items))
    items = jnp.concatenate([items, jnp.broadcast_to(items[0], (copies, *items.shape[1:]))])
    return jnp.pad(items, [(0, capacity - len(items))] + [(0, 0)] * (items.ndim - 1))


def block_length(capacity: int, items: Any) -> int:
    leaves = jax.tree.leaves(items)
    are_rows = all(a.ndim <= 2 and math.prod(a.shape[1:]) <= SHORT_ROW for a in leaves)
    length = max(1, capacity // BLOCKS, are_rows * min(capacity, LEAST_ROWS))
    in_cache = 2 ** int(math.log2(max(LEAST_CUT, BLOCK_BYTES / _item_bytes(items))))
    return min(length, in_cache, LONGEST_BLOCK) if backend.takes_cpu_path() else length


def sum_blocks(function: Callable[..., Any], count: Array | None, *arrays: Any) -> Any:
    """The sum of `function` over the blocks of the `arrays`. Not differentiable."""
    if count is None:
        return function(*arrays)

    def add(i: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, function(*_blocks(i, arrays)))

    zeros = zeros_like_result(lambda: function(*_blocks(np.int32(0), arrays)))
    return lax.fori_loop(np.int32(0), _used(count, arrays), add, zeros)


def update_blocks(
    function: Callable[..., tuple[Any, Any]], count: Array | None, kept: Any, *arrays: Any
) -> tuple[Any, Any]:
    """As `sum_blocks`, where `function` also takes a block of `kept` and gives its successor."""
    if count is None:
        return function(kept, *arrays)
    everything, visit = (kept, *arrays), jax.jit(function, inline=True)
    length = block_length(count_of(arrays), everything)

    def update(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        def put(whole: Array, block: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, block, i * length, 0, allow_negative_indices=False
            )

        new, terms = visit(*_blocks(i, (state[0], *arrays)))
        return jax.tree.map(put, state[0], new), jax.tree.map(jnp.add, state[1], terms)

    zeros = zeros_like_result(lambda: visit(*_blocks(np.int32(0), everything))[1])
    return lax.fori_loop(np.int32(0), _used(count, everything), update, (kept, zeros))


def fill_blocks(function: Callable[..., Array], count: Array | None, *arrays: Array) -> Array:
    """`function` of each block, end to end, and zeros for the padding. Not differentiable."""
    if count is None:
        return function(*arrays)
    pieces = count_of(arrays) // block_length(count_of(arrays), arrays)
    return fill_in_turn(lambda i: function(*_blocks(i, arrays)), _used(count, arrays), pieces)


def map_blocks(function: Callable[[Any], Array], count: Array | None, items: Any) -> Array:
    """As `fill_blocks`, but differentiable, for which it must step over every block."""
    if count is None:
        return function(items)
    capacity = count_of(items)
    length = block_length(capacity, items)
    blocks = jax.tree.map(lambda a: a.reshape(-1, length, *a.shape[1:]), items)

    def visit(pair: tuple[Array, Any]) -> Array:
        return lax.cond(
            pair[0], function, lambda a: zeros_like_result(lambda: function(a)), pair[1]
        )

    results = lax.map(visit, (jnp.arange(count_of(blocks)) < _used(count, items), blocks))
    return results.reshape(capacity, *results.shape[2:])


def _used(count: Array, items: Any) -> Array:
    length = block_length(count_of(items), items)
    return lax.div(count + np.int32(length - 1), np.int32(length))


def _blocks(i: Any, arrays: tuple[Array, ...]) -> list[Array]:
    length = block_length(count_of(arrays), arrays)

    def block(a: Array) -> Array:
        return lax.dynamic_slice_in_dim(a, i * length, length, allow_negative_indices=False)

    return jax.tree.map(block, list(arrays))
