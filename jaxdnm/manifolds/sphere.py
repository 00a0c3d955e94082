"""The unit sphere, real or complex."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import dot, epsilon, nonzero, norm, safe_sqrt
from jaxdnm.manifolds import nearest
from jaxdnm.manifolds.angles import SERIES_RADIUS, angle_over_sine_near_zero, cosine_and_sinc
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance


@dataclass(frozen=True, repr=False)
class Sphere(Manifold):
    """Real unit vectors with n entries."""

    n: int

    _is_compact = True

    def __post_init__(self) -> None:
        self._check_sizes(n=1 if self._field == "complex" else 2)

    @property
    def dim(self) -> int:
        return self.n * (2 if self._field == "complex" else 1) - 1

    def project(self, x: Array, v: Array) -> Array:
        return v - dot(x, v) * x

    def exp(self, x: Array, v: Array) -> Array:
        cosine, sinc = cosine_and_sinc(dot(v, v), curvature=1)
        return _normalise(cosine * x + sinc * v)

    def retract(self, x: Array, v: Array) -> Array:
        return _normalise(x + v)

    def log(self, x: Array, y: Array) -> Array:
        # The shorter chord, from x or from its antipode, keeps the most digits.
        cosine = dot(x, y)
        across = self.project(x, jnp.where(cosine < 0, y + x, y - x))
        haversine, sine = dot(y - x, y - x) / 4, safe_sqrt(dot(across, across))
        near = haversine < SERIES_RADIUS
        # Every direction leads to the antipode; take the axis most nearly tangent, or the phase.
        axis = jax.nn.one_hot(jnp.argmin(jnp.abs(x)), self.n, dtype=across.dtype)
        axis = 1j * x if self._field == "complex" else axis
        heading = jnp.where(sine > epsilon(sine), across, axis)
        heading = self.project(x, heading)
        far = jnp.arctan2(sine, cosine) * heading / jnp.sqrt(nonzero(dot(heading, heading)))
        return jnp.where(near, angle_over_sine_near_zero(haversine) * across, far)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        # Two reflections: in the plane between x and −y, then in the tangent plane at y.
        middle = x + y
        middle = jnp.where(norm(middle) > epsilon(middle), middle, self.log(x, y))
        return self.project(y, v - 2 * dot(middle, v) / dot(middle, middle) * middle)

    def random_point(self, key: Array) -> Array:
        return _normalise(self._noise(key, self.n))

    def contains(self, x: Array) -> Array:
        length = norm(as_inexact(x))
        return (jnp.abs(length - 1) <= rounding_allowance(length)) & self._fits(x)

    def _nearest(self, x: Any) -> Any:
        return nearest.unit_vectors(x)

    def _slots(self) -> Slot:
        return Slot((self.n,), self._field)

    def _complaint(self, name: str, x: Array) -> str:
        length = float(norm(x))
        advice = "Divide it by its norm." if length else "Pass a unit vector."
        return (
            f"{name} is not on {self!r}: its norm is {length:.9g}, off by "
            f"{abs(length - 1):.3g}. {advice}"
        )


class ComplexSphere(Sphere):
    """Complex unit vectors with n entries, in the metric Re uᴴv."""

    _field = "complex"


def _normalise(x: Array) -> Array:
    return x / jnp.sqrt(dot(x, x))
