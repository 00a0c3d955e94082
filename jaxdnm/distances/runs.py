"""Distances on any manifold, by its own `dist`.

The pairs are cut into runs, each of one point and a few consecutive others, so that the work on
that one point is shared. `batch_map` takes the runs, which bounds the memory and shows progress.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.arrays import is_at_hand, is_readable, real_dtype
from jaxdnm._jax.cache import checks, is_plain
from jaxdnm._jax.control import is_traced
from jaxdnm._jax.meshes import explicit_mesh
from jaxdnm.batch import batch_map
from jaxdnm.estimators.padding import capacity_for, count_of, pad
from jaxdnm.inputs.points import manifold_key
from jaxdnm.manifolds import Manifold

LONGEST_RUN = 32
# The entries of the points in one chunk of runs. A CPU keeps them in cache.
CPU_RUN_NUMBERS, ACCELERATOR_RUN_NUMBERS = 2**17, 2**24


def between(manifold: Manifold, xs: Any, ys: Any) -> Any:
    if count_of(xs) > count_of(ys):
        return between(manifold, ys, xs).T
    return _from_each(manifold, xs, ys, np.zeros(count_of(xs), np.int32), count_of(ys))


def within(manifold: Manifold, xs: Any) -> Any:
    """Each point meets the half of the others that follow it, around a circle."""
    count = count_of(xs)
    if count == 1:
        return np.zeros((1, 1), real_dtype(xs))
    following = _from_each(manifold, xs, None, np.arange(count) + 1, count // 2)
    xp = following.__array_namespace__()
    # Rows of one more entry, cut up again, move row i to the right by i places.
    padded = xp.pad(following, ((0, 0), (1, 2 * count - count // 2)))
    shifted = padded.ravel()[: 2 * count * count].reshape(count, 2, count)
    half = shifted[:, 0] + shifted[:, 1]
    # With an even count, opposite points have met twice.
    return xp.maximum(half, half.T)


def _from_each(manifold: Manifold, xs: Any, ys: Any, firsts: np.ndarray, length: int) -> Any:
    """Row i holds the distances from xs[i] to `length` of the ys, from number firsts[i] on."""
    count = np.int32(count_of(xs if ys is None else ys))
    xs = _padded(xs)
    ys = xs if ys is None else _padded(ys)
    entries = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(xs))
    most = CPU_RUN_NUMBERS if backend.takes_cpu_path() else ACCELERATOR_RUN_NUMBERS
    # Short runs waste little at the end of a row.
    run = _power_of_two(min(LONGEST_RUN, length, max(4, length / 16), most / entries))
    # For each run: the row, its first point, and how far from that the run begins.
    rows, offsets = np.meshgrid(np.arange(len(firsts)), np.arange(0, length, run), indexing="ij")
    runs = np.stack([rows, firsts[rows], offsets], axis=-1, dtype=np.int32).reshape(-1, 3)
    key = "distances", manifold_key(manifold, real_dtype(xs)), run
    measure = checks.get(key, lambda: _measure_of_run(manifold, run))
    distances = functools.partial(measure, xs, ys, count, np.int32(length))

    chunk = min(_power_of_two(most / entries / run), 4 ** math.ceil(math.log(len(runs), 4)))
    padding = np.broadcast_to(runs[-1], (max(0, chunk * jax.device_count() - len(runs)), 3))
    found = batch_map(distances, np.concatenate([runs, padding]), chunk_size=chunk)
    found = np.asarray(found) if not is_traced(found) and is_readable(found) else found
    return found[: len(runs)].reshape(len(firsts), -1)[:, :length]


def _measure_of_run(manifold: Manifold, run: int) -> Callable[..., Array]:
    """`batch_map` traces its function on every call, which `jit` makes quick."""

    @jax.jit
    def measure(xs: Any, ys: Any, count: Array, length: Array, numbers: Array) -> Array:
        row, first, offset = numbers
        others = (first + jnp.minimum(offset + jnp.arange(run, dtype=np.int32), length - 1)) % count

        @jax.checkpoint
        def distances(xs: Any, ys: Any) -> Array:
            return jax.vmap(manifold.dist, (None, 0))(_taken(xs, row), _taken(ys, others))

        return distances(xs, ys)

    return measure


def _power_of_two(number: float) -> int:
    """The least that is not below `number`."""
    return 2 ** max(0, math.ceil(math.log2(number)))


def _taken(points: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), points)


def _padded(points: Any) -> Any:
    """So that all counts share a few programs. Every device needs all the points."""
    if (mesh := explicit_mesh(points)) is not None:
        return jax.sharding.reshard(points, jax.NamedSharding(mesh, jax.P()))
    can_pad = is_plain(points) and all(map(is_at_hand, jax.tree.leaves(points)))
    return pad(points, capacity_for(points)) if can_pad else points
