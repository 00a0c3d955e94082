"""The compiled program for one block of `batch_map`, on all the devices of this process."""

import os
import re
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdnm._jax import backend
from jaxdnm._jax.cache import FOR_TINY_KERNELS, OPTIONS, SMALL_PROGRAM_NUMBERS, solves
from jaxdnm._jax.control import own_settings
from jaxdnm.batch import chunks
from jaxdnm.batch.instance import Instance

# LAPACK's SVD, where its first result has three axes or more.
_BATCHED_SVD = re.compile(r"= \(\w+\[\d+,\d+,\d.*gesdd")


class ChunkProgram(NamedTuple):
    """A block holds one chunk for each device."""

    executable: Any  # What `Instance` gives, from the shared values and a block with its flags.
    width: int  # Of a block.
    workers: int
    x64: bool


def placement(*spec: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), ("rows",)), PartitionSpec(*spec))


@own_settings
def compiled(
    function: Instance,
    values: list[Any],
    kinds: list[Any],
    most: int,
    may_shrink: bool,
) -> ChunkProgram:
    devices, x64 = jax.local_devices(), jax.dtypes.canonicalize_dtype(float) == np.float64

    def prepare() -> ChunkProgram:
        bits = [bits_type(kind) for kind in kinds]
        row = bits, jax.ShapeDtypeStruct((), bool)

        def rows(count: int, tree: Any) -> Any:
            return jax.tree.map(lambda t: jax.ShapeDtypeStruct((count, *t.shape), t.dtype), tree)

        def one(shared: list[Any], bits: list[Any], is_real: Any) -> Any:
            return function(shared, list(map(from_bits, bits, kinds)), is_real)

        def map_chunk(shared: list[Any], chunk: Any) -> Any:
            return jax.tree.map(to_bits, jax.vmap(one, (None, 0, 0))(shared, *chunk))

        whole, split = placement(), placement("rows")
        is_tiny = sum(t.size for t in (*values, *kinds)) <= SMALL_PROGRAM_NUMBERS

        def compile_for(chunk: int) -> Any:
            specs: dict[str, Any] = {
                "in_specs": (whole.spec, split.spec),
                "out_specs": split.spec,
            }
            sharded = jax.shard_map(map_chunk, mesh=whole.mesh, **specs, check_vma=False)
            jitted = jax.jit(
                sharded if len(devices) > 1 else map_chunk, in_shardings=(whole, split)
            )
            block = rows(chunk * len(devices), row)
            return jitted.lower(values, block).compile(FOR_TINY_KERNELS if is_tiny else OPTIONS)

        chunk, executable = (
            chunks.fit_in_memory(compile_for, most) if may_shrink else (most, compile_for(most))
        )
        width, workers = chunk * len(devices), _count_workers(executable, devices)
        return ChunkProgram(executable, width, workers, x64)

    key = "batch_map", function.key, most, may_shrink, tuple(devices), x64
    return solves.get(key, prepare)


def _count_workers(executable: Any, devices: list[Any]) -> int:
    """XLA runs small kernels on one core, so on a CPU each core takes blocks of its own.

    Twice as many workers let one copy while another computes.
    """
    if not backend.runs_on_cpu():
        return 2
    # There a batched SVD holds one thread of XLA's pool while it waits for another.
    if jax.__version_info__ < (0, 10) and _BATCHED_SVD.search(executable.as_text()):
        return max(1, (_cores() - 1) // len(devices))
    return 2 * max(1, _cores() // len(devices))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_bits(leaf: Any) -> Any:
    """NumPy cannot hold random keys, so they cross the host as their data."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def from_bits(bits: Any, like: Any) -> Any:
    if not _is_key(like):
        return bits
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(bits, impl=found[0])


def bits_type(kind: Any) -> Any:
    return jax.eval_shape(to_bits, kind) if _is_key(kind) else kind
