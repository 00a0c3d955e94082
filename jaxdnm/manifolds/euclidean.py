"""Flat space."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import as_count, flat_size, flatten, real_dtype, unflatten
from jaxdnm.manifolds.base import Manifold, Slot
from jaxdnm.manifolds.coordinates import BLOCK, Coordinates, Partition
from jaxdnm.manifolds.product import Product


@dataclass(frozen=True, init=False, repr=False)
class Euclidean(Manifold):
    """Arrays of the given shape, with the Frobenius metric. `Euclidean()` is the scalars.

    A complex start makes the solve complex.
    """

    shape: tuple[int, ...]

    def __init__(self, *shape: int) -> None:
        sizes = tuple(as_count("Each size of Euclidean's shape", size) for size in shape)
        object.__setattr__(self, "shape", sizes)

    @staticmethod
    def like(x0: Any) -> Manifold:
        """The flat space of a pytree of arrays, such as a dict or an Equinox layer."""

        def space(path: Any, leaf: Any) -> Euclidean:
            if not hasattr(leaf, "shape") and not isinstance(leaf, int | float | complex):
                raise TypeError(
                    f"x0{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, not an array. "
                    "Pass the arrays alone: for an Equinox module, split it by eqx.partition, "
                    "and call eqx.combine in fun."
                )
            return Euclidean(*getattr(leaf, "shape", ()))

        spaces = jax.tree.map_with_path(space, x0)
        return spaces if isinstance(spaces, Euclidean) else Product(spaces)

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def project(self, x: Array, v: Array) -> Array:
        return jnp.asarray(v)

    def exp(self, x: Array, v: Array) -> Array:
        return jnp.add(x, v)

    def log(self, x: Array, y: Array) -> Array:
        return jnp.subtract(y, x)

    def random_point(self, key: Array) -> Array:
        return jax.random.normal(key, self.shape)

    def contains(self, x: Array) -> Array:
        return jnp.all(jnp.isfinite(x)) & (jnp.shape(x) == self.shape)

    def _plainly_contains(self, x: np.ndarray) -> bool:
        return bool(np.all(np.isfinite(x)))

    def _coordinates(self) -> Coordinates:
        return _FlatCoordinates(self)

    def _slots(self) -> Slot:
        return Slot(self.shape, "either")


class _FlatCoordinates(Coordinates):
    euclidean, uniform = True, False

    def to_local(self, frame: Array, v: Array) -> Array:
        return flatten(v)

    def from_local(self, frame: Array, s: Array) -> Array:
        return unflatten(s, frame)

    def dim(self, frame: Array) -> int:
        return flat_size(frame)

    def partition(self, frame: Array) -> Partition:
        """A block is as many of the last axes as fit into one."""
        sizes = (math.prod(frame.shape[i:]) for i in range(frame.ndim + 1))
        block, dim = next(size for size in sizes if size <= BLOCK), self.dim(frame)
        return Partition(np.full(dim // block, block), np.ones(dim, int))

    def overreach(self, frame: Array, s: Array) -> Array:
        """Flat space has no length of its own, and a linear problem takes one step."""
        return jnp.zeros((), s.dtype)

    def rounding_error(self, frame: Array) -> Array:
        """Flat space has no edge, and the derivative shows what its rounding does."""
        return jnp.zeros((), real_dtype(frame))

    def position(self, frame: Array) -> Array:
        return flatten(frame)

    def with_entries(self, frame: Array, x: Array) -> Array:
        return x

    def pool(self, frame: Array, sizes: Array) -> Array:
        return sizes

    def magnitudes(self, frame: Array) -> Array:
        sizes = jnp.abs(frame).ravel()
        return jnp.tile(sizes, 2) if jnp.iscomplexobj(frame) else sizes
