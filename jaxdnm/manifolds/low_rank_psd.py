"""Positive semidefinite matrices of one rank."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import matmul, nonzero, norm
from jaxdnm.linalg.orthogonal import alignment, squared_misfit
from jaxdnm.manifolds import quotient
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact
from jaxdnm.manifolds.coordinates import Coordinates
from jaxdnm.manifolds.quotient import Factor


@dataclass(frozen=True, repr=False)
class LowRankPSD(Manifold):
    """The n × n matrices Y Yᵀ of rank k, each given by any n × k factor Y.

    The metric is Frobenius, and a tangent vector `v` has Yᵀv symmetric. An objective must depend
    on Y Yᵀ alone.
    """

    n: int
    k: int

    _is_quotient = True

    def __post_init__(self) -> None:
        self._check_sizes(k=1)
        self._check_sizes(n=self.k)

    @property
    def dim(self) -> int:
        return self.n * self.k - self.k * (self.k - 1) // 2

    def project(self, x: Array, v: Array) -> Array:
        return quotient.horizontal(x, v)

    def exp(self, x: Array, v: Array) -> Array:
        return jnp.add(x, v)

    def log(self, x: Array, y: Array) -> Array:
        return matmul(y, alignment(x, y)) - x

    def squared_dist(self, x: Array, y: Array) -> Array:
        return squared_misfit(as_inexact(x), as_inexact(y))

    def random_point(self, key: Array) -> Array:
        return self._noise(key, self.n, self.k)

    def contains(self, x: Array) -> Array:
        return quotient.has_full_rank(as_inexact(x)) if self._fits(x) else jnp.asarray(False)

    def _coordinates(self) -> Coordinates:
        return _ScaledCoordinates(self)

    def _gauge_slopes(self, x: Array, differential: Array) -> Array:
        return quotient.rotation_slopes(x, differential)

    def _regauged(self, x: Array) -> Array:
        return quotient.rotated(x)

    def _nudged(self, x: Array) -> Array:
        return x + quotient.nudge(x)

    def _slots(self) -> Slot:
        return Slot((self.n, self.k))

    def _complaint(self, name: str, x: Array) -> str:
        return quotient.rank_complaint(name, self, name)


class _ScaledCoordinates(quotient.RotatedCoordinates):
    overfits = True

    def magnitudes(self, frame: Factor) -> Array:
        return jnp.full(self.size(frame), frame.values[0])

    def room(self, frame: Factor) -> Array:
        return frame.values[-1]

    def overreach(self, frame: Factor, s: Array) -> Array:
        return norm(s) / (quotient.FACTOR_REACH * nonzero(norm(frame.values)))
