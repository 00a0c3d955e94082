"""Operations that move entries. Each says where an entry of its result comes from."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxdnm._kernel.arrays import Array, Builder, Index, Value, from_parts, parts_of, place_of
from jaxdnm._kernel.graph import BOOL, INDEX, Node, Unsupported
from jaxdnm._kernel.interpreter import rule

moves = functools.partial(rule, complex="by parts")


def _moved(x: Array, out: Any, source: Callable[[Index], Sequence[Any]]) -> Array:
    return x.graph.build(out.shape, out.dtype, lambda index: x.at(source(index)))


def _replaced(index: Index, axis: int, *items: Any) -> Index:
    return *index[:axis], *items, *index[axis + 1 :]


@moves("broadcast_in_dim")
def _broadcast(
    graph: Builder, out: Any, x: Array, *, shape: Any, broadcast_dimensions: Any
) -> Array:
    return x.spread(out.shape, broadcast_dimensions)


@moves("transpose")
def _transpose(graph: Builder, out: Any, x: Array, *, permutation: Any) -> Array:
    return x.spread(out.shape, np.argsort(permutation).tolist())


@moves("squeeze")
def _squeeze(graph: Builder, out: Any, x: Array, *, dimensions: Any) -> Array:
    return _reshape(graph, out, x, new_sizes=out.shape)


@moves("reshape")
def _reshape(
    graph: Builder, out: Any, x: Array, *, new_sizes: Any, dimensions: Any = None
) -> Array:
    if dimensions is not None:
        x = x.spread(tuple(x.shape[k] for k in dimensions), np.argsort(dimensions).tolist())
    if _runs(x.shape, x.layout.variables) == _runs(out.shape, graph.layout(out.shape).variables):
        return graph.from_entries(out.shape, out.dtype, x.entries.ravel().tolist())
    # Axes at either end that stay as they are need not share a table.
    shortest = min(len(x.shape), len(out.shape))
    first = next((k for k in range(shortest) if x.shape[k] != out.shape[k]), shortest)
    old, new = x.shape[first:], out.shape[first:]
    last = next((k for k in range(shortest - first) if old[~k] != new[~k]), shortest - first)
    old, new = old[: len(old) - last], new[: len(new) - last]

    def source(index: Index) -> Index:
        place = place_of(index[first : first + len(new)], new)
        middle = (place // math.prod(old[k + 1 :]) % n if n > 1 else 0 for k, n in enumerate(old))
        return *index[:first], *middle, *index[first + len(new) :]

    return _moved(x, out, source)


def _runs(shape: Sequence[int], long_axes: Any) -> list[int]:
    """The long extents, with the product of the short ones before, between and after them."""
    runs = [1]
    for axis, n in enumerate(shape):
        runs[-1:] = [runs[-1], n, 1] if axis in long_axes else [runs[-1] * n]
    return runs


@moves("slice")
def _slice(
    graph: Builder, out: Any, x: Array, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Array:
    pairs = list(zip(start_indices, strides or [1] * len(x.shape), strict=True))
    return _moved(
        x,
        out,
        lambda index: [i * step + start for i, (start, step) in zip(index, pairs, strict=True)],
    )


@moves("rev")
def _reverse(graph: Builder, out: Any, x: Array, *, dimensions: Any) -> Array:
    return _moved(
        x,
        out,
        lambda index: [x.shape[k] - 1 - i if k in dimensions else i for k, i in enumerate(index)],
    )


@moves("tile")
def _tile(graph: Builder, out: Any, x: Array, *, reps: Any) -> Array:
    axes = list(zip(x.shape, reps, strict=True))
    return _moved(
        x, out, lambda index: [i % n if r > 1 else i for i, (n, r) in zip(index, axes, strict=True)]
    )


@moves("split")
def _split(graph: Builder, outs: Any, x: Array, *, sizes: Any, axis: int) -> list[Array]:
    def piece(out: Any, start: int) -> Array:
        return _moved(x, out, lambda index: _replaced(index, axis, index[axis] + start))

    return list(map(piece, outs, itertools.accumulate(map(int, sizes), initial=0)))


@moves("unstack")
def _unstack(graph: Builder, outs: Any, x: Array, *, axis: int) -> list[Array]:
    def piece(k: int) -> Array:
        return _moved(x, outs[k], lambda index: (*index[:axis], k, *index[axis:]))

    return list(map(piece, range(len(outs))))


@moves("stack")
def stack_arrays(graph: Builder, out: Any, *xs: Array, axis: int) -> Array:
    shape = _replaced(out.shape, axis, 1)
    rows = (x.spread(shape, [k for k in range(len(shape)) if k != axis]) for x in xs)
    return _concatenate(graph, out, *rows, dimension=axis)


@moves("concatenate")
def _concatenate(graph: Builder, out: Any, *xs: Array, dimension: int) -> Array:
    starts = itertools.accumulate((x.shape[dimension] for x in xs), initial=0)
    pieces = [(x, start) for x, start in zip(xs, starts, strict=False) if x.shape[dimension]]

    def entry(index: Index) -> Node:
        i = index[dimension]

        def read(x: Array, start: int) -> Node:
            return x.at(
                _replaced(index, dimension, graph.clamp(i - start, 0, x.shape[dimension] - 1))
            )

        if not isinstance(i, Node):
            return read(*next(piece for piece in reversed(pieces) if i >= piece[1]))
        found = read(*pieces[0])
        for x, start in pieces[1:]:
            found = graph.select(i >= start, read(x, start), found)
        return found

    return graph.build(out.shape, out.dtype, entry)


def _overlaid(
    x: Array, shape: Sequence[int], index: Index, starts: Any, steps: Any, other: Node
) -> Node:
    """At `index`, the entry of `x` as laid out from `starts` in `steps`, or else `other`."""
    graph, own = x.graph, []
    is_inside: Any = 0 not in x.shape
    for i, start, step, n, full in zip(index, starts, steps, x.shape, shape, strict=True):
        if n != full or step != 1 or (not isinstance(start, Node) and start != 0):
            offset = i - start
            is_inside = is_inside & (offset >= 0) & (offset < n * step)
            is_inside = is_inside & (offset % step < 1) if step > 1 else is_inside
            i = graph.clamp(offset // step, 0, n - 1)
        own.append(i)
    is_inside = graph.constant(is_inside, BOOL)
    return other if is_inside.value is np.False_ else graph.select(is_inside, x.at(own), other)


@moves("pad")
def _pad(graph: Builder, out: Any, x: Array, padding: Array, *, padding_config: Any) -> Array:
    starts, steps = [int(c[0]) for c in padding_config], [int(c[2]) + 1 for c in padding_config]
    return graph.build(
        out.shape, out.dtype, lambda i: _overlaid(x, out.shape, i, starts, steps, padding.item())
    )


def _start(start: Node, most: int) -> Any:
    """XLA moves a window that would be out of range back inside."""
    if most == 0:
        return 0
    highest = min(most, np.iinfo(start.dtype).max)
    return start.graph.convert(start.graph.clamp(start, 0, highest), INDEX)


@moves("dynamic_slice")
def _dynamic_slice(graph: Builder, out: Any, x: Array, *starts: Array, slice_sizes: Any) -> Array:
    corner = [_start(s.item(), n - m) for s, n, m in zip(starts, x.shape, out.shape, strict=True)]
    return _moved(x, out, lambda index: [i + start for i, start in zip(index, corner, strict=True)])


@moves("dynamic_update_slice")
def _update_slice(graph: Builder, out: Any, x: Array, update: Array, *starts: Array) -> Array:
    corner = [
        _start(s.item(), n - m) for s, n, m in zip(starts, x.shape, update.shape, strict=True)
    ]
    steps = [1] * len(corner)
    return graph.build(
        out.shape, out.dtype, lambda i: _overlaid(update, x.shape, i, corner, steps, x.at(i))
    )


@rule("iota")
def _iota(graph: Builder, out: Any, *, dtype: Any, shape: Any, dimension: int) -> Array:
    return graph.build(
        out.shape, out.dtype, lambda i: graph.convert(graph.constant(i[dimension]), out.dtype)
    )


@rule("gather", complex="as they are")
def _gather(
    graph: Builder,
    out: Any,
    operand: Value,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Value:
    dims, fills = dimension_numbers, mode == lax.GatherScatterMode.FILL_OR_DROP
    absent = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
    windowed = [k for k in range(len(operand.shape)) if k not in absent]
    if 0 in operand.shape and 0 not in out.shape:
        raise Unsupported("it uses `gather` on an empty array")

    def entry(x: Array, fill: Any, index: Index) -> Node:
        batch = [i for k, i in enumerate(index) if k not in dims.offset_dims]
        source, is_inside = [0] * len(x.shape), graph.constant(True, BOOL)
        for axis, k in zip(windowed, dims.offset_dims, strict=True):
            source[axis] = index[k]
        for axis, k in zip(
            dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True
        ):
            source[axis] = batch[k]
        for k, axis in enumerate(dims.start_index_map):
            start, most = indices.at([*batch, k]), x.shape[axis] - slice_sizes[axis]
            source[axis] += _start(start, most)
            is_inside &= (start >= 0) & (start <= min(most, np.iinfo(start.dtype).max))
        return graph.select(is_inside, x.at(source), fill) if fills else x.at(source)

    fill = np.asarray(fill_value if fills else 0).astype(out.dtype)
    pairs = zip(parts_of(operand), (fill.real, fill.imag), strict=False)
    return from_parts(
        [graph.build(out.shape, x.dtype, functools.partial(entry, x, f)) for x, f in pairs]
    )
