"""Calls, loops and branches."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxdnm._jax.late import Batch, Late, late_call
from jaxdnm._jax.primitives import EXPANSIONS, scan_sizes
from jaxdnm._kernel.arrays import (
    Array,
    Builder,
    Value,
    from_parts,
    pack,
    parts_of,
    unpack,
)
from jaxdnm._kernel.graph import Unsupported
from jaxdnm._kernel.interpreter import constant, in_jax, rule, run
from jaxdnm._kernel.rules.indexing import stack_arrays

# A scan is unrolled if that gives no more equations than this.
UNROLLED_EQUATIONS = 32


@rule(
    "stop_gradient",
    "copy",
    "pvary",
    "reshard",
    "sharding_constraint",
    "name",
    complex="as they are",
)
def _same(graph: Builder, out: Any, *operands: Value, **_: Any) -> Any:
    return list(operands) if isinstance(out, list) else operands[0]


rule("optimization_barrier", "device_put", complex="as they are")(_same)


@rule(
    *("jit", "closed_call", "eval_jaxpr", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
    complex="as they are",
)
def _call(graph: Builder, outs: Any, *operands: Value, **params: Any) -> list[Value]:
    """The other parameters say how to differentiate, batch or place the call."""
    return run(
        graph, next(params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in params), operands
    )


@in_jax("call_hi_primitive")
def _composite(*operands: jax.Array, _prim: Any) -> list[jax.Array]:
    """JAX defines some functions as a primitive that expands to simpler ones."""
    return jax.tree.leaves(_prim.expand(*jax.tree.unflatten(_prim.in_tree, operands)))


def _inner_kernel(*operands: jax.Array, late: Late, sizes: Any, varies: Any) -> list[jax.Array]:
    """A batch that has no platform gets no kernel of its own."""
    if late.is_solve:
        raise Unsupported("it holds another solve")
    return late.function(Batch(sizes, varies), list(operands))


EXPANSIONS[late_call] = _inner_kernel


@rule("empty", "empty2", complex="as they are")
def _empty(graph: Builder, out: Any, **_: Any) -> Value:
    return _zeros(graph, out)


@rule("custom_linear_solve", complex="as they are")
def _linear_solve(
    graph: Builder, outs: Any, *operands: Value, const_lengths: Any, jaxprs: Any
) -> list[Value]:
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return run(graph, jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])


@rule("platform_index")
def _platform_index(graph: Builder, out: Any, *, platforms: Any) -> Array:
    for k, names in enumerate(platforms):
        if names is None or graph.platform_name in names:
            return graph.scalar(graph.constant(k, out.dtype))
    raise Unsupported(f"it has no branch for {graph.platform_name}")


@rule("busy_lanes")
def _busy_lanes(graph: Builder, out: Any, anchor: Array) -> Array:
    return graph.scalar(graph.pinned("busy", graph.constant(0, out.dtype), graph.region))


@rule("cond", complex="as they are")
def _cond(
    graph: Builder,
    outs: Any,
    which: Array,
    *operands: Value,
    branches: Any,
    branches_platforms: Any = None,
) -> list[Value]:
    """Each branch is a region that replaces the results, unless it only passes operands on."""
    index = graph.clamp(which.item(), 0, len(branches) - 1)
    if index.value is not None:
        return run(graph, branches[int(index.value)], operands)
    idle = next((branch for branch in branches if not branch.jaxpr.eqns), None)
    results = [_zeros(graph, out) for out in outs] if idle is None else run(graph, idle, operands)
    for k, branch in enumerate(branches):
        if branch is not idle:
            test = index.equals(k)
            graph.open("if", pack(results)).test = test
            results = unpack(results, graph.close(pack(run(graph, branch, operands))))
    return results


def _zeros(graph: Builder, kind: Any) -> Value:
    zero = constant(graph, 0, kind.update(shape=()))
    return from_parts([part.spread(kind.shape, ()) for part in parts_of(zero)])


@rule("while", complex="as they are")
def _while(
    graph: Builder,
    outs: Any,
    *operands: Value,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> list[Value]:
    count = cond_nconsts + body_nconsts
    start = operands[count:]
    region = graph.open("while", pack(start))
    state = unpack(start, region.states)
    (test,) = run(graph, cond_jaxpr, [*operands[:cond_nconsts], *state])
    assert isinstance(test, Array)
    following = run(graph, body_jaxpr, [*operands[cond_nconsts:count], *state])
    if test.shape:
        # The loop was mapped by `vmap`. It runs while any row does, and finished rows stay.
        following = [_where_rows(test, *pair) for pair in zip(following, state, strict=True)]
    region.test = test.reduced("or", range(len(test.shape))).item()
    return unpack(start, graph.close(pack(following)))


def _where_rows(test: Array, new: Value, old: Value) -> Value:
    graph, mask = test.graph, test.spread(new.shape, range(len(test.shape)))

    def choose(a: Array, b: Array) -> Array:
        return graph.build(a.shape, a.dtype, lambda i: graph.select(mask.at(i), a.at(i), b.at(i)))

    return from_parts(list(map(choose, parts_of(new), parts_of(old))))


@rule("scan", complex="as they are")
def _scan(
    graph: Builder,
    outs: Any,
    *operands: Value,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: Any,
    **params: Any,
) -> list[Value]:
    fixed, carried = scan_sizes(params)
    constants, start, rows = (
        operands[:fixed],
        operands[fixed : fixed + carried],
        operands[fixed + carried :],
    )

    def advance(k: Any, state: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        results = run(graph, jaxpr, [*constants, *state, *(_row(x, k) for x in rows)])
        return results[:carried], results[carried:]

    if length == 0:
        return [*start, *(_zeros(graph, out) for out in outs[carried:])]
    if (
        unroll is True
        or not 0 < unroll < length
        or length * len(jaxpr.jaxpr.eqns) <= UNROLLED_EQUATIONS
    ):
        state, outputs = list(start), {}
        for k in range(length)[:: -1 if reverse else 1]:
            state, outputs[k] = advance(k, state)
        columns = zip(*(outputs[k] for k in range(length)), strict=True)
        return [*state, *(_stacked(graph, column) for column in columns)]

    region = graph.open("for", pack(start))
    region.length, region.counter = length, graph.pinned("counter", graph.constant(0), region)
    row = length - 1 - region.counter if reverse else region.counter
    following, results = advance(row, unpack(start, region.states))
    stored = [part for result in results for part in parts_of(result) if part.entries.size]
    region.outputs = [(length * math.prod(part.shape), part.table()) for part in stored]
    region.reverse = reverse
    final = graph.close(pack(following))
    tables = iter(final[len(region.states) :])

    def stack(part: Array) -> Array:
        shape = (length, *part.shape)
        if not part.entries.size:
            return graph.from_entries(shape, part.dtype, [])
        return graph.from_table(shape, next(tables))

    return [*unpack(start, final), *(from_parts(list(map(stack, parts_of(r)))) for r in results)]


def _row(x: Value, k: Any) -> Value:
    def row(part: Array) -> Array:
        return part.graph.build(part.shape[1:], part.dtype, lambda i: part.at((k, *i)))

    return from_parts(list(map(row, parts_of(x))))


def _stacked(graph: Builder, rows: Sequence[Value]) -> Value:
    def stack(*parts: Array) -> Array:
        out = jax.ShapeDtypeStruct((len(parts), *parts[0].shape), parts[0].dtype)
        return stack_arrays(graph, out, *parts, axis=0)

    return from_parts(list(map(stack, *map(parts_of, rows))))
