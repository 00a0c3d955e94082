"""Hyperbolic space, as the upper sheet of a hyperboloid."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import dot
from jaxdnm.manifolds.angles import SERIES_RADIUS, angle_over_sine_near_zero, cosine_and_sinc
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import Coordinates

# Entries grow exponentially with distance, so a first trial multiplies them by e⁴ at most.
REACH = 4.0


@dataclass(frozen=True, repr=False)
class Hyperbolic(Manifold):
    """Vectors of n entries, time first, with x₀ = √(1 + x₁² + …), in the Minkowski metric."""

    n: int

    def __post_init__(self) -> None:
        self._check_sizes(n=2)

    @property
    def dim(self) -> int:
        return self.n - 1

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return _minkowski(u, v)

    def project(self, x: Array, v: Array) -> Array:
        return v + _minkowski(x, v) * x

    def exp(self, x: Array, v: Array) -> Array:
        cosh, sinhc = cosine_and_sinc(_minkowski(v, v), curvature=-1)
        return _lift((cosh * x + sinhc * v)[1:])

    def retract(self, x: Array, v: Array) -> Array:
        """The geodesic's point at distance arsinh ‖v‖, which needs no exponential."""
        return _lift((jnp.sqrt(1 + _minkowski(v, v)) * x + v)[1:])

    def log(self, x: Array, y: Array) -> Array:
        excess, stretch = _separation(x, y)
        return stretch * (y - x - excess * x)

    def squared_dist(self, x: Array, y: Array) -> Array:
        excess, stretch = _separation(x, y)
        return (stretch * excess) * (stretch * (excess + 2))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return v + _minkowski(y, v) / (1 - _minkowski(x, y)) * (x + y)

    def random_point(self, key: Array) -> Array:
        return _lift(jax.random.normal(key, (self.dim,)) / math.sqrt(self.dim))

    def contains(self, x: Array) -> Array:
        if jnp.shape(x) != (self.n,):
            return jnp.asarray(False)
        time = _lift(as_inexact(x)[1:])[0]
        return jnp.abs(x[0] / time - 1) <= rounding_allowance(time)

    def _coordinates(self) -> Coordinates:
        return _BoostCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n,))

    def _complaint(self, name: str, x: Array) -> str:
        time = float(_lift(x[1:])[0])
        return (
            f"{name} is not on {self!r}: its first entry must be sqrt(1 + |the rest|²) = "
            f"{time:.9g}, and is off by {abs(float(x[0]) - time):.3g}."
        )


def _minkowski(u: Array, v: Array) -> Array:
    return dot(u[1:], v[1:]) - u[0] * v[0]


def _lift(space: Array) -> Array:
    return jnp.concatenate([jnp.sqrt(1 + dot(space, space))[None], space])


def _separation(x: Array, y: Array) -> tuple[Array, Array]:
    """cosh d − 1 and d / sinh d, for the distance d."""
    # The Minkowski product cancels far from the origin. In polar form, with radii r and r′,
    # cosh d − 1 = 2 sinh²((r − r′)/2) + |a||b| − a·b for the space parts a and b, and neither does.
    a, b = x[1:], y[1:]
    chord, along = b - a, dot(a, b)
    sizes = dot(a, a), dot(b, b)
    outer = along > 1
    first, second = (jnp.sqrt(jnp.where(outer, size, 1)) for size in sizes)
    sinh = dot(chord, a + b) / (second * x[0] + first * y[0])
    turn = (chord - a * (dot(chord, a + b) / (first + second) / first)) / second
    polar = sinh**2 / (1 + jnp.sqrt(1 + sinh**2)) + first * second * dot(turn, turn) / 2
    # Rounding has spoilt the difference of the times, but the space parts determine it.
    time, direct = dot(chord, a + b) / (x[0] + y[0]), -_minkowski(x, y) - 1
    plain = jnp.where(direct < 1, (dot(chord, chord) - time**2) / 2, direct)
    excess = jnp.where(outer, polar, plain)
    near = excess < 2 * SERIES_RADIUS
    far = jnp.where(near, 1, excess)
    sinh = jnp.sqrt(far) * jnp.sqrt(far + 2)
    stretch = jnp.where(near, angle_over_sine_near_zero(-excess / 2), jnp.arcsinh(sinh) / sinh)
    return excess, stretch


class _BoostFrame(NamedTuple):
    """The axes that a Lorentz boost carries from the origin to `anchor`.

    They are not parallel, so motion is recorded in `offset`, to first order, instead of in
    `anchor`. The offset is zero except in derivatives.
    """

    anchor: Array
    offset: Array


def _boost(x: Array, s: Array) -> Array:
    time = dot(x[1:], s)
    return jnp.concatenate([time[None], s + time / (1 + x[0]) * x[1:]])


class _BoostCoordinates(Coordinates):
    def frame(self, x: Array) -> _BoostFrame:
        return _BoostFrame(x, jnp.zeros_like(x[1:]))

    def point(self, frame: _BoostFrame) -> Array:
        return frame.anchor + _boost(*frame)

    def size(self, frame: _BoostFrame) -> int:
        return frame.offset.size

    def from_local(self, frame: _BoostFrame, s: Array) -> Array:
        return _boost(frame.anchor, s) + dot(frame.offset, s) * frame.anchor

    def to_local(self, frame: _BoostFrame, v: Array) -> Array:
        x = frame.anchor
        unboosted = v[1:] + (dot(x[1:], v[1:]) / (1 + x[0]) - v[0]) * x[1:]
        return unboosted + _minkowski(x, v) * frame.offset

    def velocity(self, frame: _BoostFrame, s: Array) -> _BoostFrame:
        return _BoostFrame(jnp.zeros(frame.anchor.shape, s.dtype), s)

    def walk(self, frame: _BoostFrame, s: Array, geodesic: bool) -> _BoostFrame:
        # Always the geodesic: the retraction saves nothing here, and covers less ground.
        cosh, sinhc = cosine_and_sinc(dot(s, s), curvature=-1)
        return self.frame(_lift((cosh * frame.anchor + sinhc * _boost(frame.anchor, s))[1:]))

    def overreach(self, frame: _BoostFrame, s: Array) -> Array:
        return jnp.sqrt(dot(s, s)) / REACH
