"""What a function does with one of its arguments, as far as its jaxpr shows."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxdnm._jax.bottlenecks import FEW, MANY
from jaxdnm._jax.flattening import flattened, variables

# Each entry of their results may read all of the operand.
MIXING = frozenset({"cumlogsumexp", "cumprod", "cumsum", "fft", "scan", "sort", "while"})
# No sparse function holds more numbers than this for each unknown.
MOST_FOR_EACH = 256


def indexes_by(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether an array is read or written at places that depend on `argument`."""
    for equation, moving in _dependent(function, argument):
        name = equation.primitive.name
        is_indexed = name == "gather" or name.startswith("scatter")
        if is_indexed and equation.invars[1] in moving:
            return True
    return False


def looks_sparse(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether nothing mixes many entries of `argument` into many results."""
    most = MOST_FOR_EACH * sum(leaf.size for leaf in jax.tree.leaves(argument))
    for equation, _ in _dependent(function, argument):
        name, size = equation.primitive.name, max(v.aval.size for v in equation.outvars)
        shape, terms = equation.invars[0].aval.shape, 1
        if name == "dot_general":
            terms = math.prod(shape[i] for i in equation.params["dimension_numbers"][0][0])
        elif name.startswith("reduce"):
            terms = math.prod(shape) // max(size, 1)
        if name in MIXING or size > most or (terms > MANY and size > FEW):
            return False
    return True


def _dependent(function: Callable[[Any], Any], argument: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Each equation that depends on `argument`, with those of its operands that do."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    moving = set(jaxpr.invars)
    for equation in flattened(jaxpr)[0]:
        if operands := [v for v in variables(equation.invars) if v in moving]:
            moving.update(equation.outvars)
            yield equation, operands
