"""Follows through a jaxpr which arrays change sign with a vector, and which hold a point.

An optimiser's momentum changes sign with the gradients, and its second moments do not. Reading
that from the jaxpr finds it however late a schedule or an accumulator first uses the array.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal


class Signs(NamedTuple):
    """The masks have a bit for each of the vector spaces that are followed."""

    odd: int = 0  # The array changes sign with the vectors of these spaces.
    point: int = 0  # It is a point of these, so it changes with their origin too.
    reads_size: bool = False  # It depends on the size of a point.


# None stands for an array of zeros, which may yet become a vector or a second moment.
Value = Signs | None

EVEN = frozenset({"abs", "square", "pow", "eq", "ne", "lt", "le", "gt", "ge", "is_finite"})
MULTIPLICATIONS = frozenset({"mul", "div", "dot_general"})
TOTALS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "dot_general"})


def follow(closed: Any, inputs: Sequence[Value]) -> list[Value]:
    """What is known of each result of a jaxpr, from what is known of its inputs."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, Literal):
            return Signs() if np.any(atom.val) else None
        return known.get(atom, Signs())

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def settle(advance: Callable[[list[Value]], list[Value]], state: list[Value]) -> list[Value]:
    """All that a loop's state can come to hold."""
    while (later := list(map(_join, state, advance(state)))) != state:
        state = later
    return state


def _join(a: Value, b: Value) -> Value:
    if a is None or b is None:
        return b if a is None else a
    return Signs(a.odd | b.odd, a.point | b.point, a.reads_size or b.reads_size)


def _apply(equation: Any, operands: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        outcomes = [follow(branch, operands[1:]) for branch in params["branches"]]
        return [functools.reduce(_join, values) for values in zip(*outcomes, strict=True)]
    if name == "while":
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        body, constants = params["body_jaxpr"], operands[first:last]
        return settle(lambda state: follow(body, constants + state), operands[last:])
    if name == "scan":
        return _scan(params, operands)
    if (inner := params.get("jaxpr", params.get("call_jaxpr"))) and name != "reduce":
        return follow(inner, operands)
    return [_of_primitive(equation, operands)] * len(equation.outvars)


def _scan(params: dict[str, Any], operands: list[Value]) -> list[Value]:
    if "ft_in" in params:
        first, count, _ = map(len, params["ft_in"].unpack())
    else:
        first, count = params["num_consts"], params["num_carry"]

    def body(state: list[Value]) -> list[Value]:
        return follow(params["jaxpr"], operands[:first] + state + operands[first + count :])

    state = settle(lambda state: body(state)[:count], operands[first : first + count])
    return state + body(state)[count:]


def _of_primitive(equation: Any, operands: list[Value]) -> Value:
    name = equation.primitive.name
    either = functools.reduce(_join, operands, None) if operands else Signs()
    if either is None:
        return Signs() if name in EVEN or name == "exp" else None
    if name in EVEN or (name == "integer_pow" and equation.params["y"] % 2 == 0):
        return Signs(reads_size=either.reads_size or bool(either.point))
    if name in MULTIPLICATIONS:
        a, b = operands[0], operands[1] or (Signs() if name == "div" else None)
        if a is None or b is None:
            return None
        either = Signs(a.odd ^ b.odd, 0, either.reads_size or bool(a.point & b.point))
    if name in TOTALS and equation.outvars[0].aval.size == 1:
        return Signs(reads_size=either.reads_size)
    if name == "sub":
        # A point less a vector is a point, and the difference of two points is a vector.
        a, b = operands
        return either._replace(point=a.point & ~b.point if a and b else 0)
    return either._replace(point=0) if name in ("neg", "sign") else either
