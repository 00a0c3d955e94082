"""One kernel for several small equations.

On a CPU only a reduction can have several results. Reductions with results of one shape are padded
to one length and made side by side. Any other result is the maximum of a single term.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from jaxdnm._jax.flattening import ELEMENTWISE, Equations, inline, renamed

# For more entries than this, the time to run counts for more than the time to compile.
FEW_ENTRIES = 1024
# Only so few terms are worth padding.
FEW_TERMS = 16
# A running sum of more terms would lose digits that XLA's own keeps.
LONGEST_SUM = 64
# XLA makes four kernels of a long reduction. Folded into so many rows, it shares two with others.
FOLDS, LONGEST_FOLD = 64, 1024

JOINS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.min,
    "reduce_or": lax.max,
}


class Reduction(NamedTuple):
    arrays: list[Any]
    starts: list[Any]
    axes: tuple[int, ...]
    join: Any  # A jaxpr, from two entries of each array to one.


def folded(equation: Any) -> Callable[[Array], Array] | None:
    """A reduction of a long vector, in two stages."""
    name, shape = equation.primitive.name, equation.invars[0].aval.shape if equation.invars else ()
    if name not in JOINS or len(shape) != 1 or not FEW_ENTRIES < sum(shape) <= FOLDS * LONGEST_FOLD:
        return None
    if equation.outvars[0].aval.ndim or equation.outvars[0].aval.dtype.kind not in "bif":
        return None
    if name in ("reduce_and", "reduce_or") and equation.outvars[0].aval.dtype != bool:
        return None
    return _in_two_stages(equation.primitive, tuple(equation.params.items()))


@functools.lru_cache(64)
def _in_two_stages(primitive: Any, params: Any) -> Callable[[Array], Array]:
    def reduce(a: Array) -> Array:
        start = _traced_join(JOINS[primitive.name], a.dtype).invars[1].val
        rows = lax.pad(a, np.asarray(start, a.dtype), [(0, -len(a) % FOLDS, 0)]).reshape(FOLDS, -1)
        return primitive.bind(primitive.bind(rows, **dict(params, axes=(1,))), **dict(params))

    return reduce


def kinds_of(equations: Sequence[Any], batch: int) -> list[Hashable]:
    """Equal for equations that can share a kernel, and None for one that cannot."""
    # A reduction may hold only one type of float.
    dtypes = [v.aval.dtype for e in equations if e.primitive.name in ELEMENTWISE for v in e.outvars]
    usual = max(map(np.dtype, (np.float32, np.float64)), key=dtypes.count)
    return [_kind(equation, batch, (usual, bool, np.int32, np.int64)) for equation in equations]


def _kind(equation: Any, batch: int, dtypes: Sequence[Any]) -> Hashable:
    name = equation.primitive.name
    if not (name in ELEMENTWISE or name in JOINS or name == "reduce"):
        return None
    result = equation.outvars[0].aval
    # `JOINS` has these as a minimum and a maximum, which they are only for booleans.
    if name in ("reduce_and", "reduce_or") and result.dtype != bool:
        return None
    size = result.size if name in ELEMENTWISE else equation.invars[0].aval.size
    most = min(FEW_ENTRIES, LONGEST_SUM * result.size) if name == "reduce_sum" else FEW_ENTRIES
    if name in JOINS and result.shape == (FOLDS,) and equation.params["axes"] == (1,):
        most = FOLDS * LONGEST_FOLD
    if result.shape[:1] == (batch,):
        # A row for each instance would no longer be vectorised.
        most = batch * FEW_TERMS if result.ndim == 1 else 0
    if not 0 < size <= most or any(v.aval.dtype not in dtypes for v in equation.outvars):
        return None
    return result.shape, max(size // result.size, FEW_TERMS)


def add_kernel(members: Sequence[Any], names: dict[Any, Any], equations: Equations) -> None:
    """Add it to `equations`, and the new `names` of its members' results.

    It takes the place of the reductions. The other members must be in `equations` already.
    """
    parts, shape = list(map(_as_reduction, members)), members[0].outvars[0].aval.shape
    # XLA would see through a reduction of one term.
    length = max(2, *(part.arrays[0].aval.size // math.prod(shape) for part in parts))
    rows, joined, steps = [], [], Equations()
    starts = [start for part in parts for start in part.starts]
    left, right = ([Var(start.aval) for start in starts] for _ in range(2))
    for part in parts:
        for array, start in zip(part.arrays, part.starts, strict=True):
            padding = _padding(array.aval, part.axes, length)
            rows += inline(padding, renamed([array, start], names), equations)
        own = slice(len(rows) - len(part.arrays), len(rows))
        joined += inline(part.join, left[own] + right[own], steps)

    like, results = _traced_join(lax.max, np.dtype(bool)), [v for e in members for v in e.outvars]
    closed, fresh = like.params["jaxpr"], [Var(result.aval) for result in results]
    join = closed.jaxpr.replace(invars=left + right, outvars=joined, eqns=list(steps.values()))
    equations[object()] = like.replace(
        invars=rows + renamed(starts, names),
        outvars=fresh,
        params=like.params | {"jaxpr": closed.replace(jaxpr=join), "dimensions": (len(shape),)},
        source_info=members[0].source_info,
    )
    names.update(zip(results, fresh, strict=True))


def _as_reduction(equation: Any) -> Reduction:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == "reduce":
        arrays, starts = equation.invars[:count], equation.invars[count:]
        return Reduction(arrays, starts, tuple(params["dimensions"]), params["jaxpr"].jaxpr)
    arrays, axes = (equation.invars, params["axes"]) if name in JOINS else (equation.outvars, ())
    like = _traced_join(JOINS.get(name, lax.max), arrays[0].aval.dtype)
    return Reduction(arrays, like.invars[1:], tuple(axes), like.params["jaxpr"].jaxpr)


@functools.cache
def _traced_join(join: Any, dtype: np.dtype) -> Any:
    """The equation of a general reduction, which starts from the identity of `join`."""
    if join is lax.add or dtype.kind == "b":
        start: Any = join is lax.min
    else:
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        start = ends[join is lax.min]

    def reduce(a: Array) -> Array:
        return lax.reduce(a, np.asarray(start, dtype), lambda a, b: join(a, b), (0,))

    return jax.make_jaxpr(reduce)(jax.ShapeDtypeStruct((2,), dtype)).eqns[-1]


@functools.lru_cache(1024)
def _padding(array: Any, axes: tuple[int, ...], length: int) -> Any:
    """The jaxpr that puts an array's terms on its last axis, and pads them with a start."""
    kept = [i for i in range(array.ndim) if i not in axes]
    shape, terms = [array.shape[i] for i in kept], math.prod(array.shape[i] for i in axes)

    def pad(a: Array, start: Array) -> Array:
        a = lax.reshape(a, (*shape, terms), (*kept, *axes))
        widths = [(0, 0, 0)] * len(kept) + [(0, length - terms, 0)]
        return a if terms == length else lax.pad(a, start, widths)

    return jax.make_jaxpr(pad)(array, jax.ShapeDtypeStruct((), array.dtype)).jaxpr
