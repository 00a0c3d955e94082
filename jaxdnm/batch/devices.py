"""A process's share of a batch, block by block on its cores and devices.

The first program cannot diagnose a solve. One that can is compiled only if some instances need it,
and solves those again.
"""

import collections
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxdnm._jax.traced import Traced
from jaxdnm.batch import chunks, hosts
from jaxdnm.batch.instance import Instance
from jaxdnm.batch.program import ChunkProgram, bits_type, compiled, placement
from jaxdnm.batch.storage import Store, store_for

# Work that ends sooner than this shows no bar unless asked to.
PROGRESS_DELAY_SECONDS = 3.0


def map_locally(
    function: Traced,
    values: list[Any],
    leaves: list[Any],
    kinds: list[Any],
    shares: list[range],
    chunk_size: int | None,
    progress: bool | None,
) -> list[Any]:
    """The results for this process's share."""
    share = shares[jax.process_index()]
    values = [v if getattr(v, "is_fully_addressable", True) else hosts.whole(v) for v in values]
    values = jax.device_put(values, placement())
    length = math.ceil(len(share) / jax.local_device_count())
    most = (
        min(chunk_size, length) if chunk_size else chunks.preferred(function, values, kinds, length)
    )
    outputs = list(map(bits_type, jax.tree.leaves(function.output)))
    store = store_for(leaves, share, outputs, is_short=length < most)

    hidden = True if progress is False or jax.process_index() > 0 else (False if progress else None)
    delay = 0 if progress else PROGRESS_DELAY_SECONDS
    with tqdm(total=len(share), disable=hidden, delay=delay, unit="instance") as bar:
        left = np.arange(len(share))
        for diagnoses in (False, True):
            if len(left):
                instance = Instance(function, diagnoses)
                program = compiled(instance, values, kinds, most, chunk_size is None)
                left = _advance(program, values, store, left, bar.update)
    return store.results


def _advance(
    program: ChunkProgram,
    values: list[Any],
    store: Store,
    left: np.ndarray,
    count_done: Callable[[int], Any],
) -> np.ndarray:
    """Run the rows that are `left`, and store their results. Gives those that need a diagnosis."""
    block, total, places = program.width, len(left), np.arange(program.width)

    def work(start: int) -> tuple[int, np.ndarray]:
        kept = min(block, total - start)
        # Repeating the last instance fills the last block, so that one shape is compiled.
        rows = left[np.minimum(start + places, total - 1)]
        is_run = rows[-1] - rows[0] == len(rows) - 1 and start + len(rows) <= total
        chosen = slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows
        # JAX's settings belong to a thread, and the workers must have the caller's.
        with jax.enable_x64(program.x64):
            pieces, is_doubtful = program.executable(values, (store.take(chosen), places < kept))
            store.put(chosen, kept, pieces)
        doubtful = rows[:kept][np.asarray(is_doubtful)[:kept]]
        return kept - len(doubtful), doubtful

    parts = []
    for done, part in _in_parallel(work, range(0, total, block), program.workers):
        count_done(done)
        parts.append(part)
    return np.concatenate(parts)


def _in_parallel(work: Callable[[int], Any], starts: range, workers: int) -> Iterator[Any]:
    """A short queue lets an error or an interrupt end the rest of the work."""
    pool, queue = ThreadPoolExecutor(workers), collections.deque[Future[Any]]()
    try:
        for start in starts:
            queue.append(pool.submit(work, start))
            if len(queue) > 2 * workers:
                yield queue.popleft().result()
        yield from (future.result() for future in queue)
    finally:
        pool.shutdown(cancel_futures=True)
