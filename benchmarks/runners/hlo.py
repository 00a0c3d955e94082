"""What a program asks of a GPU, read from the text of its optimised HLO."""

import collections
import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"%(\S+) = (\(.*?\)|\S+) ([a-z][a-z-]*)\(([^)]*)\)(.*)")
_NAME = re.compile(r"%([\w.-]+)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
# These only name or regroup buffers, or wait for a launch that is counted at its start.
_FREE = re.compile(
    r"parameter|constant|(get-)?tuple(-element)?|bitcast|opt-barrier|after-all|.*-done"
)


class Instruction(NamedTuple):
    shape: str
    opcode: str
    operands: list[str]
    attributes: str


class Work(NamedTuple):
    launches: int
    moved: int  # The bytes of the kernels' operands and results.
    calls: collections.Counter  # Of libraries, by their target.


def bytes_of(shape: str) -> int:
    """A library's scratch space, which is an array of s8, does not count."""
    return sum(
        int(found[1] or 8) // 8 * math.prod(map(int, filter(None, found[2].split(","))))
        for found in _ARRAY.finditer(shape)
        if not found[0].startswith("s8[")
    )


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            self.computations[name] = {
                result: Instruction(shape, opcode, _NAME.findall(operands), attributes)
                for result, shape, opcode, operands, attributes in _INSTRUCTION.findall(body)
            }
            if is_entry:
                self.entry = name

    def work(self) -> Work:
        """Every branch counts, and a loop of unknown length counts for one trip."""
        launches, moved, calls = 0, 0, collections.Counter()
        pending = [(self.entry, 1)]
        while pending:
            name, times = pending.pop()
            for step in self.computations[name].values():
                inner = [n for n in _NAME.findall(step.attributes) if n in self.computations]
                if step.opcode in ("while", "conditional", "call"):
                    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.attributes)
                    pending += [(n, times * int(known[1] if known else 1)) for n in inner]
                elif not _FREE.fullmatch(step.opcode):
                    if step.opcode == "fusion":
                        read = self._read_by_fusion(inner[0])
                    else:
                        read = sum(
                            bytes_of(self.computations[name][o].shape) for o in step.operands
                        )
                    launches, moved = (
                        launches + times,
                        moved + times * (read + bytes_of(step.shape)),
                    )
                    for target in re.findall(r'custom_call_target="([^"]+)"', step.attributes):
                        calls[target] += times
        return Work(launches, moved, calls)

    def _read_by_fusion(self, name: str) -> int:
        """Of a parameter that is only sliced, just the slices are read."""
        steps, read = self.computations[name], 0
        for parameter in (key for key, step in steps.items() if step.opcode == "parameter"):
            whole = bytes_of(steps[parameter].shape)
            users = (step for step in steps.values() if parameter in step.operands)
            parts = (bytes_of(u.shape) if u.opcode.endswith("slice") else whole for u in users)
            read += min(whole, sum(parts))
        return read
