"""Hyperbolic space, as the upper sheet of a hyperboloid."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import own_settings
from jaxdnm.linalg.basic import dot, safe_sqrt
from jaxdnm.manifolds import nearest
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

    def norm(self, x: Array, v: Array) -> Array:
        return safe_sqrt(_squared_length(x, v))

    def project(self, x: Array, v: Array) -> Array:
        return v + _minkowski(x, v) * x

    def exp(self, x: Array, v: Array) -> Array:
        cosh, sinhc = cosine_and_sinc(_squared_length(x, v), curvature=-1)
        return _lift((cosh * x + sinhc * v)[1:])

    def retract(self, x: Array, v: Array) -> Array:
        """The geodesic's point at distance arsinh ‖v‖, which needs no exponential."""
        return _lift((jnp.sqrt(1 + _squared_length(x, v)) * x + v)[1:])

    def log(self, x: Array, y: Array) -> Array:
        excess, stretch = _separation(x, y)
        return stretch * (y - x - excess * x)

    def squared_dist(self, x: Array, y: Array) -> Array:
        excess, stretch = _separation(x, y)
        return (stretch * excess) * (stretch * (excess + 2))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return _boost(y, _wigner_rotation(x, y, _unboost(x, v)))

    def random_point(self, key: Array) -> Array:
        return _lift(jax.random.normal(key, (self.dim,)) / math.sqrt(self.dim))

    def contains(self, x: Array) -> Array:
        if jnp.shape(x) != (self.n,):
            return jnp.asarray(False)
        time = _lift(as_inexact(x)[1:])[0]
        return jnp.abs(x[0] / time - 1) <= rounding_allowance(time)

    def _nearest(self, x: Any) -> Any:
        """The space part is kept, since the distances are computed from it."""
        xp, given, space = nearest.namespace(x), x[..., :1], x[..., 1:]
        time = xp.sqrt(1 + (space * space).sum(axis=-1, keepdims=True))
        return nearest.if_rounded(
            x, abs(given / time - 1), lambda: xp.concat([time, space], axis=-1)
        )

    def _coordinates(self) -> Coordinates:
        return _BoostCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n,))

    def _complaint(self, name: str, x: Array) -> str:
        time = float(_lift(x[1:])[0])
        return (
            f"{name} is not on {self!r}: its first entry must be √(1 + |the rest|²) = "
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
    is_far_out = sizes[0] > 1
    outer = is_far_out & (along > 1)
    first, second = (jnp.sqrt(jnp.where(outer, size, 1)) for size in sizes)
    sinh = dot(chord, a + b) / (second * x[0] + first * y[0])
    across = _perpendicular_part(as_inexact(jnp.where(is_far_out, a, 1)), as_inexact(b))
    # |a||b| − a·b = |a|²|b⊥|² / (|a||b| + a·b).
    angular = dot(across, across) / (second / first + jnp.where(outer, along, 1) / first**2)
    polar = sinh**2 / (1 + jnp.sqrt(1 + sinh**2)) + angular
    # Rounding has spoilt the difference of the times, but the space parts determine it.
    time, direct = dot(chord, a + b) / (x[0] + y[0]), -_minkowski(x, y) - 1
    plain = jnp.where(direct < 1, (dot(chord, chord) - time**2) / 2, direct)
    excess = jnp.where(outer, polar, plain)
    near = excess < 2 * SERIES_RADIUS
    far = jnp.where(near, 1, excess)
    sinh = jnp.sqrt(far) * jnp.sqrt(far + 2)
    stretch = jnp.where(near, angle_over_sine_near_zero(-excess / 2), jnp.arcsinh(sinh) / sinh)
    return excess, stretch


@jax.custom_jvp
def _perpendicular_part(a: Array, b: Array) -> Array:
    """The part of b that is perpendicular to a, accurate however small it is beside b.

    For any t, b − t a has the same perpendicular part. So t = a·b / a·a may be inexact, as
    quotients are on a GPU. The difference is formed from exact products, which a fused multiply
    and add leaves unchanged, and two projections remove what is left of it along a.
    """
    dual = a / dot(a, a)
    (t, t_low), (high, low) = _halves(dot(dual, b)), _halves(a)
    rest = (((b - t * high) - t * low) - t_low * high) - t_low * low
    for _ in range(2):
        rest -= dot(dual, rest) * a
    return rest


@_perpendicular_part.defjvp
@own_settings
def _perpendicular_part_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """b⊥ = b − t a, with t = a·b / a·a. Its derivative needs no exact products."""
    (a, b), (da, db) = primals, tangents
    across, dual = _perpendicular_part(a, b), a / dot(a, a)
    change = db - dot(dual, b) * da
    return across, change - (dot(a, change) + dot(across, da)) * dual


def _halves(a: Array) -> tuple[Array, Array]:
    """Two terms that sum to `a`, each with half the digits, so that their products are exact."""
    kind = jnp.finfo(a.dtype)
    high = lax.reduce_precision(a, kind.nexp, (kind.nmant - 1) // 2)
    return high, a - high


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


def _unboost(x: Array, v: Array) -> Array:
    """The inverse of `_boost`, for a tangent `v`. It loses a factor x₀ to rounding, not x₀²."""
    return v[1:] - v[0] / (1 + x[0]) * x[1:]


def _squared_length(x: Array, v: Array) -> Array:
    s = _unboost(x, v)
    return dot(s, s)


def _wigner_rotation(x: Array, y: Array, s: Array) -> Array:
    """Parallel transport from the boosted axes at `x` to those at `y`.

    With p and q the two points in the Poincaré ball, it is a rotation in their plane by θ, where
    tan(θ/2) = |p ∧ q| / (1 − p·q). So it keeps the length of `s` however far out they are.
    """
    p, q = x[1:] / (1 + x[0]), y[1:] / (1 + y[0])
    chord = q - p
    cosine = 1 / (1 + x[0]) + 1 / (1 + y[0]) + dot(chord, chord) / 2  # 1 − p·q.
    # p ∧ q = p ∧ across, and far out `across` is nearly perpendicular to p.
    across = (chord - dot(p, chord) * p) / cosine
    squared_tangent = dot(p, p) * dot(across, across) - dot(p, across) ** 2

    def wedge(v: Array) -> Array:
        return p * dot(across, v) - across * dot(p, v)

    return s + 2 * wedge(wedge(s) + s) / (1 + squared_tangent)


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

    def transport(self, origin: _BoostFrame, target: _BoostFrame, s: Array) -> Array:
        return _wigner_rotation(origin.anchor, target.anchor, s)

    def overreach(self, frame: _BoostFrame, s: Array) -> Array:
        return jnp.sqrt(dot(s, s)) / REACH
