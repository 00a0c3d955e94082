"""Where `batch_map` keeps its input and its results between blocks: where the input already is."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.cache import checks
from jaxdnm.batch import hosts
from jaxdnm.batch.program import placement, to_bits

# Some instances of a share, by their numbers. A slice needs no copy.
Rows = slice | np.ndarray


class OnHost:
    """A CPU's arrays are there in any case."""

    def __init__(self, leaves: list[Any], share: range, kinds: list[Any]) -> None:
        self.sources = [hosts.whole(to_bits(leaf))[share.start : share.stop] for leaf in leaves]
        self.results: list[Any] = [np.empty((len(share), *t.shape), t.dtype) for t in kinds]

    def take(self, rows: Rows) -> list[Any]:
        return [source[rows] for source in self.sources]

    def put(self, rows: Rows, count: int, pieces: list[Array]) -> None:
        """Only the first `count` of the block are real."""
        rows = slice(rows.start, rows.start + count) if isinstance(rows, slice) else rows[:count]
        for result, piece in zip(self.results, pieces, strict=True):
            result[rows] = np.asarray(piece)[:count]


class OnDevice:
    """The results are gathered on one device."""

    def __init__(self, leaves: list[Any], share: range, kinds: list[Any]) -> None:
        self.sources, self.length = list(map(to_bits, leaves)), len(share)
        self.device = jax.local_devices()[0]
        self.results = [
            jnp.empty((len(share), *t.shape), t.dtype, device=self.device) for t in kinds
        ]
        # Devices that talk to each other must be given their work in one order.
        self.lock = threading.Lock()
        key = "scatter", *map(jax.typeof, self.results)
        self.scatter = checks.get(key, lambda: jax.jit(lambda *a: _scatter(*a), donate_argnums=0))

    def take(self, rows: Rows) -> list[Any]:
        def gathered(source: Array) -> Array:
            return jax.device_put(
                checks.run("gather", _gather, None, source, _listed(rows)), placement("rows")
            )

        with self.lock:
            return [gathered(a) if isinstance(a, Array) else a[rows] for a in self.sources]

    def put(self, rows: Rows, count: int, pieces: list[Array]) -> None:
        rows = _listed(rows)
        rows = np.where(np.arange(len(rows)) < count, rows, self.length)
        with self.lock:
            self.results = self.scatter(self.results, rows, jax.device_put(pieces, self.device))


Store = OnHost | OnDevice


def store_for(leaves: list[Any], share: range, kinds: list[Any], is_short: bool) -> Store:
    """`kinds` are those of one instance's results.

    An accelerator pads a batch itself if that `is_short` of a chunk, so no padding is copied.
    """
    if backend.takes_cpu_path() or jax.process_count() > 1:
        return OnHost(leaves, share, kinds)
    if is_short:
        leaves = [a if isinstance(a, Array) else jax.device_put(a) for a in leaves]
    has_device = any(isinstance(a, Array) for a in leaves)
    return (OnDevice if has_device else OnHost)(leaves, share, kinds)


def home_of(leaves: list[Any]) -> Any:
    """The placement for results: that of the batch's axis, if the user has chosen one."""
    for leaf in leaves:
        if isinstance(leaf, Array) and leaf.committed and jax.process_count() == 1:
            given = leaf.sharding
            return (
                given.update(spec=given.spec[:1]) if isinstance(given, jax.NamedSharding) else given
            )
    return None


def _listed(rows: Rows) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def _gather(_: Callable[[], None], source: Array, rows: Array) -> Array:
    return source[rows]


def _scatter(results: list[Array], rows: Array, pieces: list[Array]) -> list[Array]:
    return [a.at[rows].set(piece, mode="drop") for a, piece in zip(results, pieces, strict=True)]
