"""A linear map whose transpose is given, for maps that JAX cannot transpose itself.

As a solve it does the work of `lax.custom_linear_solve`, which under `shard_map` cannot mix
arrays that the devices share with arrays that they do not.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, mlir

from jaxdnm._jax import primitives
from jaxdnm._jax.control import own_settings

Operator = Callable[[Array], Array]
# Called as `apply(fixed, vector)`, and linear in the vector.
Apply = Callable[[Any, Array], Array]

# The operands are the arrays that the map depends on, and last the vector. The parameters are
# the map and its transpose, their inverses if it is a solve, and the type of the result.
_map = Primitive("linear_map")


def linear_map(apply: Apply, transposed: Apply, fixed: Any, vector: Array) -> Array:
    """`apply(fixed, vector)`. `transposed` is traced only if it is needed."""
    leaves, structure = jax.tree.flatten(fixed)

    def on_leaves(function: Apply) -> Callable[..., Array]:
        return own_settings(lambda *a: function(jax.tree.unflatten(structure, a[:-1]), a[-1]))

    kind = jax.make_jaxpr(lambda *a: apply(*a))(fixed, vector).out_avals[0]
    maps = on_leaves(apply), on_leaves(transposed)
    return _map.bind(*leaves, vector, maps=maps, inverses=(), kind=kind)


def linear_solve(
    operator: Operator, b: Array, solve: Operator, transposed: Operator | None
) -> Array:
    """`solve(b)`, differentiated as the inverse of `operator`, symmetric unless `transposed`."""
    fixed: list[Any] = []

    def opened(function: Operator) -> Callable[..., Array]:
        closed, start = jax.make_jaxpr(lambda v: function(v))(b), len(fixed)
        fixed.extend(closed.consts)
        # The constants may be tracers, which a parameter must not keep.
        jaxpr, stop = closed.jaxpr.replace(constvars=closed.jaxpr.constvars), len(fixed)
        return own_settings(lambda *a: jax.core.eval_jaxpr(jaxpr, a[start:stop], a[-1])[0])

    forward, backward = opened(operator), opened(solve)
    maps, inverses = (backward, backward), (forward, forward)
    if transposed is not None:

        def adjoint(*a: Array) -> Array:
            return jax.linear_transpose(lambda v: forward(*a[:-1], v), a[-1])(a[-1])[0]

        maps, inverses = (backward, opened(transposed)), (forward, adjoint)
    return _map.bind(*fixed, b, maps=maps, inverses=inverses, kind=jax.typeof(b))


def _evaluate(*operands: Array, maps: Any, inverses: Any, kind: Any) -> Array:
    return maps[0](*operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Array, Array]:
    result, (*fixed, vector) = _map.bind(*primals, **params), primals
    moving = {i: t for i, t in enumerate(tangents[:-1]) if not isinstance(t, ad.Zero)}

    def change_of(function: Callable[..., Array], argument: Array) -> Array:
        def at(moved: dict[int, Array]) -> Array:
            return function(*(moved.get(i, array) for i, array in enumerate(fixed)), argument)

        return jax.jvp(at, ({i: fixed[i] for i in moving},), (moving,))[1]

    pushes = [] if isinstance(tangents[-1], ad.Zero) else [tangents[-1]]
    changes = []
    if moving and params["inverses"]:
        pushes.append(-change_of(params["inverses"][0], result))
    elif moving:
        changes.append(change_of(params["maps"][0], vector))
    if pushes:
        changes.append(_map.bind(*fixed, sum(pushes[1:], pushes[0]), **params))
    return result, sum(changes[1:], changes[0]) if changes else jnp.zeros_like(result)


def _transpose(cotangent: Any, *operands: Any, maps: Any, inverses: Any, kind: Any) -> list[Any]:
    *fixed, vector = operands
    swapped = {"maps": maps[::-1], "inverses": inverses[::-1], "kind": vector.aval}
    return [None] * len(fixed) + [_map.bind(*fixed, ad.instantiate_zeros(cotangent), **swapped)]


def _batch(batch: Any, operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
    vector = primitives.batch_in_front(batch, operands[-1], axes[-1])
    maps, inverses = (
        tuple(jax.vmap(function, (*axes[:-1], 0)) for function in params[name])
        for name in ("maps", "inverses")
    )
    kind = unmapped_aval(batch.size, 0, params["kind"], batch.explicit_mesh_axis)
    return _map.bind(*operands[:-1], vector, maps=maps, inverses=inverses, kind=kind), 0


_map.def_impl(_evaluate)
_map.def_abstract_eval(lambda *types, maps, inverses, kind: kind)
mlir.register_lowering(_map, mlir.lower_fun(_evaluate, multiple_results=False))
primitives.EXPANSIONS[_map] = _evaluate
primitives.define_derivatives(_map, _jvp, _transpose)
primitives.define_batching(_map, _batch)
