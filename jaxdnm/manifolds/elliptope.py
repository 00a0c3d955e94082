"""Correlation matrices of bounded rank."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.manifolds import nearest, quotient
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import COMPACT_REACH, Coordinates
from jaxdnm.manifolds.quotient import Factor
from jaxdnm.manifolds.sphere import Sphere


@dataclass(frozen=True, repr=False)
class Elliptope(Manifold):
    """The n × n correlation matrices Y Yᵀ, each given by any n × k factor with rows of length one.

    The metric is Frobenius. An objective must depend on Y Yᵀ alone. A factor may have a rank
    below k, as the solutions of relaxations mostly do. There is no `log` or `dist`.
    """

    n: int
    k: int

    _is_compact = _is_quotient = True

    def __post_init__(self) -> None:
        self._check_sizes(k=2)
        self._check_sizes(n=self.k)

    @property
    def dim(self) -> int:
        return self.n * (self.k - 1) - self.k * (self.k - 1) // 2

    def project(self, x: Array, v: Array) -> Array:
        return quotient.horizontal(x, _across_rows(x, v))

    def exp(self, x: Array, v: Array) -> Array:
        return jax.vmap(Sphere(self.k).exp)(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return _normalise_rows(x + v)

    def random_point(self, key: Array) -> Array:
        return _normalise_rows(self._noise(key, self.n, self.k))

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        lengths = _row_lengths(as_inexact(x))
        return jnp.all(jnp.abs(lengths - 1) <= rounding_allowance(lengths))

    def _nearest(self, x: Any) -> Any:
        return nearest.unit_vectors(x)

    def _coordinates(self) -> Coordinates:
        return _RowCoordinates(self)

    def _gauge_slopes(self, x: Array, differential: Array) -> Array:
        return quotient.rotation_slopes(x, differential)

    def _regauged(self, x: Array) -> Array:
        return quotient.rotated(x)

    def _nudged(self, x: Array) -> Array:
        return self.retract(x, quotient.nudge(x))

    def _slots(self) -> Slot:
        return Slot((self.n, self.k))

    def _complaint(self, name: str, x: Array) -> str:
        lengths = _row_lengths(x)
        index = int(jnp.argmax(jnp.abs(lengths - 1)))
        return (
            f"{name} is not on {self!r}: the row {name}[{index}] has norm "
            f"{float(lengths[index]):.9g}. Divide each row by its norm."
        )


def _row_lengths(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x, axis=1))


def _normalise_rows(x: Array) -> Array:
    return x / _row_lengths(x)[:, None]


def _across_rows(x: Array, v: Array) -> Array:
    return v - x * jnp.sum(x * v, axis=1, keepdims=True)


class _RowCoordinates(quotient.RotatedCoordinates):
    def from_local(self, frame: Factor, s: Array) -> Array:
        """Unlike the slice, the rows' tangent planes turn with the point."""
        return _across_rows(frame.matrix, s.reshape(frame.matrix.shape))

    def overreach(self, frame: Factor, s: Array) -> Array:
        return jnp.max(_row_lengths(s.reshape(frame.matrix.shape))) / COMPACT_REACH
