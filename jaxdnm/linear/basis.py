"""An orthonormal basis of the tangent space, in which the derivative is a square matrix."""

from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import hermitian_part, matvec
from jaxdnm.manifolds.coordinates import Coordinates, Frame
from jaxdnm.problem.field import images_of


class AnyBasis(Protocol):
    """Takes vectors, and sizes of their entries, from local coordinates to a basis and back."""

    def components(self, s: Array) -> Array: ...

    def vector(self, components: Array) -> Array: ...

    def gather(self, sizes: Array) -> Array: ...

    def spread(self, sizes: Array) -> Array: ...


class Basis:
    """Where no coordinate is redundant it is the identity, and no product with it is compiled."""

    def __init__(self, coordinates: Coordinates, frame: Frame, rows: Array | None = None) -> None:
        self.coordinates, self.frame, size = coordinates, frame, coordinates.size(frame)
        self.is_identity = size == coordinates.dim(frame)
        if self.is_identity:
            rows = vary_like(jnp.eye(size, dtype=real_dtype(frame)), frame)
        self.rows = coordinates.basis(frame) if rows is None else rows

    def components(self, s: Array) -> Array:
        return s if self.is_identity else matvec(self.rows, s)

    def vector(self, components: Array) -> Array:
        return components if self.is_identity else matvec(self.rows.T, components)

    def gather(self, sizes: Array) -> Array:
        """A size for each row, from those of the coordinates. No row spans two that differ."""
        if self.is_identity or self.coordinates.uniform:
            return self._resized(sizes, len(self.rows))
        return matvec(self.rows**2, sizes)

    def spread(self, sizes: Array) -> Array:
        """A size for each coordinate, from those of the rows."""
        if self.coordinates.uniform:
            return self._resized(jnp.max(sizes), self.rows.shape[1])
        if not self.is_identity:
            sizes = jnp.max(jnp.abs(self.rows) * sizes[:, None], axis=0)
        return self.coordinates.pool(self.frame, sizes)

    def pool(self, sizes: Array) -> Array:
        """The manifold's `pool`, for sizes of the rows."""
        return self.gather(self.spread(sizes))

    def matrix(self, apply: Callable[[Array], Array], symmetric: bool) -> Array:
        images = images_of(apply, self.rows).T
        matrix = images if self.is_identity else self.rows @ images
        return hermitian_part(matrix) if symmetric else matrix

    def _resized(self, sizes: Array, count: int) -> Array:
        return jnp.broadcast_to(sizes if sizes.size == count else sizes.ravel()[0], (count,))
