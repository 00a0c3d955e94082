"""LLVM's instructions, as text, for values that hold one instance in each of several lanes.

A value that does not vary between instances is a plain scalar. So is every value if there is only
one lane. A table is the address of its entries, each of which is as wide as a value.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdnm._kernel.graph import BOOL, INDEX

# For each operation, the instruction for floats, for signed integers, and for the rest.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", None, None),
    "quotient": (None, "sdiv", "udiv"),
    "remainder": (None, "srem", "urem"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{op: (None, op, op) for op in ("and", "or", "xor", "shl", "lshr", "ashr")},
}
_INTRINSICS = {"abs": "fabs"} | {op: op for op in ("sqrt", "floor", "ceil", "round", "rint")}


class Target(NamedTuple):
    """What differs between a CPU and a GPU."""

    lanes: int
    # The name of a function of the C library for so many lanes, or None if there is only a scalar.
    function_name: Callable[[str, np.dtype, int], str | None]
    is_gpu: bool = False


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def stored_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype == BOOL else dtype


def literal(value: Any) -> str:
    if value.dtype.kind == "f":
        return f"0x{np.float64(value).view(np.uint64):016X}"
    return str(value).lower()


class Instructions:
    """The body of one function, and the declarations that it needs."""

    def __init__(self, target: Target) -> None:
        self.target, self.lanes = target, target.lanes
        # An item is a line, or a list of lines that are added later.
        self.lines: list[Any] = []
        self.declarations: dict[str, str] = {}
        self.allocations: list[str] = []
        self.scratch_bytes, self.block, self.numbers = 0, "%entry", itertools.count()
        self.types: dict[tuple[np.dtype, bool], str] = {}

    def text(self) -> str:
        lines = (item if isinstance(item, str) else "\n".join(item) for item in self.lines)
        return "\n".join([*self.allocations, *lines])

    def type(self, dtype: np.dtype, varies: bool = True) -> str:
        if (name := self.types.get((dtype, varies))) is None:
            name = scalar_type(dtype)
            name = f"<{self.lanes} x {name}>" if varies and self.lanes > 1 else name
            self.types[dtype, varies] = name
        return name

    def name(self) -> str:
        return f"%v{next(self.numbers)}"

    def let(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(
        self, function: str, result: str, *arguments: tuple[str, str], pure: bool = True
    ) -> str:
        """Each argument is a type and a value."""
        traits = "nounwind willreturn memory(none)" if pure else "convergent"
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations[function] = f"declare {result} @{function}({types}) {traits}"
        return self.let(f"call {result} @{function}({', '.join(map(' '.join, arguments))})")

    # Lanes

    def splat(self, value: str, dtype: np.dtype) -> str:
        """A scalar in every lane."""
        if self.lanes == 1:
            return value
        kind, scalar = self.type(dtype), scalar_type(dtype)
        if not value.startswith("%"):
            return f"splat ({scalar} {value})"
        first = self.let(f"insertelement {kind} poison, {scalar} {value}, i32 0")
        return self.let(
            f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def lane(self, value: str, dtype: np.dtype, k: int) -> str:
        return self.let(f"extractelement {self.type(dtype)} {value}, i32 {k}")

    def by_lanes(self, dtype: np.dtype, compute: Callable[[int], str]) -> str:
        result = "poison"
        for k in range(self.lanes):
            entry = f"{scalar_type(dtype)} {compute(k)}"
            result = self.let(f"insertelement {self.type(dtype)} {result}, {entry}, i32 {k}")
        return result

    def any(self, mask: str) -> str:
        return mask if self.lanes == 1 else self.let(f"icmp ne i{self.lanes} {self._bits(mask)}, 0")

    def busy_share(self, mask: str) -> str:
        """The share of the vector's lanes, or of the warp's threads, that run this code."""
        if self.target.is_gpu:
            bits, width = self.call("llvm.nvvm.activemask", "i32", pure=False), 32
        elif self.lanes == 1:
            return literal(np.float32(1))
        else:
            bits, width = self._bits(mask), self.lanes
        count = self.call(f"llvm.ctpop.i{width}", f"i{width}", (f"i{width}", bits))
        count = self.let(f"uitofp i{width} {count} to float")
        return self.splat(
            self.let(f"fmul float {count}, {literal(np.float32(1 / width))}"), np.dtype(np.float32)
        )

    def _bits(self, mask: str) -> str:
        return self.let(f"bitcast {self.type(BOOL)} {mask} to i{self.lanes}")

    def where(self, mask: str, new: str, old: str, dtype: np.dtype) -> str:
        """With one lane, code runs only if its mask is set."""
        kind = self.type(dtype)
        if self.lanes == 1:
            return new
        return self.let(f"select {self.type(BOOL)} {mask}, {kind} {new}, {kind} {old}")

    # Arithmetic

    def operation(
        self, op: str, source: np.dtype, result: np.dtype, varies: bool, values: Sequence[str]
    ) -> str:
        """`source` is the type of the last operand."""
        kind = self.type(source, varies)
        if op in _BINARY:
            return self.let(
                f"{_BINARY[op][max('fi'.find(source.kind), -1)]} {kind} {values[0]}, {values[1]}"
            )
        if op == "select":
            test = f"{self.type(BOOL, varies)} {values[0]}"
            return self.let(f"select {test}, {kind} {values[1]}, {kind} {values[2]}")
        if op == "neg":
            return self.let(
                f"fneg {kind} {values[0]}"
                if source.kind == "f"
                else f"sub {kind} zeroinitializer, {values[0]}"
            )
        if op == "bitcast":
            return self.let(f"bitcast {kind} {values[0]} to {self.type(result, varies)}")
        if op == "convert":
            return self.convert(values[0], source, result, varies)
        if op in _INTRINSICS:
            return self.call(
                f"llvm.{_INTRINSICS[op]}.{self._suffix(source, varies)}", kind, (kind, values[0])
            )
        if function := self.target.function_name(op, source, self.lanes if varies else 1):
            return self.call(function, kind, *((kind, value) for value in values))
        return self.by_lanes(
            source,
            lambda k: self.operation(
                op, source, result, False, [self.lane(v, source, k) for v in values]
            ),
        )

    def convert(self, value: str, source: np.dtype, result: np.dtype, varies: bool) -> str:
        old, new = self.type(source, varies), self.type(result, varies)
        if old == new:
            return value
        if source.kind == "f" and result.kind != "f":
            suffixes = self._suffix(result, varies), self._suffix(source, varies)
            name = "llvm.fpto{}i.sat.{}.{}".format("s" if result.kind == "i" else "u", *suffixes)
            return self.call(name, new, (old, value))
        is_signed, grows = source.kind == "i", source == BOOL or result.itemsize > source.itemsize
        if result.kind != "f":
            how = ("sext" if is_signed else "zext") if grows else "trunc"
        elif source.kind != "f":
            how = "sitofp" if is_signed else "uitofp"
        else:
            how = "fpext" if grows else "fptrunc"
        return self.let(f"{how} {old} {value} to {new}")

    def _suffix(self, dtype: np.dtype, varies: bool) -> str:
        width = f"v{self.lanes}" if varies and self.lanes > 1 else ""
        return f"{width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    # Memory

    def allocate(self, size: int, dtype: np.dtype, varies: bool = True) -> str:
        """A GPU's thread has its own memory. On a CPU, a thread's stack might be too small."""
        name, count = self.name(), size * dtype.itemsize * (self.lanes if varies else 1)
        if self.target.is_gpu:
            self.allocations.append(f"{name} = alloca [{size} x {scalar_type(stored_type(dtype))}]")
        else:
            self.allocations.append(
                f"{name} = getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}"
            )
            count += -count % 64
        self.scratch_bytes += count
        return name

    def constants(self, values: np.ndarray) -> str:
        name, escaped = f"@k{next(self.numbers)}", values.tobytes().hex("\\")
        self.declarations[name] = (
            f'{name} = private constant [{values.nbytes} x i8] c"\\{escaped}", align 8'
        )
        return name

    def load(self, table: str, place: str, dtype: np.dtype, varies: bool = True) -> str:
        stored = stored_type(dtype)
        kind = self.type(stored, varies)
        address = self.let(f"getelementptr {kind}, ptr {table}, i32 {place}")
        value = self.let(f"load {kind}, ptr {address}, align {dtype.itemsize}")
        return self.convert(value, stored, dtype, varies)

    def store(
        self, table: str, place: str, value: str, dtype: np.dtype, varies: bool = True
    ) -> None:
        stored = stored_type(dtype)
        kind, value = self.type(stored, varies), self.convert(value, dtype, stored, varies)
        address = self.let(f"getelementptr {kind}, ptr {table}, i32 {place}")
        self.lines.append(f"store {kind} {value}, ptr {address}, align {dtype.itemsize}")

    def in_lane(self, place: str, lane: str) -> str:
        """The place of one lane of an entry, in a table that is read as scalars."""
        return self.let(f"add i32 {self.let(f'mul i32 {place}, {self.lanes}')}, {lane}")

    # Control flow

    def label(self) -> str:
        return f"%b{next(self.numbers)}"

    def jump(self, *labels: str, test: str | None = None) -> None:
        targets = ", ".join(f"label {label}" for label in labels)
        self.lines.append(f"br {targets}" if test is None else f"br i1 {test}, {targets}")

    def begin(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")
        self.block = label

    def begin_loop(
        self, types: Sequence[str], initial: Sequence[str]
    ) -> tuple[str, list[str], Callable[[Sequence[str]], None]]:
        """The loop's label, the values that it carries, and a function to set their next ones."""
        before, header, names = self.block, self.label(), [self.name() for _ in types]
        phis: list[str] = []
        self.jump(header)
        self.begin(header)
        self.lines.append(phis)

        def carry(following: Sequence[str]) -> None:
            for name, kind, first, new in zip(names, types, initial, following, strict=True):
                phis.append(f"{name} = phi {kind} [{first}, {before}], [{new}, {self.block}]")

        return header, names, carry

    @contextlib.contextmanager
    def counted(
        self, length: int, types: Sequence[str] = (), values: list[str] | None = None
    ) -> Iterator[str]:
        """The counter of a loop that runs at least once. It carries `values`, in place."""
        values = [] if values is None else values
        header, (counter, *carried), carry = self.begin_loop(
            [scalar_type(INDEX), *types], ["0", *values]
        )
        values[:] = carried
        yield counter
        following, end = self.let(f"add nuw nsw i32 {counter}, 1"), self.label()
        carry([following, *values])
        self.jump(header, end, test=self.let(f"icmp slt i32 {following}, {length}"))
        self.begin(end)
