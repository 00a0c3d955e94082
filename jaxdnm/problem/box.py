"""Bounds on the Euclidean entries of a point, as seen in local coordinates."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.manifolds.coordinates import Coordinates, Frame, Point


@dataclass(frozen=True)
class Box:
    """`lower` and `upper` are shaped like the point, and are infinite on curved factors."""

    coordinates: Coordinates
    lower: Point
    upper: Point

    def clip(self, x: Point) -> Point:
        return jax.tree.map(_clip, x, self.lower, self.upper)

    def clip_frame(self, frame: Frame) -> Frame:
        return self.coordinates.with_entries(frame, self.clip(self.coordinates.point(frame)))

    def gaps(self, frame: Frame) -> tuple[Array, Array]:
        """For each coordinate, the steps that lead to its lower and to its upper bound."""

        like, here = self.coordinates.point(frame), self.coordinates.position(frame)

        def position(bound: Point) -> Array:
            entries = jax.tree.map(_filled, like, bound)
            return self.coordinates.position(self.coordinates.with_entries(frame, entries))

        # Only the coordinates of Euclidean factors follow the entries that they are given.
        is_entry = jnp.isinf(position(jax.tree.map(lambda _: jnp.inf, like)))
        return (
            jnp.where(is_entry, position(self.lower) - here, -jnp.inf),
            jnp.where(is_entry, position(self.upper) - here, jnp.inf),
        )

    def free(self, frame: Frame, gradient: Array) -> Array:
        """The coordinates that the gradient does not press against a bound."""
        down, up = self.gaps(frame)
        is_pressed = ((down == 0) & (gradient > 0)) | ((up == 0) & (gradient < 0))
        return ~is_pressed & (down < up)

    def room(self, frame: Frame, step: Array) -> Array:
        """For each coordinate, the share of `step` after which it meets a bound."""
        return jnp.where(step == 0, jnp.inf, jnp.where(step < 0, *self.gaps(frame)) / step)

    def changes_a_gap(self, frame: Frame, step: Array, share: float) -> Array:
        """Whether `step` changes the gap to some bound by more than this share, and leaves one."""
        ahead, behind = self.room(frame, step), self.room(frame, -step)
        return jnp.any((behind * share < 1) | ((ahead > 1) & (ahead * share < 1)))


def _clip(entries: Array, lower: Array, upper: Array) -> Array:
    return entries if jnp.iscomplexobj(entries) else jnp.clip(entries, lower, upper)


def _filled(like: Array, bound: Array) -> Array:
    """Both parts of a complex entry get its bound, which is infinite."""
    parts = jnp.full(like.shape, bound, like.real.dtype)
    return jax.lax.complex(parts, parts) if jnp.iscomplexobj(like) else parts
