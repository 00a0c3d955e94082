"""Arrays of nodes. A short axis has a node for each entry, and a long one a variable."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdnm._kernel.graph import Graph, Node, Unsupported, identity_of

Shape = tuple[int, ...]
# For each axis, an integer or a node.
Index = tuple[Any, ...]

# An axis becomes a loop beyond these lengths: one that counts a stack of matrices, each of which
# costs much code; and one of coordinates, whose zeros fold if it is unrolled.
SHORT_STACK, SHORT = 4, 32


class Builder(Graph):
    """A graph that knows which axes are long, from the shapes of the function's `data`."""

    def __init__(
        self,
        platform: str,
        data: Sequence[Shape],
        most_nodes: int,
        most_entries: int,
        short_data: int,
    ):
        super().__init__(most_nodes)
        self.platform_name, self.most_entries = platform, most_entries
        stacks = (shape[0] for shape in data if len(shape) > 2 and shape[0] > max(shape[1:]))
        self.long_extents = {n for n in stacks if n > SHORT_STACK}
        self.long_extents |= {n for shape in data for n in shape if n > short_data}
        self.layouts: dict[Shape, Layout] = {}
        self.expansions: dict[Any, Any] = {}

    def layout(self, shape: Shape) -> "Layout":
        if (known := self.layouts.get(shape)) is None:
            if math.prod(shape) > self.most_entries:
                raise Unsupported(
                    f"an array of shape {shape} has over {self.most_entries:,} entries"
                )
            variables = {
                axis: self.variable(n, shape[:axis].count(n))
                for axis, n in enumerate(shape)
                if (n > SHORT or n in self.long_extents) and 0 not in shape
            }
            unrolled = tuple(1 if axis in variables else n for axis, n in enumerate(shape))
            known = self.layouts[shape] = Layout(shape, unrolled, variables)
        return known

    def from_entries(self, shape: Shape, dtype: Any, entries: Sequence[Node]) -> "Array":
        layout, nodes = self.layout(shape), np.empty(len(entries), object)
        nodes[:] = entries
        return Array(self, layout, np.dtype(dtype), nodes.reshape(layout.unrolled))

    def build(self, shape: Shape, dtype: Any, entry: Callable[[Index], Node]) -> "Array":
        return self.from_entries(shape, dtype, list(map(entry, self.layout(shape).indices())))

    def scalar(self, node: Node) -> "Array":
        return self.from_entries((), node.dtype, [node])

    def full(self, shape: Shape, node: Node) -> "Array":
        return self.build(shape, node.dtype, lambda _: node)

    def from_numpy(self, values: np.ndarray) -> "Array":
        if self.layout(values.shape).variables:
            return self.from_table(values.shape, self.table_of(values))
        nodes = [self.constant(value, values.dtype) for value in values.flat]
        return self.from_entries(values.shape, values.dtype, nodes)

    def from_table(self, shape: Shape, table: Node) -> "Array":
        return self.build(shape, table.dtype, lambda i: self.load(table, place_of(i, shape)))


class Layout(NamedTuple):
    shape: Shape
    unrolled: Shape  # The shape, with ones for the long axes.
    variables: dict[int, Node]  # By axis.

    def indices(self) -> Iterator[Index]:
        axes = enumerate(self.shape)
        return itertools.product(
            *([self.variables[k]] if k in self.variables else range(n) for k, n in axes)
        )

    @property
    def loop(self) -> tuple[Node, ...]:
        return tuple(self.variables.values())

    @property
    def place(self) -> Any:
        """The row-major place of the variables, among the long axes alone."""
        return place_of(self.loop, [self.shape[axis] for axis in self.variables])

    @property
    def length(self) -> int:
        return math.prod(self.shape[axis] for axis in self.variables)


def place_of(index: Sequence[Any], shape: Sequence[int]) -> Any:
    place: Any = 0
    for i, n in zip(index, shape, strict=True):
        place = place * n + i
    return place


class Array:
    __slots__ = ("dtype", "entries", "graph", "layout", "shape", "tables")

    def __init__(self, graph: Builder, layout: Layout, dtype: np.dtype, entries: np.ndarray):
        self.graph, self.layout, self.shape = graph, layout, layout.shape
        self.dtype, self.entries = dtype, entries
        self.tables: dict[Any, Node] = {}

    def item(self) -> Node:
        return self.entries.item()

    def at(self, index: Sequence[Any]) -> Node:
        """An index that is not known until the kernel runs reads from a table of the entries."""
        variables = self.layout.variables
        if not variables and Node not in map(type, index):
            return self.entries[tuple(index)]
        index = [int(i.value) if type(i) is Node and i.value is not None else i for i in index]
        # The table spans the axes that are long, and the short ones whose index is a node.
        fixed = tuple(None if k in variables or type(i) is Node else i for k, i in enumerate(index))
        spanned = [k for k, i in enumerate(fixed) if i is None]
        if len(spanned) == len(variables):
            entry = self.entries[tuple(i or 0 for i in fixed)]
            if all(index[k] is v or v not in entry.variables for k, v in variables.items()):
                return entry
        table = self.tables.get(fixed)
        if table is None or not table.region.is_open:
            table = self.tables[fixed] = self.table(fixed)
        place = place_of([index[k] for k in spanned], [self.shape[k] for k in spanned])
        return self.graph.load(table, place)

    def table(self, fixed: Index | None = None) -> Node:
        """The entries in row-major order: all, or those that have the indices set in `fixed`."""
        layout, fixed = self.layout, fixed or (None,) * len(self.shape)
        shape = [n for n, i in zip(self.shape, fixed, strict=True) if i is None]
        nodes = self.entries[(*(slice(None) if i is None else i for i in fixed), ...)].ravel()
        first = nodes[0]
        is_loaded = len(nodes) == 1 and first.op == "load" and first.args[1] is layout.place
        if is_loaded and first.args[0].size == layout.length:
            return first.args[0]
        spanned = [k for k, i in enumerate(fixed) if i is None]
        ranges = (
            [layout.variables[k]] if k in layout.variables else range(self.shape[k])
            for k in spanned
        )
        places = (place_of(index, shape) for index in itertools.product(*ranges))
        return self.graph.fill(math.prod(shape), list(zip(places, nodes, strict=True)), layout.loop)

    def packed(self) -> list[Node]:
        """What crosses a region's border: the entries, or a table for each if they are long."""
        variables = self.layout.variables
        if not variables:
            return list(self.entries.flat)
        indices = self.layout.indices()
        return [
            self.table(tuple(None if type(i) is Node else i for i in index)) for index in indices
        ]

    def unpacked(self, nodes: Iterator[Node]) -> "Array":
        """An array like this one, from the next of some `packed` nodes."""
        entries = list(itertools.islice(nodes, self.entries.size))
        if self.layout.variables:
            entries = [self.graph.load(table, self.layout.place) for table in entries]
        return self.graph.from_entries(self.shape, self.dtype, entries)

    def spread(self, shape: Shape, axes: Sequence[int]) -> "Array":
        """Broadcast and transpose: axis k becomes `axes[k]` of an array with this shape."""
        graph, own, layout = self.graph, self.layout.variables, self.graph.layout(shape)
        if 0 in shape:
            return graph.from_entries(shape, self.dtype, [])
        source = self
        if own and len(layout.variables) > len(own) and any(e.variables for e in self.entries.flat):
            # Else each entry would be computed again for every index of the new long axis.
            source = self.unpacked(iter(self.packed()))
        if any(layout.variables[axes[k]] is not variable for k, variable in own.items()):
            pairs = list(zip(axes, self.shape, strict=True))
            return graph.build(
                shape, self.dtype, lambda i: source.at([i[k] if n > 1 else 0 for k, n in pairs])
            )
        sizes = [1] * len(shape)
        for axis, n in zip(axes, source.entries.shape, strict=True):
            sizes[axis] = n
        entries = np.empty(layout.unrolled, object)
        entries[...] = source.entries.transpose(
            sorted(range(len(axes)), key=axes.__getitem__)
        ).reshape(sizes)
        return Array(graph, layout, self.dtype, entries)

    def reduced(self, combine: str, axes: Sequence[int]) -> "Array":
        graph, layout = self.graph, self.layout
        kept = [k for k in range(len(self.shape)) if k not in axes]
        shape = tuple(self.shape[k] for k in kept)
        if 0 in self.shape:
            return graph.full(shape, graph.constant(identity_of(combine, self.dtype), self.dtype))
        rows = self.entries.transpose(*kept, *axes).reshape(
            math.prod(layout.unrolled[k] for k in kept), -1
        )
        terms = [functools.reduce(functools.partial(graph.binary, combine), row) for row in rows]
        if not any(k in layout.variables for k in axes):
            return graph.from_entries(shape, self.dtype, terms)
        left = [k for k in kept if k in layout.variables]
        if not left:
            return graph.from_entries(
                shape, self.dtype, [graph.reduce(combine, t, layout.loop) for t in terms]
            )
        extents = [self.shape[k] for k in left]
        place = place_of([layout.variables[k] for k in left], extents)
        tables = (graph.fill(math.prod(extents), [(place, t)], layout.loop, combine) for t in terms)
        entries = [graph.load(table, graph.layout(shape).place) for table in tables]
        return graph.from_entries(shape, self.dtype, entries)


def entrywise(function: Callable[..., Node], shape: Shape, dtype: Any, *arrays: Array) -> Array:
    """`function` of the entries of arrays that broadcast as in `jax.lax`."""
    columns = [
        (a if a.shape == shape else a.spread(shape, range(len(a.shape)))).entries.flat
        for a in arrays
    ]
    return arrays[0].graph.from_entries(shape, dtype, list(map(function, *columns)))


class Complex(NamedTuple):
    real: Array
    imag: Array

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)


Value = Array | Complex


def parts_of(value: Value) -> Sequence[Array]:
    return value if isinstance(value, Complex) else (value,)


def from_parts(parts: Sequence[Array]) -> Value:
    return parts[0] if len(parts) == 1 else Complex(*parts)


def pack(values: Sequence[Value]) -> list[Node]:
    return [node for value in values for part in parts_of(value) for node in part.packed()]


def unpack(likes: Sequence[Value], nodes: Sequence[Node]) -> list[Value]:
    rest = iter(nodes)
    return [from_parts([part.unpacked(rest) for part in parts_of(like)]) for like in likes]
