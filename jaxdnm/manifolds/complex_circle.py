"""Phases."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm.manifolds import nearest
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import COMPACT_REACH, Coordinates


@dataclass(frozen=True, repr=False)
class ComplexCircle(Manifold):
    """Vectors of n complex entries of modulus one, in the metric Re uᴴv."""

    n: int

    _is_compact, _field = True, "complex"

    def __post_init__(self) -> None:
        self._check_sizes(n=1)

    @property
    def dim(self) -> int:
        return self.n

    def project(self, x: Array, v: Array) -> Array:
        return 1j * x * _rates(x, v)

    def exp(self, x: Array, v: Array) -> Array:
        return _phases(x * jnp.exp(1j * _rates(x, v)))

    def retract(self, x: Array, v: Array) -> Array:
        return _phases(x + v)

    def log(self, x: Array, y: Array) -> Array:
        # Working from y − x keeps the digits of a small angle.
        return 1j * x * jnp.arctan2(_rates(x, y - x), (x.conj() * y).real)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return 1j * y * _rates(x, v)

    def random_point(self, key: Array) -> Array:
        return _phases(self._noise(key, self.n))

    def contains(self, x: Array) -> Array:
        moduli = jnp.abs(as_inexact(x))
        return jnp.all(jnp.abs(moduli - 1) <= rounding_allowance(moduli)) & self._fits(x)

    def _nearest(self, x: Any) -> Any:
        moduli = abs(x)
        return nearest.if_rounded(x, abs(moduli - 1), lambda: x / moduli)

    def _coordinates(self) -> Coordinates:
        return _AngleCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n,), "complex")

    def _complaint(self, name: str, x: Array) -> str:
        index = int(jnp.argmax(jnp.abs(jnp.abs(x) - 1)))
        return (
            f"{name} is not on {self!r}: {name}[{index}] has modulus {float(abs(x[index])):.9g}. "
            "Divide each entry by its modulus."
        )


def _rates(x: Array, v: Array) -> Array:
    """How fast `v` turns each entry."""
    return (x.conj() * v).imag


def _phases(x: Array) -> Array:
    return x / jnp.abs(x)


class _AngleCoordinates(Coordinates):
    def size(self, frame: Array) -> int:
        return frame.size

    def to_local(self, frame: Array, v: Array) -> Array:
        return _rates(frame, v)

    def from_local(self, frame: Array, s: Array) -> Array:
        return 1j * frame * s

    def carry(self, origin: Array, target: Array, s: Array, parallel: bool) -> Array:
        return s

    def overreach(self, frame: Array, s: Array) -> Array:
        return jnp.max(jnp.abs(s)) / COMPACT_REACH
