"""A program for one instance, as a graph of operations on scalars.

Equal operations are one node, and operations on constants are folded as the graph is built.

Long axes are not unrolled. A *variable* stands for the index along such an axis, and a node that
depends on it stands for all the entries. Only two kinds of node loop over variables: a `reduce`
combines the entries, and a `fill` stores them in a *table*, from which a `load` reads.

Loops and branches are *regions*. A node belongs to the outermost region that has its arguments, so
work that does not change leaves a loop. No work leaves a branch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)

_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "quotient": lambda a, b: (a - np.fmod(a, b)) // b, "remainder": np.fmod,
}  # fmt: skip
_NO_VARIABLES: frozenset["Node"] = frozenset()


class Unsupported(Exception):
    """The function cannot be a kernel. The message names the operation or the size."""


class Region:
    """A "while" loop, a "for" loop or an "if", or else the "root" of the graph.

    Its value number k begins as `initial[k]`. Each time that the region runs it becomes
    `following[k]`, which in a loop may depend on `states[k]`.
    """

    def __init__(self, kind: str, parent: "Region | None") -> None:
        self.kind, self.parent, self.is_open = kind, parent, True
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.nearest_branch: Region = parent.nearest_branch if parent and kind != "if" else self
        self.initial: Sequence[Node] = ()
        self.states: Sequence[Node] = ()
        self.following: Sequence[Node] = ()
        self.test: Node | None = None
        # A "for" loop runs `length` times. Each of its `outputs` is the size of a table that it
        # fills, and the row of that table which one iteration gives. It may fill them in `reverse`.
        self.length, self.reverse = 0, False
        self.counter: Node | None = None
        self.outputs: Sequence[tuple[int, Node]] = ()


class Node:
    """One scalar, or a table of `size` scalars. Arithmetic on nodes adds to their graph."""

    __slots__ = (
        "args", "attr", "dtype", "graph", "level", "number", "op", "region", "size", "value",
        "variables", "varies",
    )  # fmt: skip

    graph: "Graph"
    op: str
    dtype: np.dtype
    args: tuple["Node", ...]
    attr: Any
    size: int
    value: Any  # That of a constant, and otherwise None.
    region: Region
    variables: frozenset["Node"]  # Those that it depends on.
    level: int  # The most loops over variables that must run, one after the other, to give it.
    varies: bool  # It differs between instances.
    number: int

    def __add__(self, other: Any) -> "Node":
        return self.graph.binary("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self.graph.binary("sub", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return self.graph.binary("sub", other, self)

    def __mul__(self, other: Any) -> "Node":
        return self.graph.binary("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return self.graph.binary("div", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.graph.binary("div", other, self)

    def __floordiv__(self, other: Any) -> "Node":
        """Of integers. Unlike Python's it rounds toward zero, and the divisor must not be zero."""
        return self.graph.binary("quotient", self, other)

    def __mod__(self, other: Any) -> "Node":
        return self.graph.binary("remainder", self, other)

    def __lt__(self, other: Any) -> "Node":
        return self.graph.binary("lt", self, other)

    def __le__(self, other: Any) -> "Node":
        return self.graph.binary("le", self, other)

    def __gt__(self, other: Any) -> "Node":
        return self.graph.binary("lt", other, self)

    def __ge__(self, other: Any) -> "Node":
        return self.graph.binary("le", other, self)

    def __and__(self, other: Any) -> "Node":
        return self.graph.binary("and", self, other)

    def __or__(self, other: Any) -> "Node":
        return self.graph.binary("or", self, other)

    def equals(self, other: Any) -> "Node":
        return self.graph.binary("eq", self, other)

    __radd__, __rmul__, __rand__ = __add__, __mul__, __and__


def identity_of(combine: str, dtype: np.dtype) -> Any:
    """The value from which a reduction starts."""
    if combine in ("add", "or", "xor") or (combine == "max" and dtype == BOOL):
        return dtype.type(0)
    if combine == "mul" or dtype == BOOL:
        return dtype.type(1)
    if combine == "and":
        return ~dtype.type(0)
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return dtype.type(low if combine == "max" else high)


class Graph:
    def __init__(self, most_nodes: int) -> None:
        self.root = self.region = Region("root", None)
        self.nodes: dict[Any, Node] = {}
        self.count, self.most_nodes = 0, most_nodes

    def node(
        self, op: str, dtype: np.dtype, args: tuple[Node, ...] = (), attr: Any = None, size: int = 0
    ) -> Node:
        key = op, args, attr
        if (known := self.nodes.get(key)) is not None and known.region.is_open:
            return known
        if self.count >= self.most_nodes:
            raise Unsupported(f"it needs over {self.most_nodes:,} scalar operations")
        region = self.region.nearest_branch if args else self.root
        variables, level, varies = _NO_VARIABLES, 0, False
        for arg in args:
            if arg.region.depth > region.depth:
                region = arg.region
            if arg.variables:
                variables = variables | arg.variables if variables else arg.variables
            if arg.level > level:
                level = arg.level
            varies = varies or arg.varies
        new = self.nodes[key] = Node()
        new.graph, new.op, new.dtype, new.args, new.attr, new.size = (
            self,
            op,
            dtype,
            args,
            attr,
            size,
        )
        new.value, new.region, new.variables, new.level = None, region, variables, level
        new.varies, new.number = varies, self.count
        self.count += 1
        return new

    # Scalars

    def constant(self, value: Any, dtype: np.dtype = INDEX) -> Node:
        """A node is returned as it is."""
        if type(value) is Node:
            return value
        number = dtype.type(value)
        new = self.node("constant", dtype, attr=(dtype, number.tobytes()))
        new.value = number
        return new

    def unary(self, op: str, a: Node) -> Node:
        if a.value is not None and op in _FOLDS:
            return self.constant(_FOLDS[op](a.value), a.dtype)
        return self.node(op, a.dtype, (a,))

    def binary(self, op: str, a: Any, b: Any) -> Node:
        """One operand may be a number. 0 · x is kept for floats, since x may be NaN."""
        if type(a) is not Node:
            a = self.constant(a, b.dtype)
        elif type(b) is not Node:
            b = self.constant(b, a.dtype)
        if op in ("max", "min"):
            return self._extreme(op, a, b)
        dtype = BOOL if op in _COMPARISONS else a.dtype
        if a.value is not None and b.value is not None and op in _FOLDS:
            return self.constant(_FOLDS[op](a.value, b.value), dtype)
        if op in _COMMUTATIVE and b.value is None and (a.value is not None or a.number > b.number):
            a, b = b, a
        if b.value is not None:
            if b.value == 0:
                if op in ("add", "sub", "or", "xor"):
                    return a
                if op in ("mul", "and") and dtype.kind != "f":
                    return b
            elif b.value == 1:
                if op in ("mul", "div", "quotient") or (op == "and" and dtype == BOOL):
                    return a
                if op == "or" and dtype == BOOL:
                    return b
        return self.node(op, dtype, (a, b))

    def _extreme(self, op: str, a: Node, b: Node) -> Node:
        """NaN wins, as in XLA."""
        if a.dtype == BOOL:
            return a | b if op == "max" else a & b
        if a.value is not None:
            a, b = b, a
        if a is b or (b.value is not None and b.value == identity_of(op, a.dtype)):
            return a
        takes_b = a < b if op == "max" else b < a
        if a.dtype.kind == "f":
            takes_b |= self.binary("ne", b, b)
        return self.select(takes_b, b, a)

    def select(self, test: Node, yes: Any, no: Any) -> Node:
        """One of `yes` and `no` may be a number."""
        yes = yes if type(yes) is Node else self.constant(yes, no.dtype)
        no = self.constant(no, yes.dtype)
        if test.value is not None or yes is no:
            return yes if test.value else no
        return self.node("select", yes.dtype, (test, yes, no))

    def convert(self, a: Node, dtype: np.dtype) -> Node:
        if a.dtype == dtype:
            return a
        if dtype == BOOL:
            return self.binary("ne", a, 0)
        # NumPy does not saturate a float that is out of an integer's range, but XLA does.
        if a.value is not None and (a.dtype.kind != "f" or dtype.kind == "f" or 0 <= a.value < 128):
            return self.constant(a.value.astype(dtype), dtype)
        return self.node("convert", dtype, (a,), dtype)

    def clamp(self, a: Any, low: Any, high: Any) -> Any:
        if type(a) is not Node:
            return min(max(a, low), high)
        return self.binary("min", self.binary("max", a, low), high)

    # Variables and tables

    def variable(self, extent: int, ordinal: int) -> Node:
        """The index along an array's long axis that has `ordinal` of the same extent before it."""
        new = self.node("variable", INDEX, attr=(extent, ordinal))
        new.variables = frozenset([new])
        return new

    def reduce(self, combine: str, term: Node, variables: tuple[Node, ...]) -> Node:
        if term.value is not None and term.value == identity_of(combine, term.dtype):
            return term
        return self._looped("reduce", term.dtype, (term,), variables, combine, 0)

    def fill(
        self,
        size: int,
        entries: Sequence[tuple[Any, Node]],
        variables: tuple[Node, ...],
        combine: str | None = None,
    ) -> Node:
        """A table, from pairs of a place and a value, for each value of the `variables`.

        Values that meet in one place are reduced by `combine`.
        """
        args = tuple(node for place, value in entries for node in (self.constant(place), value))
        return self._looped("fill", args[1].dtype, args, variables, combine, size)

    def _looped(
        self,
        op: str,
        dtype: np.dtype,
        args: tuple[Node, ...],
        variables: tuple[Node, ...],
        combine: str | None,
        size: int,
    ) -> Node:
        count = self.count
        new = self.node(op, dtype, args, (variables, combine, size), size)
        if new.number == count and variables:
            new.variables, new.level = _NO_VARIABLES, new.level + 1
        return new

    def table_of(self, values: np.ndarray) -> Node:
        return self.node(
            "constants", values.dtype, (), (values.dtype, values.tobytes()), values.size
        )

    def operand(self, position: int, dtype: np.dtype, size: int, varies: bool) -> Node:
        new = self.node("operand", dtype, attr=position, size=size)
        new.varies = varies
        return new

    def load(self, table: Node, place: Any) -> Node:
        """`place` must be in range even where the result is not used."""
        place = self.constant(place)
        if place.value is not None and table.op == "constants":
            return self.constant(
                np.frombuffer(table.attr[1], table.dtype)[place.value], table.dtype
            )
        return self.node("load", table.dtype, (table, place))

    # Regions

    def open(self, kind: str, initial: Sequence[Node]) -> Region:
        """Nodes go into the new region until it is closed."""
        region = self.region = Region(kind, self.region)
        region.initial = initial
        if kind != "if":
            region.states = [self.pinned("state", a, (region, k)) for k, a in enumerate(initial)]
        return region

    def pinned(self, op: str, like: Node, attr: Any, args: tuple[Node, ...] = ()) -> Node:
        """A node that stays in the present region, with the type of `like`."""
        new = self.node(op, like.dtype, args, attr, like.size)
        new.region, new.varies = self.region, op != "counter"
        return new

    def close(self, following: Sequence[Node]) -> list[Node]:
        """The final values of the present region, and then the tables of its `outputs`."""
        region = self.region
        assert region.parent is not None
        region.following, region.is_open, self.region = following, False, region.parent
        whole = self.pinned("region", self.constant(0), region)
        inner = [*region.initial, *following, *(row for _, row in region.outputs)]
        whole.level = max(node.level for node in (*inner, region.test or whole))

        unchanged = region.states or region.initial
        results = [
            first if new is old else self.pinned("result", first, k, (whole,))
            for k, (first, old, new) in enumerate(
                zip(region.initial, unchanged, following, strict=True)
            )
        ]
        for k, (size, row) in enumerate(region.outputs, len(following)):
            results.append(self.pinned("result", row, k, (whole,)))
            results[-1].size = size
        return results
