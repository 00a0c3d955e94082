"""Reductions, products, running totals and sorting."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdnm._kernel.arrays import Array, Builder, entrywise
from jaxdnm._kernel.graph import Node, Unsupported
from jaxdnm._kernel.interpreter import RULES, check_pairs, in_jax, rule

COMBINES = {"sum": "add", "prod": "mul"} | {
    name: name for name in ("max", "min", "and", "or", "xor")
}


def _reduction(combine: str, graph: Builder, out: Any, x: Array, *, axes: Any) -> Array:
    return x.reduced(combine, axes)


for _name, _combine in COMBINES.items():
    _register = rule(f"reduce_{_name}", complex="by parts" if _name == "sum" else None)
    _register(functools.partial(_reduction, _combine))


@rule("reduce")
def _reduce(
    graph: Builder, outs: Any, *operands: Array, computation: Any, jaxpr: Any, dimensions: Any
) -> list[Array]:
    """Several of the reductions above, side by side."""
    count, body, results = len(outs), jaxpr.jaxpr, []
    makers = {variable: equation for equation in body.eqns for variable in equation.outvars}
    for k, out in enumerate(outs):
        maker = next((e for v, e in makers.items() if v is body.outvars[k]), None)
        own = {id(body.invars[k]), id(body.invars[count + k])}
        if (
            maker is None
            or maker.primitive.name not in COMBINES.values()
            or set(map(id, maker.invars)) != own
        ):
            raise Unsupported("it uses `reduce` with a function of its own")
        combine = functools.partial(graph.binary, maker.primitive.name)
        total = operands[k].reduced(maker.primitive.name, dimensions)
        results.append(entrywise(combine, out.shape, out.dtype, total, operands[count + k]))
    return results


@rule("dot_general")
def _dot(graph: Builder, out: Any, a: Array, b: Array, *, dimension_numbers: Any) -> Array:
    """The terms have the axes of the result, and then those that are summed."""
    summed, paired = dimension_numbers
    rank, count = len(out.shape), len(paired[0])
    shape, others = (*out.shape, *(a.shape[k] for k in summed[0])), iter(range(count, rank))

    def spread(x: Array, summed: Any, paired: Any) -> Array:
        axes = dict(zip(paired, range(count), strict=True)) | {
            k: rank + i for i, k in enumerate(summed)
        }
        return x.spread(
            shape, [axes[k] if k in axes else next(others) for k in range(len(x.shape))]
        )

    def times(u: Node, v: Node) -> Node:
        return graph.convert(u, out.dtype) * graph.convert(v, out.dtype)

    if out.dtype == bool:
        raise Unsupported("it uses `dot_general` on booleans")
    terms = entrywise(times, shape, out.dtype, *map(spread, (a, b), summed, paired))
    return terms.reduced("add", range(rank, len(shape)))


def _first_best(
    best: Callable[..., jax.Array], x: jax.Array, *, axes: Any, index_dtype: Any
) -> jax.Array:
    """NaN counts as the best."""
    is_best = (x == best(x, axes[0], keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.min(jnp.where(is_best, places, x.shape[axes[0]] - 1), axes[0])


in_jax("argmax", tables=(RULES,))(functools.partial(_first_best, jnp.max))
in_jax("argmin", tables=(RULES,))(functools.partial(_first_best, jnp.min))


def _running(
    join: Callable[..., jax.Array], x: jax.Array, *, axis: int, reverse: bool
) -> jax.Array:
    if x.shape[axis] <= 1:
        return x
    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    totals = lax.scan(lambda total, row: (join(total, row),) * 2, rows[0], rows[1:])[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], totals])[:: -1 if reverse else 1], 0, axis)


for _name, _join in {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}.items():
    in_jax(f"cum{_name}")(functools.partial(_running, _join))
in_jax("cumlogsumexp")(functools.partial(_running, jnp.logaddexp))


@in_jax("sort")
def _sort(*operands: jax.Array, dimension: int, num_keys: int) -> list[jax.Array]:
    """An entry's place is the number of entries that go before it. NaN goes last."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    if not rows[0].size:
        return list(operands)
    check_pairs("sort", rows[0].shape[-1] ** 2)
    order = jnp.arange(rows[0].shape[-1], dtype=np.int32)
    is_before = order < order[:, None]
    for keys in rows[:num_keys][::-1]:
        own, other = keys[..., :, None], keys[..., None, :]
        is_less = (other < own) | ((own != own) & (other == other))
        is_tied = (other == own) | ((own != own) & (other != other))
        is_before = is_less | (is_tied & is_before)
    places = jnp.sum(is_before, -1, dtype=np.int32)
    sources = jnp.sum(
        jnp.where(places[..., None, :] == order[:, None], order, 0), -1, dtype=np.int32
    )
    return [
        jnp.moveaxis(jnp.take_along_axis(x, sources, -1, mode="clip"), -1, dimension) for x in rows
    ]


@in_jax("top_k", tables=(RULES,))
def _top_k(x: jax.Array, *, k: int, axis: int = -1) -> list[jax.Array]:
    """NaN is the largest, and of equal entries the first comes first."""
    axis %= x.ndim
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    values, places = lax.sort((x, -places), axis, num_keys=2)
    return [lax.slice_in_dim(jnp.flip(a, axis), 0, k, axis=axis) for a in (values, -places)]
