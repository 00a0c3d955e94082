"""From a jaxpr of one instance to the LLVM code that runs it on the rows of a batch.

A kernel's buffers are, in this order: the count of instances to run; the `lists`, each of which
gives a row for every instance; the operands; and the results. List 0 gives the rows of the results.
"""

import contextlib
import gc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdnm._kernel import rules  # noqa: F401  Importing it registers them.
from jaxdnm._kernel.arrays import Array, Builder
from jaxdnm._kernel.graph import INDEX, Node
from jaxdnm._kernel.instructions import Instructions, Target, stored_type
from jaxdnm._kernel.interpreter import check_type, run
from jaxdnm._kernel.writer import Writer


class SizeLimits(NamedTuple):
    """Beyond the first two a function is refused, since it would be slow to compile or to run."""

    operations: int
    entries: int  # Of any one array.
    longest_unrolled: int = 12  # An axis of the data that is longer becomes a loop.


class KernelProgram(NamedTuple):
    jaxpr: Any  # Of one instance, from real arrays to real arrays.
    lists: Sequence[int | None]  # For each operand, the list of its rows; None if all share it.

    @property
    def first_operand(self) -> int:
        return 2 + max((k or 0 for k in self.lists), default=0)

    @property
    def first_result(self) -> int:
        return self.first_operand + len(self.lists)

    @property
    def buffer_count(self) -> int:
        return self.first_result + len(self.jaxpr.out_avals)


def write(
    program: KernelProgram, platform: str, target: Target, limits: SizeLimits
) -> Instructions:
    """Code for the instances from %first on, out of %count. Buffer k is at %buffer<k>.

    Lanes beyond the count repeat the last instance.
    """
    with np.errstate(all="ignore"), _without_collection():
        results = _build(program, platform, limits)
        code = Instructions(target)
        writer = Writer(code, [table for table in results if table is not None])
        for position, table in sorted(writer.operands.items()):
            buffer, rows = f"%buffer{program.first_operand + position}", program.lists[position]
            if rows is None:
                writer.define(table, buffer)
            else:
                writer.define(table, code.allocate(table.size, table.dtype))
        varying = [k for k in sorted(writer.operands) if program.lists[k] is not None]
        moves = [
            (writer.operands[k], program.first_operand + k, program.lists[k] or 0) for k in varying
        ]
        _transfer(writer, moves, is_output=False)

        writer.values([table for table in results if table is not None])
        numbered = enumerate(results, program.first_result)
        _transfer(
            writer, [(table, k, 0) for k, table in numbered if table is not None], is_output=True
        )
    return code


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """No node is garbage until the end, and looking for some would take half of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _build(program: KernelProgram, platform: str, limits: SizeLimits) -> list[Node | None]:
    """The table of each result, or None if it is empty."""
    kinds = program.jaxpr.in_avals
    data = [np.shape(kind) for kind in (*kinds, *program.jaxpr.consts)]
    graph, inputs = Builder(platform, data, *limits), []
    for position, (kind, rows) in enumerate(zip(kinds, program.lists, strict=True)):
        check_type(kind)
        table = graph.operand(position, kind.dtype, kind.size, varies=rows is not None)
        inputs.append(graph.from_table(kind.shape, table))
    results = run(graph, program.jaxpr, inputs)
    graph.most_nodes = np.iinfo(int).max  # The writer adds a few of its own.
    return [r.table() if isinstance(r, Array) and r.entries.size else None for r in results]


def _transfer(writer: Writer, moves: Sequence[tuple[Node, int, int]], is_output: bool) -> None:
    """Between tables, whose lanes lie side by side, and rows of buffers.

    Each move is a table, the number of its buffer, and that of its list of rows.
    """
    code = writer.code
    with code.counted(code.lanes) as lane:
        instance, last = code.let(f"add i32 %first, {lane}"), code.let("sub i32 %count, 1")
        instance = code.call("llvm.smin.i32", "i32", ("i32", instance), ("i32", last))
        for table, buffer, rows in moves:
            dtype, address = stored_type(table.dtype), writer.known[table]
            row = code.load(f"%buffer{1 + rows}", instance, INDEX, varies=False)
            kind = f"[{table.size * dtype.itemsize} x i8]"
            row = code.let(f"getelementptr {kind}, ptr %buffer{buffer}, i32 {row}")
            with code.counted(table.size) as place:
                own: tuple[str, str] = address, code.in_lane(place, lane) if table.varies else place
                source, target = (own, (row, place)) if is_output else ((row, place), own)
                code.store(*target, code.load(*source, dtype, varies=False), dtype, varies=False)
