"""Stores the arrays of a batch with their one long axis last, as that of a user's samples.

XLA keeps the order of axes that it is given, and vectorises only along the last. That is often
one of length three, or the directions of a Hessian.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from jaxdnm._jax.flattening import ENTRYWISE, Equations, flattened, inline, renamed, with_parts
from jaxdnm._jax.retyping import bind

# A shorter axis fills too few vectors.
LONG = 20

Order = tuple[int, ...]


def long_axis(shape: Sequence[int], batch: int) -> int | None:
    """That of an array over the `batch`, if it has just one other that is long."""
    if batch not in shape:
        return None
    found = [i for i, size in enumerate(shape) if size >= LONG and i != shape.index(batch)]
    return found[0] if len(found) == 1 else None


def _order(atom: Any, batch: int) -> Order:
    shape = atom.aval.shape
    if (last := long_axis(shape, batch)) is None:
        return tuple(range(len(shape)))
    first = shape.index(batch)
    return first, *(i for i in range(len(shape)) if i not in (first, last)), last


def transposed(jaxpr: Any, batch: int, keeps_ends: bool = True) -> Any:
    """It must have no effects. Unless it `keeps_ends`, its inputs and outputs are reordered too."""
    equations, outputs = flattened(jaxpr)
    placed: Equations = {}
    names: dict[Any, Any] = {}

    def add(function: Callable[..., Sequence[Array]], operands: list[Any]) -> list[Any]:
        traced = jax.make_jaxpr(function)(*(atom.aval for atom in operands))
        return inline(traced.jaxpr, operands, placed)

    def moves(atom: Any) -> bool:
        return _order(atom, batch) != tuple(range(atom.aval.ndim))

    def stored(atom: Any) -> Any:
        shape = tuple(atom.aval.shape[i] for i in _order(atom, batch))
        return Var(atom.aval.update(shape=shape)) if moves(atom) else atom

    def store(atom: Any) -> None:
        if moves(atom):
            (names[atom],) = add(lambda a: [lax.transpose(a, _order(atom, batch))], [atom])

    def restored(atom: Any) -> Any:
        if not moves(atom):
            return renamed([atom], names)[0]
        return add(lambda a: [_viewed(a, _order(atom, batch))], renamed([atom], names))[0]

    for atom in [*jaxpr.constvars, *(jaxpr.invars if keeps_ends else ())]:
        store(atom)
    inputs = jaxpr.invars if keeps_ends else list(map(stored, jaxpr.invars))
    names |= {old: new for old, new in zip(jaxpr.invars, inputs, strict=True) if old is not new}

    for equation in equations:
        name, operands = equation.primitive.name, renamed(equation.invars, names)
        # Under a batched condition, the leading axes of a loop's state must stay those of the test.
        test = equation.params["cond_jaxpr"].out_avals[0].shape if name == "while" else None
        if name == "cond" or test in ((), (batch,)):
            results = list(map(stored, equation.outvars))
            inner = with_parts(equation, lambda part: transposed(part, batch, keeps_ends=False))
            placed[object()] = inner.replace(invars=operands, outvars=results)
        elif name in _RULES and any(map(moves, (*equation.invars, *equation.outvars))):
            results = add(functools.partial(_RULES[name], equation, batch), operands)
        else:
            inner = with_parts(equation, lambda part: transposed(part, batch))
            operands = list(map(restored, equation.invars))
            placed[object()] = inner.replace(invars=operands)
            for atom in equation.outvars:
                store(atom)
            continue
        names.update(zip(equation.outvars, results, strict=True))
    outputs = list(map(restored, outputs)) if keeps_ends else renamed(outputs, names)
    return jaxpr.replace(invars=inputs, eqns=list(placed.values()), outvars=outputs)


def _viewed(array: Array, held: Sequence[int], wanted: Sequence[int] | None = None) -> Array:
    """An array whose axes are in the order `held`, in the order `wanted` or else in their own."""
    return lax.transpose(
        array,
        [held.index(i) for i in sorted(held)]
        if wanted is None
        else [held.index(i) for i in wanted],
    )


def _entrywise(equation: Any, batch: int, *arrays: Array) -> Sequence[Array]:
    wanted = _order(equation.outvars[0], batch)
    pairs = zip(arrays, equation.invars, strict=True)
    operands = [_viewed(a, _order(atom, batch), wanted) if a.ndim else a for a, atom in pairs]
    return bind(equation.primitive, equation.params, operands)


def _reduction(equation: Any, batch: int, *arrays: Array) -> Sequence[Array]:
    held, key = _order(equation.invars[0], batch), "axes" if len(arrays) == 1 else "dimensions"
    axes = equation.params[key]
    params = equation.params | {key: tuple(sorted(map(held.index, axes)))}
    left = np.argsort(np.argsort([i for i in held if i not in axes])).tolist()
    wanted = _order(equation.outvars[0], batch)
    return [_viewed(a, left, wanted) for a in bind(equation.primitive, params, arrays)]


def _product(equation: Any, batch: int, *arrays: Array) -> Sequence[Array]:
    """The operand with the long axis goes second."""
    summed, paired = equation.params["dimension_numbers"]
    held, wanted = [_order(a, batch) for a in equation.invars], _order(equation.outvars[0], batch)
    free = [
        [i for i in h if i not in (*s, *p)] for h, s, p in zip(held, summed, paired, strict=True)
    ]
    count = len(paired[0])
    places = [
        [start + sorted(axes).index(i) for i in axes]
        for axes, start in zip(free, (count, count + len(free[0])), strict=True)
    ]
    sides = (1, 0) if wanted and wanted[-1] in places[0] else (0, 1)
    numbers = tuple(
        tuple(tuple(map(held[side].index, axes[side])) for side in sides)
        for axes in (summed, paired)
    )
    params = equation.params | {"dimension_numbers": numbers}
    (result,) = bind(equation.primitive, params, [arrays[side] for side in sides])
    return [_viewed(result, [*range(count), *places[sides[0]], *places[sides[1]]], wanted)]


_RULES: dict[str, Callable[..., Sequence[Array]]] = {
    **dict.fromkeys(ENTRYWISE, _entrywise),
    **dict.fromkeys(("reduce", "reduce_sum", "reduce_max", "reduce_min"), _reduction),
    "dot_general": _product,
}
