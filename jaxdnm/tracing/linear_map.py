"""A linear map whose transpose is given, for maps that JAX cannot transpose itself."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdnm.control import own_settings

# Called as `apply(fixed, vector)`, and linear in the vector.
Apply = Callable[[Any, Array], Array]

# The operands are the arrays that the map depends on, and last the vector.
_map = Primitive("linear_map")


def linear_map(apply: Apply, transposed: Apply, fixed: Any, vector: Array) -> Array:
    """`apply(fixed, vector)`. `transposed` is traced only if it is needed."""
    leaves, structure = jax.tree.flatten(fixed)

    def on_leaves(function: Apply) -> Callable[..., Array]:
        return own_settings(lambda *a: function(structure.unflatten(a[:-1]), a[-1]))

    return _map.bind(*leaves, vector, maps=(on_leaves(apply), on_leaves(transposed)))


def _evaluate(*operands: Array, maps: Any) -> Array:
    return maps[0](*operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], maps: Any) -> tuple[Array, Array]:
    result, (*fixed, vector) = _map.bind(*primals, maps=maps), primals
    change = jnp.zeros_like(result)
    if not isinstance(tangents[-1], ad.Zero):
        change = _map.bind(*fixed, tangents[-1], maps=maps)
    if moving := {i: t for i, t in enumerate(tangents[:-1]) if not isinstance(t, ad.Zero)}:

        def at(moved: dict[int, Array]) -> Array:
            return maps[0](*(moved.get(i, array) for i, array in enumerate(fixed)), vector)

        change += jax.jvp(at, ({i: fixed[i] for i in moving},), (moving,))[1]
    return result, change


def _transpose(cotangent: Any, *operands: Any, maps: Any) -> list[Array | None]:
    result = _map.bind(*operands[:-1], ad.instantiate_zeros(cotangent), maps=maps[::-1])
    return [None] * (len(operands) - 1) + [result]


def _batch(batch: Any, operands: Sequence[Array], axes: Sequence[Any], maps: Any) -> Any:
    if all(axis is None for axis in axes):
        return _map.bind(*operands, maps=maps), None
    vector = batching.bdim_at_front(operands[-1], axes[-1], batch.size, batch.explicit_mesh_axis)
    mapped = tuple(jax.vmap(function, (*axes[:-1], 0)) for function in maps)
    return _map.bind(*operands[:-1], vector, maps=mapped), 0


_map.def_impl(_evaluate)
_map.def_abstract_eval(lambda *types, maps: jax.make_jaxpr(maps[0])(*types).out_avals[0])
mlir.register_lowering(_map, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
batching.fancy_primitive_batchers[_map] = _batch
