"""`jax.vmap` in chunks, over every device and host."""

import collections
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from jaxdnm import inputs
from jaxdnm.arrays import as_count
from jaxdnm.control import is_traced
from jaxdnm.staging import Staged, stage

# A CPU wants a chunk that stays in cache and has few stragglers; an accelerator, a wide one.
CPU_CHUNK, ACCELERATOR_CHUNK = 256, 16384
# Large instances get smaller chunks, of about this many numbers in and out.
CPU_NUMBERS, ACCELERATOR_NUMBERS = 2**18, 2**24
# Work that ends sooner than this shows no bar unless asked to.
PROGRESS_DELAY_SECONDS = 3.0


def batch_map(
    fn: Callable[[Any], Any],
    xs: Any,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(fn)(xs)`, in bounded memory and on every device.

    After `jax.distributed.initialize`, every process must call this with the same `xs`. Each
    computes a share and gets the whole result. Under `jit` or `grad` the chunks run in one
    compiled loop on one device, with no progress bar.

    Args:
        fn: A function of one instance.
        xs: A pytree of arrays that share a leading axis, of any length.
        chunk_size: Instances at a time on each device. By default 256 on a CPU and 16,384
            on an accelerator, or fewer if they are large.
        progress: Whether to show a bar. By default it appears in a terminal or notebook
            after three seconds.
    """
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    if progress is not None:
        progress = inputs.take_flag("progress", progress)
    leaves, structure, length = inputs.take_batch(xs)
    instance = [jax.ShapeDtypeStruct(leaf.shape[1:], _dtype(leaf)) for leaf in leaves]
    staged, constants = stage(fn, structure.unflatten(instance))
    outputs, output_structure = jax.tree.flatten(staged.output)
    chunk_size = chunk_size or _default_chunk(instance + outputs)

    if is_traced((leaves, constants)) or _is_staging() or length == 0:
        return _map_traced(staged, constants, leaves, length, chunk_size)

    share = math.ceil(length / jax.process_count())
    first = share * jax.process_index()
    results = _map_local(staged, constants, leaves, first, share, chunk_size, progress)
    if jax.process_count() > 1:
        results = multihost_utils.process_allgather(results, tiled=True)
    # Popping frees each host buffer as soon as the device has its copy.
    return jax.tree.unflatten(
        output_structure,
        [_from_bits(jnp.asarray(results.pop(0)[:length]), output) for output in outputs],
    )


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if _is_key(leaf) else jax.dtypes.canonicalize_dtype(leaf.dtype)


def _is_staging() -> bool:
    """Whether `jit` is tracing, though the batch itself may be a constant."""
    return is_traced(jax.lax.add(np.int32(0), np.int32(0)))


def _default_chunk(arrays: list[Any]) -> int:
    on_cpu = jax.default_backend() == "cpu"
    most, numbers = (CPU_CHUNK, CPU_NUMBERS) if on_cpu else (ACCELERATOR_CHUNK, ACCELERATOR_NUMBERS)
    return max(1, min(most, numbers // max(1, sum(array.size for array in arrays))))


def _map_traced(
    staged: Staged, constants: list[Any], leaves: list[Any], length: int, chunk_size: int
) -> Any:
    mapped = jax.vmap(lambda instance: staged(constants, instance))
    if length <= chunk_size:
        return mapped(leaves)
    # Repeating the last instance fills the last chunk, so that `fn` is compiled only once.
    index = jnp.minimum(jnp.arange(math.ceil(length / chunk_size) * chunk_size), length - 1)
    chunks = [jnp.asarray(leaf)[index.reshape(-1, chunk_size)] for leaf in leaves]
    return jax.tree.map(
        lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:length], jax.lax.map(mapped, chunks)
    )


def _map_local(
    staged: Staged,
    constants: list[Any],
    leaves: list[Any],
    first: int,
    count: int,
    chunk_size: int,
    progress: bool | None,
) -> list[np.ndarray]:
    """Instances `first` to `first + count` on this process's devices, gathered on the host."""
    devices = jax.local_devices()
    block = min(chunk_size, math.ceil(count / len(devices))) * len(devices)
    sources = [_on_host(_to_bits(leaf)) for leaf in leaves]
    run = _compile(staged, constants, leaves, sources, block)
    outputs = jax.tree.leaves(staged.output)
    shapes = [jax.eval_shape(_to_bits, out) if _is_key(out) else out for out in outputs]
    results = [np.empty((count, *shape.shape), shape.dtype) for shape in shapes]

    def work(start: int) -> int:
        rows, kept = np.arange(first + start, first + start + block), min(block, count - start)
        inside = rows[-1] < len(sources[0])
        # Repeating the last instance fills the last block, so that one shape is compiled.
        index = slice(rows[0], rows[-1] + 1) if inside else np.minimum(rows, len(sources[0]) - 1)
        pieces = run([source[index] for source in sources])
        for result, piece in zip(results, pieces, strict=True):
            result[start : start + kept] = np.asarray(piece)[:kept]
        return kept

    # XLA runs small kernels on one core, so on a CPU each core takes blocks of its own.
    # Twice as many workers let one copy while another computes.
    workers = 2 * max(1, _cores() // len(devices)) if devices[0].platform == "cpu" else 2
    hidden = True if progress is False or jax.process_index() > 0 else (False if progress else None)
    delay = 0 if progress else PROGRESS_DELAY_SECONDS
    with tqdm(total=count, disable=hidden, delay=delay, unit="instance") as bar:
        for done in _in_parallel(work, range(0, count, block), workers):
            bar.update(done)
    return results


def _compile(
    staged: Staged, constants: list[Any], leaves: list[Any], sources: list[np.ndarray], block: int
) -> Callable[[list[np.ndarray]], list[Any]]:
    """A function of one block of rows. Each device runs its own loop on its own chunk."""
    devices = jax.local_devices()
    mesh, rows, whole = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"), PartitionSpec()
    kinds = [jax.ShapeDtypeStruct(leaf.shape[1:], _dtype(leaf)) for leaf in leaves]

    def chunk(shared: list[Any], bits: list[Any]) -> list[Any]:
        instances = list(map(_from_bits, bits, kinds))
        mapped = jax.vmap(lambda instance: staged(shared, instance))(instances)
        return list(map(_to_bits, jax.tree.leaves(mapped)))

    constants = jax.device_put(constants, NamedSharding(mesh, whole))

    def build() -> Any:
        sharded = jax.shard_map(
            chunk, mesh=mesh, in_specs=(whole, rows), out_specs=rows, check_vma=False
        )
        blocks = [jax.ShapeDtypeStruct((block, *s.shape[1:]), _dtype(s)) for s in sources]
        placements = (NamedSharding(mesh, whole), NamedSharding(mesh, rows))
        return jax.jit(sharded, in_shardings=placements).lower(constants, blocks).compile()

    executable = staged.cached(("batch_map", block, tuple(devices)), build)
    x64 = jnp.result_type(float) == np.float64

    def run(bits: list[np.ndarray]) -> list[Any]:
        # JAX's settings belong to a thread, and the workers must have the caller's.
        with jax.enable_x64(x64):
            return executable(constants, bits)

    return run


def _in_parallel(work: Callable[[int], int], starts: range, workers: int) -> Iterator[int]:
    """A short queue lets an error or an interrupt end the rest of the work."""
    with ThreadPoolExecutor(workers) as pool:
        queue: collections.deque[Future[int]] = collections.deque()
        for start in starts:
            queue.append(pool.submit(work, start))
            if len(queue) > 2 * workers:
                yield queue.popleft().result()
        yield from (future.result() for future in queue)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_host(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_bits(leaf: Any) -> Any:
    """NumPy cannot hold random keys, so they cross the host as their data."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _from_bits(bits: Any, like: Any) -> Any:
    if not _is_key(like):
        return bits
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(bits, impl=found[0])
