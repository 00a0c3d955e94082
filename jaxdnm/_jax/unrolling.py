"""Spells out a batch's tiny products and sums, so that they fuse on an accelerator.

There a product is a call of cuBLAS and a sum ends a kernel, however few their terms.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxdnm._jax.flattening import substituted
from jaxdnm._jax.transposing import LONG, long_axis

# A sum of up to so many terms is written out.
FEW_TERMS = 4
# Up to so many multiplications for each instance, a library's tiles would be nearly empty.
FEW_PRODUCTS = 4096
# From so many matrices on, the calls cost more than a kernel takes to compile.
STACK = 256
# A single running sum of more terms than this loses too many digits.
LONGEST_SUM = 2**12


def unrolled(jaxpr: Any, batch: int | None = None) -> Any:
    """It must have no effects, and the result can no longer be transformed.

    Given the size of a CPU's `batch`, it takes only short sums that a long axis vectorises.
    """
    return substituted(jaxpr, lambda equation: _in_place_of(equation, batch))


def stacked_product(equation: Any) -> Callable[..., Array] | None:
    """For a long stack of tiny matrices, which a CPU would multiply by one call for each."""
    if equation.primitive.name != "dot_general":
        return None
    (_, paired), kind = equation.params["dimension_numbers"], equation.invars[0].aval
    is_tiny = all(a.aval.size <= FEW_TERMS**3 * _count(kind, paired[0]) for a in equation.invars)
    is_short = _count(kind, equation.params["dimension_numbers"][0][0]) <= FEW_TERMS
    return (
        _in_place_of(equation, None)
        if _count(kind, paired[0]) >= STACK and is_tiny and is_short
        else None
    )


def _in_place_of(equation: Any, batch: int | None) -> Callable[..., Array] | None:
    name, params = equation.primitive.name, equation.params
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name not in ("small_matmul", "reduce_sum", "dot_general"):
        return None
    pays = batch is None or long_axis(kinds[-1].shape, batch) is not None
    if name == "small_matmul" and pays:
        return lambda a, b: _sum(a[..., :, :, None] * b[..., None, :, :], [a.ndim - 1])
    if name == "reduce_sum" and pays and 0 < _count(kinds[0], params["axes"]) <= FEW_TERMS:
        return lambda a: _sum(a, params["axes"])
    if name != "dot_general" or any(k.dtype != kinds[0].dtype or not k.size for k in kinds):
        return None
    summed, paired = params["dimension_numbers"]
    terms = _count(kinds[0], summed[0])
    products = terms * kinds[-1].size // _count(kinds[0], paired[0])
    if kinds[0].dtype.kind not in "fc" or not terms:
        return None
    narrow = min(k.size for k in kinds[:2]) // (terms * _count(kinds[0], paired[0]))
    is_long = batch is not None and LONG <= terms <= LONGEST_SUM
    if is_long and paired[0] and 1 < narrow <= FEW_TERMS:
        return functools.partial(_side_by_side, summed=summed, paired=paired)
    if pays and (terms <= FEW_TERMS or (batch is None and products <= FEW_PRODUCTS)):
        return functools.partial(_product, summed=summed, paired=paired)
    return None


def _count(kind: Any, axes: Sequence[int]) -> int:
    return math.prod(kind.shape[i] for i in axes)


def _sum(a: Array, axes: Sequence[int]) -> Array:
    if _count(a, axes) > FEW_TERMS:
        return lax.reduce_sum(a, tuple(axes))
    for axis in sorted(axes, reverse=True):
        terms = (lax.index_in_dim(a, i, axis, keepdims=False) for i in range(a.shape[axis]))
        a = functools.reduce(lax.add, terms)
    return a


def _product(a: Array, b: Array, summed: Any, paired: Any) -> Array:
    a, b = _aligned(a, b, summed, paired)
    return _sum(a * b, range(a.ndim - len(summed[0]), a.ndim))


def _side_by_side(a: Array, b: Array, summed: Any, paired: Any) -> Array:
    """A long sum for each row of the narrower operand, all in one pass over the wider."""
    a, b = _aligned(a, b, summed, paired)
    shape = np.broadcast_shapes(a.shape, b.shape)[: a.ndim - len(summed[0])]
    narrow, wide = (a, b) if a.size < b.size else (b, a)
    axes = [i for i in range(len(paired[0]), len(shape)) if narrow.shape[i] > 1]
    rows = [narrow]
    for axis in axes:
        rows = [lax.slice_in_dim(r, i, i + 1, axis=axis) for r in rows for i in range(shape[axis])]
    sums = lax.reduce(
        [row * wide for row in rows],
        [np.zeros((), a.dtype)] * len(rows),
        lambda first, second: list(map(lax.add, first, second)),
        range(len(shape), a.ndim),
    )
    return lax.concatenate(sums, axes[0]).reshape(shape)


def _aligned(a: Array, b: Array, summed: Any, paired: Any) -> tuple[Array, Array]:
    """The axes are those that are paired, the others of `a`, the others of `b`, and the summed."""
    free = [
        [i for i in range(x.ndim) if i not in (*s, *p)]
        for x, s, p in zip((a, b), summed, paired, strict=True)
    ]
    a, b = (
        lax.transpose(x, (*p, *f, *s))
        for x, s, p, f in zip((a, b), summed, paired, free, strict=True)
    )
    first = len(paired[0])
    second, third = first + len(free[0]), first + len(free[0]) + len(free[1])
    return lax.expand_dims(a, range(second, third)), lax.expand_dims(b, range(first, second))
