"""Many copies of one manifold."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.linalg.basic import norm
from jaxdnm.manifolds.base import Manifold, is_built_in, nearest_on
from jaxdnm.manifolds.coordinates import BLOCK, Coordinates, Frame, Partition, Point, Tangent


@dataclasses.dataclass(frozen=True, repr=False)
class Power(Manifold):
    """k points of one manifold, stacked on a leading axis, in the sum of their metrics."""

    manifold: Manifold
    k: int

    def __post_init__(self) -> None:
        if not isinstance(self.manifold, Manifold):
            raise TypeError(f"manifold must be a Manifold, not {self.manifold!r}.")
        self._check_sizes(k=1)

    @property
    def dim(self) -> int:
        return self.k * self.manifold.dim

    @property
    def _is_quotient(self) -> bool:  # type: ignore[override]
        return self.manifold._is_quotient

    def inner(self, x: Point, u: Tangent, v: Tangent) -> Array:
        return jnp.sum(_each(self.manifold.inner, x, u, v))

    def project(self, x: Point, v: Tangent) -> Tangent:
        return _each(self.manifold.project, x, v)

    def exp(self, x: Point, v: Tangent) -> Point:
        return _each(self.manifold.exp, x, v)

    def retract(self, x: Point, v: Tangent) -> Point:
        return _each(self.manifold.retract, x, v)

    def log(self, x: Point, y: Point) -> Tangent:
        return _each(self.manifold.log, x, y)

    def squared_dist(self, x: Point, y: Point) -> Array:
        return jnp.sum(_each(self.manifold.squared_dist, x, y))

    def transport(self, x: Point, y: Point, v: Tangent) -> Tangent:
        return _each(self.manifold.transport, x, y, v)

    def random_point(self, key: Array) -> Point:
        return _each(self.manifold.random_point, jax.random.split(key, self.k))

    def contains(self, x: Point) -> Array:
        if any(jnp.shape(leaf)[:1] != (self.k,) for leaf in jax.tree.leaves(x)):
            return jnp.asarray(False)
        return jnp.all(_each(self.manifold.contains, x))

    def _nearest(self, x: Any) -> Any:
        return nearest_on(self.manifold, x)

    def _plainly_contains(self, x: Any) -> bool:
        return is_built_in(type(self.manifold)) and self.manifold._plainly_contains(x)

    def _coordinates(self) -> Coordinates:
        return _PowerCoordinates(self)

    def _gauge_slopes(self, x: Point, differential: Tangent) -> Array:
        return _each(self.manifold._gauge_slopes, x, differential).reshape(-1, 2)

    def _regauged(self, x: Point) -> Point:
        return _each(self.manifold._regauged, x)

    def _nudged(self, x: Point) -> Point:
        return _each(self.manifold._nudged, x)

    def _slots(self) -> Any:
        return jax.tree.map(
            lambda slot: dataclasses.replace(slot, shape=(self.k, *slot.shape)),
            self.manifold._slots(),
        )

    def _laid_out_as(self, x: Any) -> Manifold:
        member = self.manifold._laid_out_as(x)
        return self if member is self.manifold else Power(member, self.k)

    def _complaint(self, name: str, x: Point) -> str:
        index = int(jnp.argmin(_each(self.manifold.contains, x)))
        return self.manifold._complaint(f"{name}[{index}]", _member(x, index))


def _each(method: Any, *stacked: Any, **shared: Any) -> Any:
    return jax.vmap(lambda *arguments: method(*arguments, **shared))(*stacked)


def _member(stacked: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


class _PowerCoordinates(Coordinates):
    """Frames are stacked, and coordinates are concatenated."""

    def __init__(self, manifold: Power) -> None:
        super().__init__(manifold)
        self.part, self.k = manifold.manifold._coordinates(), manifold.k
        self.preconditioned, self.euclidean = self.part.preconditioned, self.part.euclidean
        self.uniform, self.overfits = False, self.part.overfits

    def rows(self, s: Array) -> Array:
        return s.reshape(self.k, -1)

    def frame(self, x: Point) -> Frame:
        return _each(self.part.frame, x)

    def point(self, frame: Frame) -> Point:
        return _each(self.part.point, frame)

    def to_local(self, frame: Frame, v: Tangent) -> Array:
        return _each(self.part.to_local, frame, v).ravel()

    def from_local(self, frame: Frame, s: Array) -> Tangent:
        return _each(self.part.from_local, frame, self.rows(s))

    def velocity(self, frame: Frame, s: Array) -> Frame:
        return _each(self.part.velocity, frame, self.rows(s))

    def tangent_part(self, frame: Frame, s: Array) -> Array:
        return _each(self.part.tangent_part, frame, self.rows(s)).ravel()

    def flat(self, frame: Frame) -> np.ndarray:
        mask = self.part.flat(_member(frame, 0))
        return np.tile(mask, self.k) if mask.ndim else mask

    def unbounded_part(self, frame: Frame, s: Array) -> Array:
        return _each(self.part.unbounded_part, frame, self.rows(s)).ravel()

    def size(self, frame: Frame) -> int:
        return self.k * self.part.size(_member(frame, 0))

    def dim(self, frame: Frame) -> int:
        return self.k * self.part.dim(_member(frame, 0))

    def basis(self, frame: Frame) -> Array:
        blocks = _each(self.part.basis, frame)
        spread = jnp.eye(self.k, dtype=blocks.dtype)[:, None, :, None] * blocks[:, :, None, :]
        return spread.reshape(self.dim(frame), self.size(frame))

    def partition(self, frame: Frame) -> Partition:
        blocks, groups = self.part.partition(_member(frame, 0))
        blocks = blocks.sum(keepdims=True) if blocks.sum() <= BLOCK else blocks
        return Partition(np.tile(blocks, self.k), np.tile(groups, self.k))

    def block_basis(self, frame: Frame) -> Any:
        return _each(self.part.block_basis, frame)

    def change_basis(self, frame: Frame, rows: Any, s: Array, back: bool) -> Array:
        return _each(self.part.change_basis, frame, rows, self.rows(s), back=back).ravel()

    def walk(self, frame: Frame, s: Array, geodesic: bool) -> Frame:
        return _each(self.part.walk, frame, self.rows(s), geodesic=geodesic)

    def carry(self, origin: Frame, target: Frame, s: Array, parallel: bool) -> Array:
        return _each(self.part.carry, origin, target, self.rows(s), parallel=parallel).ravel()

    def transport(self, origin: Frame, target: Frame, s: Array) -> Array:
        return _each(self.part.transport, origin, target, self.rows(s)).ravel()

    def rounding_error(self, frame: Frame) -> Array:
        return jnp.max(_each(self.part.rounding_error, frame))

    def clearances(self, start: Frame, frame: Frame) -> dict[str, Array]:
        return jax.tree.map(jnp.min, _each(self.part.clearances, start, frame))

    def overreach(self, frame: Frame, s: Array) -> Array:
        return jnp.max(_each(self.part.overreach, frame, self.rows(s)))

    def magnitudes(self, frame: Frame) -> Array:
        return _each(self.part.magnitudes, frame).ravel()

    def room(self, frame: Frame) -> Array:
        return jnp.min(_each(self.part.room, frame))

    def position(self, frame: Frame) -> Array:
        return _each(self.part.position, frame).ravel()

    def radius(self, frame: Frame) -> Array:
        return norm(_each(self.part.radius, frame))

    def factors(self) -> Any:
        """A power of a product is the product of the powers."""
        return jax.tree.map(lambda f: Power(f.manifold, self.k)._coordinates(), self.part.factors())

    def factor_frames(self, frame: Frame) -> list[Frame]:
        return self.part.factor_frames(frame)

    def separate(self, frame: Frame, s: Array) -> list[Array]:
        return [piece.ravel() for piece in _each(self.part.separate, frame, self.rows(s))]

    def combine(self, pieces: Sequence[Array]) -> Array:
        return _each(self.part.combine, list(map(self.rows, pieces))).ravel()

    def with_entries(self, frame: Frame, x: Point) -> Frame:
        return _each(self.part.with_entries, frame, x)

    def pool(self, frame: Frame, sizes: Array) -> Array:
        return _each(self.part.pool, frame, self.rows(sizes)).ravel()

    def probes(self, frame: Frame) -> list[Array]:
        """All copies are probed at once, so the cost does not grow with their number."""
        return [probe.ravel() for probe in _each(self.part.probes, frame)]

    def spectrum(self, frame: Frame, responses: Sequence[Array], typical: Array) -> Any:
        return _each(self.part.spectrum, frame, list(map(self.rows, responses)), typical=typical)

    def precondition(self, frame: Frame, spectrum: Any, s: Array) -> Array:
        return _each(self.part.precondition, frame, spectrum, self.rows(s)).ravel()
