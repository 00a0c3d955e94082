"""Writes a graph as LLVM instructions.

Only what the results need is written, each node when it is first needed. Reductions and tables
that are ready together share one loop.

All lanes run the same instructions. A *mask* says which lanes a loop or a branch is running for,
and the others keep their values. What they compute meanwhile is harmless, since every index is
clamped and no operation traps.
"""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxdnm._kernel.graph import BOOL, INDEX, Node, Region, identity_of
from jaxdnm._kernel.instructions import Instructions, literal

# It is as quick to repeat one of these on loaded values as to load its result.
CHEAP = frozenset({"add", "sub", "mul", "neg", "abs", "select", "convert", "lt", "le", "eq", "ne"})


@dataclasses.dataclass
class Kept:
    """A value that a loop has computed. It is stored only if a later loop asks for it."""

    value: str
    counter: str
    lines: list[str]  # At the end of that loop's body.
    table: str | None = None


class Writer:
    def __init__(self, code: Instructions, results: Sequence[Node]) -> None:
        self.code, self.mask = code, code.splat("true", BOOL)
        # The LLVM value of each node, and `undo` the keys that the present scope has added.
        self.known: dict[Any, Any] = {}
        self.undo: list[Any] = []
        self.live: dict[Region, set[int]] = collections.defaultdict(set)
        self.inputs: dict[Node, list[Node]] = {}  # For each region's node, what it computes.
        self.loops: dict[Any, list[Node]] = collections.defaultdict(list)
        self.operands: dict[int, Node] = {}
        self._find_live(results)

    def _find_live(self, results: Sequence[Node]) -> None:
        """A region's value is live if it is read after the region, or by a live value within."""
        seen: set[Node] = set()
        stack, nodes = list(results), {}
        while stack:
            if (node := stack.pop()) in seen:
                continue
            seen.add(node)
            stack += node.args
            if node.op == "operand":
                self.operands[node.attr] = node
            elif _is_loop(node):
                self.loops[_loop_key(node)].append(node)
            elif node.op == "region":
                nodes[node.attr] = node
                stack += [node.attr.test] if node.attr.test else []
            elif node.op in ("result", "state"):
                region, k = node.attr if node.op == "state" else (node.args[0].attr, node.attr)
                self.live[region].add(k)
                stack += _sources(region, k)
        for region, node in nodes.items():
            sources = [source for k in sorted(self.live[region]) for source in _sources(region, k)]
            self.inputs[node] = sources + [region.test] * (region.test is not None)

    # Scopes

    def define(self, key: Any, value: Any) -> None:
        self.known[key] = value
        self.undo.append(key)

    @contextlib.contextmanager
    def scope(self, mask: str | None = None) -> Iterator[None]:
        """What is computed inside is not known after it."""
        outer = self.undo, self.mask
        self.undo, self.mask = [], mask or self.mask
        yield
        for key in self.undo:
            self.known.pop(key, None)
        self.undo, self.mask = outer

    def _outside(self, roots: Sequence[Node], is_inside: Callable[[Node], Any]) -> list[Node]:
        """The nodes that must be computed before a loop or a region that computes `roots`."""
        seen: set[Node] = set()
        stack, found = list(roots)[::-1], []
        while stack:
            if (node := stack.pop()) not in seen and node not in self.known:
                seen.add(node)
                if is_inside(node):
                    stack += self.inputs.get(node, node.args)
                else:
                    found.append(node)
        return found

    # Values

    def values(self, roots: Sequence[Node], loop: tuple[Any, str] | None = None) -> list[str]:
        """Compute `roots`, depth first. Within a `loop` there are its variables and its counter."""
        known = self.known
        stack = [(node, False) for node in reversed(roots)]
        while stack:
            node, is_ready = stack.pop()
            if node in known:
                continue
            if is_ready:
                self._write(node)
            elif loop is not None and (node, loop[0]) in known:
                self.define(node, self._reload(node, *loop))
            else:
                stack.append((node, True))
                stack += [(n, False) for n in reversed(self._prerequisites(node)) if n not in known]
        return [known[node] for node in roots]

    def wide(self, node: Node) -> str:
        """A node that has been computed, in every lane. A table stays as it is."""
        if node.varies or node.size:
            return self.known[node]
        if (node, "wide") not in self.known:
            self.define((node, "wide"), self.code.splat(self.known[node], node.dtype))
        return self.known[node, "wide"]

    def _wide_values(self, roots: Sequence[Node]) -> list[str]:
        self.values(roots)
        return list(map(self.wide, roots))

    def _as_operand(self, node: Node, varies: bool) -> str:
        return self.wide(node) if varies else self.known[node]

    def _prerequisites(self, node: Node) -> Sequence[Node]:
        if node.op == "region":
            depth = node.attr.depth
            return self._outside(
                self.inputs[node], lambda n: n.variables or n.region.depth >= depth
            )
        if _is_loop(node):
            terms = [arg for member in self.loops[_loop_key(node)] for arg in member.args]
            return self._outside(terms, lambda n: n.variables)
        return node.args

    def _write(self, node: Node) -> None:
        op, code, known = node.op, self.code, self.known
        if _is_loop(node):
            return self._write_loop(self.loops[_loop_key(node)])
        value: Any
        if op == "constant":
            value = literal(node.value)
        elif op == "constants":
            value = code.constants(np.frombuffer(node.attr[1], node.dtype))
        elif op == "load":
            value = self._load(node)
        elif op == "fill":
            value = code.allocate(node.size, node.dtype, node.varies)
            self._store_entries(node, value)
        elif op == "region":
            write = {"if": self._write_if, "while": self._write_while, "for": self._write_for}
            value = write[node.attr.kind](node.attr)
        elif op == "result":
            value = known[node.args[0]][node.attr]
        elif op == "busy":
            value = code.busy_share(self.mask)
        else:
            operands = [self._as_operand(arg, node.varies) for arg in node.args]
            value = code.operation(op, node.args[-1].dtype, node.dtype, node.varies, operands)
        self.define(node, value)

    def _load(self, node: Node) -> str:
        code, (table, place) = self.code, node.args
        address, index = self.known[table], self.known[place]
        if code.lanes == 1 or not place.varies:
            return code.load(address, index, node.dtype, table.varies)

        def in_lane(k: int) -> str:
            own = code.lane(index, INDEX, k)
            return code.load(
                address, code.in_lane(own, str(k)) if table.varies else own, node.dtype, False
            )

        return code.by_lanes(node.dtype, in_lane)

    # Loops over variables

    def _write_loop(self, members: list[Node]) -> None:
        code, variables = self.code, members[0].attr[0]
        extents = [variable.attr[0] for variable in variables]
        sums = [node for node in members if node.op == "reduce"]
        tables = {node: self._new_table(node) for node in members if node.op == "fill"}
        totals = [self._identity(node) for node in sums]
        types = [code.type(node.dtype, node.varies) for node in sums]
        kept, late_lines = {}, list[str]()

        with code.counted(math.prod(extents), types, totals) as counter, self.scope():
            for k, variable in enumerate(variables):
                index = (
                    code.let(f"udiv i32 {counter}, {math.prod(extents[k + 1 :])}")
                    if k + 1 < len(extents)
                    else counter
                )
                self.define(variable, code.let(f"urem i32 {index}, {extents[k]}") if k else index)
            for node in members:
                self.values(node.args, (variables, counter))
                if node in tables:
                    self._store_entries(node, tables[node])
                else:
                    k = sums.index(node)
                    totals[k] = self._combined(node, totals[k], self.known[node.args[0]])
            code.lines.append(late_lines)
            for key in self.undo:
                if isinstance(key, Node) and _is_worth_keeping(key) and not code.target.is_gpu:
                    kept[key, variables] = Kept(self.known[key], counter, late_lines)

        for key, value in (*zip(sums, totals, strict=True), *tables.items(), *kept.items()):
            if key not in self.known:
                self.define(key, value)

    def _reload(self, node: Node, variables: Any, counter: str) -> str:
        code, kept = self.code, self.known[node, variables]
        if kept.table is None:
            length = math.prod(variable.attr[0] for variable in variables)
            kept.table = code.allocate(length, node.dtype)
            lines, code.lines = code.lines, kept.lines
            code.store(kept.table, kept.counter, kept.value, node.dtype)
            code.lines = lines
        return code.load(kept.table, counter, node.dtype)

    def _identity(self, node: Node) -> str:
        value = literal(identity_of(node.attr[1], node.dtype))
        return self.code.splat(value, node.dtype) if node.varies else value

    def _new_table(self, node: Node) -> str:
        table = self.code.allocate(node.size, node.dtype, node.varies)
        if node.attr[1] is not None:
            with self.code.counted(node.size) as place:
                self.code.store(table, place, self._identity(node), node.dtype, node.varies)
        return table

    def _store_entries(self, node: Node, table: str) -> None:
        for place, entry in zip(node.args[::2], node.args[1::2], strict=True):
            value = self._as_operand(entry, node.varies)
            if node.attr[1] is not None:
                old = self.code.load(table, self.known[place], node.dtype, node.varies)
                value = self._combined(node, old, value)
            self.code.store(table, self.known[place], value, node.dtype, node.varies)

    def _combined(self, node: Node, total: str, term: str) -> str:
        """The graph knows how to combine two values, so it is asked with two placeholders."""
        graph, placeholders = node.graph, []
        for value in (total, term):
            placeholders.append(graph.node("placeholder", node.dtype, attr=object()))
            placeholders[-1].varies = node.varies
            self.define(placeholders[-1], value)
        return self.values([graph.binary(node.attr[1], *placeholders)])[0]

    # Regions. Each gives its final values, by their numbers.

    def _copy(self, table: str, source: Node, mask: str | None = None, offset: str = "0") -> None:
        """Copy a table that has been computed, in the lanes of `mask` or else in all."""
        code, dtype = self.code, source.dtype
        with code.counted(source.size) as place:
            value = code.load(self.known[source], place, dtype, source.varies)
            value = value if source.varies else code.splat(value, dtype)
            place = code.let(f"add i32 {place}, {offset}")
            if mask is not None and code.lanes > 1:
                value = code.where(mask, value, code.load(table, place, dtype), dtype)
            code.store(table, place, value, dtype)

    def _own_copy(self, source: Node) -> str:
        table = self.code.allocate(source.size, source.dtype)
        self._copy(table, source)
        return table

    def _enter(self, region: Region) -> tuple[list[int], list[str], dict[int, str]]:
        """The numbers of the live scalars, their initial values, and the table of each other."""
        live = [k for k in sorted(self.live[region]) if k < len(region.initial)]
        scalars = [k for k in live if not region.initial[k].size]
        tables = {k: self._own_copy(region.initial[k]) for k in live if region.initial[k].size}
        return scalars, [self.wide(region.initial[k]) for k in scalars], tables

    def _advance(self, region: Region, scalars: list[int], tables: dict[int, str]) -> list[str]:
        """Compute the following values. Tables are overwritten last, when nothing reads them."""
        following = self._wide_values([region.following[k] for k in scalars])
        sources = {k: region.following[k] for k in tables}
        self.values(list(sources.values()))
        sources = {k: node for k, node in sources.items() if self.known[node] != tables[k]}
        with self.scope():
            # One table may take the place of another, which must not be overwritten first.
            swapped = {node for node in sources.values() if self.known[node] in tables.values()}
            originals = {node: self.known[node] for node in sorted(swapped, key=lambda n: n.number)}
            self.known.update({node: self._own_copy(node) for node in originals})
            for k, source in sources.items():
                self._copy(tables[k], source, None if region.kind == "for" else self.mask)
            self.known.update(originals)
        return following

    def _define_states(self, region: Region, values: dict[int, str]) -> None:
        for k, value in values.items():
            self.define(region.states[k], value)

    def _masked(self, test: Node | None, mask: str) -> str:
        assert test is not None
        (value,) = self._wide_values([test])
        return (
            value
            if self.code.lanes == 1
            else self.code.let(f"and {self.code.type(BOOL)} {value}, {mask}")
        )

    def _write_if(self, region: Region) -> dict[int, str]:
        code, (scalars, initial, tables) = self.code, self._enter(region)
        dtypes, mask = (
            [region.initial[k].dtype for k in scalars],
            self._masked(region.test, self.mask),
        )
        before, body, end = code.block, code.label(), code.label()
        code.jump(body, end, test=code.any(mask))
        code.begin(body)
        with self.scope(mask):
            following = self._advance(region, scalars, tables)
        following = [code.where(mask, *row) for row in zip(following, initial, dtypes, strict=True)]
        last = code.block
        code.jump(end)
        code.begin(end)
        for k, dtype, old, new in zip(scalars, dtypes, initial, following, strict=True):
            tables[k] = code.let(f"phi {code.type(dtype)} [{old}, {before}], [{new}, {last}]")
        return tables

    def _write_while(self, region: Region) -> dict[int, str]:
        code, (scalars, initial, tables) = self.code, self._enter(region)
        dtypes = [region.initial[k].dtype for k in scalars]
        types = list(map(code.type, (BOOL, *dtypes)))
        header, (running, *carried), carry = code.begin_loop(types, [self.mask, *initial])
        final, body, end = (
            tables | dict(zip(scalars, carried, strict=True)),
            code.label(),
            code.label(),
        )
        with self.scope(running):
            self._define_states(region, final)
            self.mask = mask = self._masked(region.test, running)
            code.jump(body, end, test=code.any(mask))
            code.begin(body)
            following = self._advance(region, scalars, tables)
        carry(
            [
                mask,
                *(code.where(mask, *row) for row in zip(following, carried, dtypes, strict=True)),
            ]
        )
        code.jump(header)
        code.begin(end)
        return final

    def _write_for(self, region: Region) -> dict[int, str]:
        """Every lane takes every iteration, so no value needs a mask."""
        code, (scalars, carried, tables) = self.code, self._enter(region)
        types = [code.type(region.initial[k].dtype) for k in scalars]
        outputs = {
            k: (code.allocate(size, row.dtype), row)
            for k, (size, row) in enumerate(region.outputs, len(region.initial))
            if k in self.live[region]
        }
        with code.counted(region.length, types, carried) as counter, self.scope():
            self.define(region.counter, counter)
            self._define_states(region, tables | dict(zip(scalars, carried, strict=True)))
            index = (
                code.let(f"sub i32 {region.length - 1}, {counter}") if region.reverse else counter
            )
            for table, row in outputs.values():
                self.values([row])
                self._copy(table, row, offset=code.let(f"mul i32 {index}, {row.size}"))
            carried[:] = self._advance(region, scalars, tables)
        stacks = {k: table for k, (table, _) in outputs.items()}
        return tables | stacks | dict(zip(scalars, carried, strict=True))


def _sources(region: Region, k: int) -> list[Node]:
    if k < len(region.initial):
        return [region.initial[k], region.following[k]]
    return [region.outputs[k - len(region.initial)][1]]


def _is_loop(node: Node) -> bool:
    return node.op in ("reduce", "fill") and bool(node.attr[0])


def _loop_key(node: Node) -> Any:
    """Loops of one level cannot depend on each other."""
    return node.region, node.attr[0], node.level


def _is_worth_keeping(node: Node) -> bool:
    if not (node.variables and node.varies) or node.op == "load":
        return False
    return node.op not in CHEAP or any(a.variables and a.op != "load" for a in node.args)
