"""`batch_map`, and its form as one compiled loop."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdnm._jax.arrays import as_count
from jaxdnm._jax.cache import solves
from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm._jax.meshes import explicit_mesh, is_staging, placed_by_compiler
from jaxdnm._jax.primitives import type_of_row
from jaxdnm._jax.traced import Traced, trace
from jaxdnm.batch import chunks, hosts
from jaxdnm.batch.devices import map_locally
from jaxdnm.batch.program import from_bits
from jaxdnm.batch.storage import home_of
from jaxdnm.inputs.data import take_batch
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import take_flag


@warns_once_of_narrowing
def batch_map(
    fn: Callable[[Any], Any],
    xs: Any,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(fn)(xs)`, in bounded memory and on every device.

    After `jax.distributed.initialize`, every process must call this with the same `xs`. Each
    computes a share and gets the whole result. Under `jit`, `grad` or a mesh the chunks run in
    one compiled loop, with no progress bar.

    Args:
        fn: A function of one instance.
        xs: A pytree of arrays that share a leading axis, of any length.
        chunk_size: Instances at a time on each device. By default it depends on the device
            and on the memory that they need.
        progress: Whether to show a bar. By default it appears in a terminal or notebook
            after three seconds.
    """
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    if progress is not None:
        progress = take_flag("progress", progress)
    leaves, structure, length = take_batch(xs)
    in_one_loop = length == 0 or is_staging() or _needs_one_loop(leaves)
    kinds = [_instance(leaf, length, in_one_loop) for leaf in leaves]
    function, values = trace(fn, structure.unflatten(kinds))

    if in_one_loop or _needs_one_loop(values) or explicit_mesh(values) is not None:
        chunk_size = chunk_size or chunks.for_one_loop(function, values, kinds, length)
        if is_staging():
            return placed_by_compiler(_map_in_one_loop)(
                lambda: (function, chunk_size), values, leaves
            )
        key = function.key, chunk_size
        return solves.run(key, _map_in_one_loop, (function, chunk_size), values, leaves)

    shares = hosts.shares(length)
    results = map_locally(function, values, leaves, kinds, shares, chunk_size, progress)
    results = hosts.join(results, shares)
    outputs, output_structure = jax.tree.flatten(function.output)
    home = home_of(leaves)
    # Popping frees each host buffer as soon as the device has its copy.
    placed = (from_bits(jax.device_put(results.pop(0), home), output) for output in outputs)
    return jax.tree.unflatten(output_structure, list(placed))


def _needs_one_loop(arrays: list[Any]) -> bool:
    return is_traced(arrays) or not jax.sharding.get_abstract_mesh().empty


def _instance(leaf: Any, length: int, keep_mesh: bool) -> Any:
    kind = jax.typeof(leaf)
    if not keep_mesh:
        return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)
    return type_of_row(kind, length)


@own_settings
def _map_in_one_loop(
    latest: Callable[[], tuple[Traced, int]], values: list[Any], leaves: list[Any]
) -> Any:
    function, chunk_size = latest()
    mesh, length = jax.sharding.get_abstract_mesh(), len(leaves[0])
    devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    block = devices * min(chunk_size, math.ceil(length / devices))

    def map_block(rows: list[Any]) -> Any:
        if devices > 1 and length > 0:
            rows = jax.lax.with_sharding_constraint(rows, jax.P(mesh.auto_axes))
        return jax.vmap(lambda instance: function(values, instance))(rows)

    if block == length:
        return map_block(leaves)
    # Repeating the last instance fills the last block, so that `fn` is compiled only once.
    index = jnp.minimum(jnp.arange(math.ceil(length / block) * block), length - 1)
    results = jax.lax.map(map_block, [jnp.asarray(a)[index.reshape(-1, block)] for a in leaves])
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:length], results)
