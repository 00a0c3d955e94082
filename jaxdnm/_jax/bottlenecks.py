"""Splits a linear map where a sum over many entries is spread over many again.

One such sum, as in `x - mean(x)` or the Hessian of `sum(x) ** 2`, makes a matrix dense. Without
it the matrix may be sparse, and what it adds has a low rank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxdnm._jax.arrays import flat_size, flatten, unflatten
from jaxdnm._jax.flattening import flattened, variables
from jaxdnm._jax.meshes import vary_like
from jaxdnm._jax.references import without_references
from jaxdnm._jax.retyping import bind

FEW, MANY, HIGHEST_RANK = 16, 64, 64
SUMS = frozenset({"dot_general", "reduce_sum", "scatter-add"})
# These put a few numbers into a long array without repeating them.
PLACES = frozenset({"concatenate", "dynamic_update_slice", "pad", "scatter", "scatter-add"})


class Split(NamedTuple):
    """The map is `rest` + `left`ᵀ `right`."""

    rest: Callable[[Array], Array]
    left: Array
    right: Array


def split_at_sums(apply: Callable[[Array], Array], like: Array) -> Split:
    # A custom derivative rule may make references, though the function itself has none left.
    closed = without_references(jax.make_jaxpr(apply)(like))
    jaxpr, (equations, outputs) = closed.jaxpr, flattened(closed.jaxpr)
    spreading, sums = _bottlenecks(equations, jaxpr.invars[0])
    zeros = [vary_like(jnp.zeros(v.aval.shape, v.aval.dtype), v.aval) for v in sums]
    if not 0 < (rank := flat_size(zeros)) <= HIGHEST_RANK:
        left, right = (jnp.zeros((0, a.size), like.dtype) for a in (closed.out_avals[0], like))
        return Split(lambda v: jax.core.eval_jaxpr(jaxpr, closed.consts, v)[0], left, right)

    def run(vector: Array, replaced: dict[Any, Array]) -> tuple[Array, Array]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, vector], strict=True))

        def read(atoms: Any, first: dict[Any, Array]) -> list[Any]:
            return [a.val if isinstance(a, Literal) else first.get(a, known[a]) for a in atoms]

        for i, equation in enumerate(equations):
            operands = read(equation.invars, replaced if i in spreading else {})
            results = bind(equation.primitive, equation.params, operands)
            known.update(zip(equation.outvars, results, strict=True))
        return read(outputs, {})[0], flatten(read(sums, {})).astype(like.dtype)

    def with_sums(vector: Array, values: list[Array]) -> Array:
        return run(vector, dict(zip(sums, values, strict=True)))[0]

    def column(axis: Array) -> Array:
        values = jax.tree.map(lambda a, b: a.astype(b.dtype), unflatten(axis, zeros), zeros)
        return with_sums(jnp.zeros_like(like), values)

    axes = vary_like(jnp.eye(rank, dtype=like.dtype), like)
    (right,) = jax.vmap(jax.linear_transpose(lambda v: run(v, {})[1], like))(axes)
    return Split(lambda v: with_sums(v, zeros), jax.vmap(column)(axes), right)


def _bottlenecks(equations: list[Any], argument: Any) -> tuple[set[int], list[Any]]:
    """The equations that spread a sum, and those sums."""
    summed: set[Any] = set()
    moving, spreading, sums = {argument}, set(), []
    for i, equation in enumerate(equations):
        name, inputs = (
            equation.primitive.name,
            [v for v in variables(equation.invars) if v in moving],
        )
        if not inputs:
            continue
        moving.update(equation.outvars)
        is_short = all(v.aval.size <= FEW for v in equation.outvars)
        is_sum = is_short and name in SUMS and any(v.aval.size >= MANY for v in inputs)
        if is_sum or summed.intersection(inputs):
            summed.update(equation.outvars)
        narrow = [v for v in inputs if v in summed and v.aval.size <= FEW]
        if narrow and not is_short and name not in PLACES:
            spreading.add(i)
            sums += narrow
    return spreading, list(dict.fromkeys(sums))
