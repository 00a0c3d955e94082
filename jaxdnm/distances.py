"""The matrix of distances between two stacks of points, or within one.

The pairs are cut into runs, each of one point and a few consecutive others, so that the work on
that one point is shared. `batch_map` takes the runs, which bounds the memory and shows progress.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.arrays import is_at_hand, is_readable
from jaxdnm._jax.cache import is_plain, solves
from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm.batch import batch_map
from jaxdnm.estimators.padding import capacity_for, count_of, map_blocks, pad
from jaxdnm.inputs.data import take_stack
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.points import take_point
from jaxdnm.manifolds import HPD, SPD, Euclidean, Manifold, Power, log_euclidean

LONGEST_RUN = 32
# The entries of the points in one chunk of runs. A CPU keeps them in cache.
CPU_NUMBERS, ACCELERATOR_NUMBERS = 2**17, 2**24


@warns_once_of_narrowing
@own_settings
def pairwise_dist(manifold: Manifold, xs: Any, ys: Any = None) -> Array:
    """The matrix whose entry (i, j) is `manifold.dist(xs[i], ys[j])`.

    Its working memory is bounded, also when it is differentiated. A call that takes over three
    seconds shows a progress bar in a terminal or a notebook.

    Args:
        manifold: Any that has `dist`.
        xs: Points, stacked on a leading axis; of a `Product`, in each array.
        ys: Other points. By default `xs`, and then the matrix is symmetric with a zero diagonal.
    """
    given, xs = _take_points("xs", manifold, xs)
    if ys is None:
        return jnp.asarray(_within(given, xs))
    ys = jax.tree.unflatten(
        jax.tree.structure(xs), jax.tree.leaves(_take_points("ys", given, ys)[1])
    )
    if count_of(xs) > count_of(ys):
        return jnp.asarray(_between(given, ys, xs).T)
    return jnp.asarray(_between(given, xs, ys))


def _take_points(name: str, manifold: Any, value: Any) -> tuple[Manifold, Any]:
    """Traced points are not checked, as in `dist`."""
    manifold, points = take_stack(name, manifold, value)
    if not is_traced(points):
        points = take_point(name, Power(manifold, count_of(points)), points).point
    return manifold, points


def _between(manifold: Manifold, xs: Any, ys: Any) -> Any:
    rows, columns = np.arange(count_of(xs)), count_of(ys)
    return _from_each(manifold, xs, ys, np.zeros_like(rows), columns)


def _within(manifold: Manifold, xs: Any) -> Any:
    """Each point meets the half of the others that follow it, around a circle."""
    count = count_of(xs)
    if count == 1:
        return 0 * _between(manifold, xs, xs)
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
    space, xs = _prepared(manifold, xs)
    ys = xs if ys is None else _prepared(manifold, ys)[1]
    entries = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(xs))
    most = CPU_NUMBERS if backend.takes_cpu_path() else ACCELERATOR_NUMBERS
    run = _power_of_two(min(LONGEST_RUN, length, most / entries))
    # For each run: the row, its first point, and how far from that the run begins.
    rows, offsets = np.meshgrid(np.arange(len(firsts)), np.arange(0, length, run), indexing="ij")
    runs = np.stack([rows, firsts[rows], offsets], axis=-1, dtype=np.int32).reshape(-1, 3)
    last = np.int32(length - 1)

    @jax.checkpoint
    def distances(numbers: Array) -> Array:
        row, first, offset = numbers
        others = (first + jnp.minimum(offset + jnp.arange(run, dtype=np.int32), last)) % count
        return jax.vmap(space.dist, (None, 0))(_taken(xs, row), _taken(ys, others))

    chunk = min(_power_of_two(most / entries / run), 4 ** math.ceil(math.log(len(runs), 4)))
    padding = np.broadcast_to(runs[-1], (max(0, chunk * jax.device_count() - len(runs)), 3))
    found = batch_map(distances, np.concatenate([runs, padding]), chunk_size=chunk)
    found = np.asarray(found) if not is_traced(found) and is_readable(found) else found
    return found[: len(runs)].reshape(len(firsts), -1)[:, :length]


def _power_of_two(number: float) -> int:
    """The least that is not below `number`."""
    return 2 ** max(0, math.ceil(math.log2(number)))


def _taken(points: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a).at[index].get(mode="promise_in_bounds"), points)


def _prepared(manifold: Manifold, points: Any) -> tuple[Manifold, Any]:
    """Padded, so that all counts share a few programs; and as logarithms, in that metric."""
    count = None
    if is_plain(points) and all(map(is_at_hand, jax.tree.leaves(points))):
        capacity = capacity_for(points)
        count, points = np.int32(count_of(points)), pad(points, capacity)
    if type(manifold) in (SPD, HPD) and vars(manifold)["metric"] == "log-euclidean":
        logarithms = solves.run("logarithms", _logarithms, None, count, points)
        return Euclidean(*points.shape[1:]), logarithms
    return manifold, points


def _logarithms(_: Any, count: Array | None, points: Array) -> Array:
    return map_blocks(log_euclidean.logarithm, count, points)
