"""Operations on each entry of real arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdnm._kernel.arrays import Array, Builder, entrywise
from jaxdnm._kernel.graph import BOOL, Graph, Node, Unsupported
from jaxdnm._kernel.interpreter import in_jax, rule

# The functions that the C library has under these names.
UNARY_FUNCTIONS = (
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "cbrt", "erf", "erfc", "lgamma"),
    *(
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "acosh",
        "atanh",
    ),
)


def scalar_rule(name: str, function: Callable[..., Node], complex: str | None = None) -> None:
    """`function(graph, *entries)` gives one entry of the result."""

    @rule(name, complex=complex)
    def apply(graph: Builder, out: Any, *operands: Array) -> Array:
        return entrywise(functools.partial(function, graph), out.shape, out.dtype, *operands)


def _unary(op: str) -> Callable[[Graph, Node], Node]:
    return lambda graph, a: graph.unary(op, a)


def _binary(op: str) -> Callable[[Graph, Node, Node], Node]:
    return lambda graph, a, b: graph.binary(op, a, b)


def _all_ones(dtype: np.dtype) -> Any:
    return ~dtype.type(0)


def _safe_divisor(graph: Graph, a: Node, b: Node) -> Node:
    """The processor traps on a division by zero, and on one that overflows."""
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps |= b.equals(-1) & a.equals(np.iinfo(a.dtype).min)
    return graph.select(traps, 1, b)


def _div(graph: Graph, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b
    return graph.select(b.equals(0), _all_ones(a.dtype), a // _safe_divisor(graph, a, b))


def _rem(graph: Graph, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return graph.binary("fmod", a, b)
    return graph.select(b.equals(0), a, a % _safe_divisor(graph, a, b))


def _shift(op: str, graph: Graph, a: Node, count: Node) -> Node:
    """A count beyond the width shifts every bit out. LLVM leaves that undefined."""
    last = 8 * a.dtype.itemsize - 1
    is_within = (count >= 0) & (count <= last)
    shifted = graph.binary(op, a, graph.select(is_within, count, last))
    return shifted if op == "ashr" else graph.select(is_within, shifted, 0)


def _sign(graph: Graph, a: Node) -> Node:
    positive = graph.select(a > 0, 1, a)
    return positive if a.dtype.kind == "u" else graph.select(a < 0, -1, positive)


def _abs(graph: Graph, a: Node) -> Node:
    return graph.unary("abs", a) if a.dtype.kind == "f" else graph.select(a < 0, 0 - a, a)


def _total_order(graph: Graph, a: Node) -> Node:
    """An integer that orders floats as sorting does, from −NaN to NaN."""
    if a.dtype.kind != "f":
        return a
    dtype = np.dtype(f"i{a.dtype.itemsize}")
    bits = graph.node("bitcast", dtype, (a,), dtype)
    return graph.select(bits < 0, graph.binary("xor", bits, np.iinfo(dtype).max), bits)


def _in_total_order(op: str, graph: Graph, a: Node, b: Node) -> Node:
    return graph.binary(op, _total_order(graph, a), _total_order(graph, b))


def _select(graph: Graph, which: Node, *cases: Node) -> Node:
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = graph.select(which if which.dtype == BOOL else which >= k, case, chosen)
    return chosen


for _name in (*UNARY_FUNCTIONS, "sqrt", "floor", "ceil"):
    scalar_rule(_name, _unary(_name))
for _name in (
    "mul",
    "max",
    "min",
    "and",
    "or",
    "xor",
    "eq",
    "ne",
    "lt",
    "le",
    "atan2",
    "nextafter",
):
    scalar_rule(_name, _binary(_name))
for _name in ("eq", "lt", "le"):
    scalar_rule(f"{_name}_to", functools.partial(_in_total_order, _name))
scalar_rule("add", _binary("add"), "by parts")
scalar_rule("add_any", _binary("add"), "by parts")
scalar_rule("sub", _binary("sub"), "by parts")
scalar_rule("neg", _unary("neg"), "by parts")
scalar_rule("select_n", _select, "by parts")
scalar_rule("div", _div)
scalar_rule("rem", _rem)
scalar_rule("sign", _sign)
scalar_rule("abs", _abs)
scalar_rule("gt", lambda _, a, b: b < a)
scalar_rule("ge", lambda _, a, b: b <= a)
scalar_rule("not", lambda graph, a: graph.binary("xor", a, _all_ones(a.dtype)))
scalar_rule("fmuladd", lambda _, a, b, c: a * b + c)
scalar_rule("square", lambda _, a: a * a)
scalar_rule("one_minus_square", lambda _, a: (1 - a) * (1 + a))
scalar_rule("rsqrt", lambda graph, a: 1 / graph.unary("sqrt", a))
scalar_rule("logistic", lambda graph, a: 1 / (1 + graph.unary("exp", graph.unary("neg", a))))
scalar_rule("pow", lambda graph, a, b: graph.binary("pow", a, graph.convert(b, a.dtype)))
scalar_rule("is_finite", lambda graph, a: graph.unary("abs", a) < np.inf)
scalar_rule("clamp", lambda graph, low, a, high: graph.clamp(a, low, high))
scalar_rule("shift_left", functools.partial(_shift, "shl"))
scalar_rule("shift_right_logical", functools.partial(_shift, "lshr"))
scalar_rule("shift_right_arithmetic", functools.partial(_shift, "ashr"))


@rule("integer_pow")
def _integer_pow(graph: Builder, out: Any, x: Array, *, y: int) -> Array:
    def power(a: Node) -> Node:
        result = graph.constant(1, a.dtype)
        for bit in f"{abs(y):b}":
            result = result * result * (a if bit == "1" else 1)
        return 1 / result if y < 0 else result

    return entrywise(power, out.shape, out.dtype, x)


@in_jax("polynomial")
def _polynomial(x: jax.Array, *coefficients: jax.Array, unroll: Any = None) -> jax.Array:
    """By Horner's rule. The constant term comes first."""
    highest, *rest = jnp.broadcast_arrays(x, *coefficients)[:0:-1]
    return functools.reduce(lambda total, c: total * x + c, rest, highest)


@rule("round")
def _round(graph: Builder, out: Any, x: Array, *, rounding_method: Any) -> Array:
    op = {"AWAY_FROM_ZERO": "round", "TO_NEAREST_EVEN": "rint"}[rounding_method.name]
    return entrywise(functools.partial(graph.unary, op), out.shape, out.dtype, x)


@rule("convert_element_type")
def convert(graph: Builder, out: Any, x: Array) -> Array:
    return entrywise(lambda a: graph.convert(a, out.dtype), out.shape, out.dtype, x)


@rule("bitcast_convert_type")
def _bitcast(graph: Builder, out: Any, x: Array) -> Array:
    if x.dtype.itemsize != out.dtype.itemsize or BOOL in (x.dtype, out.dtype):
        raise Unsupported(f"it uses `bitcast_convert_type` from {x.dtype} to {out.dtype}")
    return entrywise(
        lambda a: graph.node("bitcast", out.dtype, (a,), out.dtype), out.shape, out.dtype, x
    )
