"""Sharing a batch between processes, which may have unequal numbers of devices."""

import collections
import itertools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def shares(length: int) -> list[range]:
    """For each process, its instances: contiguous, and in proportion to its devices."""
    counts = collections.Counter(device.process_index for device in jax.devices())
    totals = itertools.accumulate((counts[i] for i in range(jax.process_count())), initial=0)
    edges = [-(-length * total // jax.device_count()) for total in totals]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def join(results: list[np.ndarray], shares: list[range]) -> list[np.ndarray]:
    """Every process's results, in order, on every process."""
    if len(shares) == 1:
        return results
    # One device stands for each process, since JAX's own gather needs equal numbers of them.
    speakers = [jax.local_devices(process_index=i)[0] for i in range(len(shares))]
    split = NamedSharding(Mesh(np.array(speakers), ("hosts",)), PartitionSpec("hosts"))

    def gather(result: np.ndarray) -> np.ndarray:
        padded = np.zeros((1, max(map(len, shares)), *result.shape[1:]), result.dtype)
        padded[0, : len(result)] = result
        own = jax.device_put(padded, speakers[jax.process_index()])
        shape = (len(shares), *padded.shape[1:])
        pieces = whole(jax.make_array_from_single_device_arrays(shape, split, [own]))
        return np.concatenate([p[: len(s)] for p, s in zip(pieces, shares, strict=True)])

    return list(map(gather, results))


def whole(array: Any) -> np.ndarray:
    """All of an array, in this process's memory."""
    if not getattr(array, "is_fully_addressable", True):
        everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())
        array = jax.jit(lambda a: a, out_shardings=everywhere)(array).addressable_data(0)
    return np.asarray(array)
