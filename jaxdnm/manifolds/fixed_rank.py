"""Matrices of one rank, as products of two factors."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flat_size, flatten, unflatten
from jaxdnm._jax.control import all_finite
from jaxdnm.linalg import batched
from jaxdnm.linalg.basic import dot, invert_lower, matmul, norm, svd
from jaxdnm.manifolds import quotient
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact
from jaxdnm.manifolds.coordinates import Coordinates, RedundantCoordinates
from jaxdnm.manifolds.quotient import length

Pair = tuple[Array, Array]


@dataclass(frozen=True, repr=False)
class FixedRank(Manifold):
    """The m × n matrices L Rᵀ of rank k, each given by any pair (L, R) of m × k and n × k factors.

    A tangent vector (U, V) has the squared length ‖U Rᵀ‖² + ‖L Vᵀ‖², which is the same for all
    such pairs. An objective must depend on L Rᵀ alone. There is no `exp`, `log` or `dist`.
    """

    m: int
    n: int
    k: int

    _is_quotient = True
    _layout_hint = " From a truncated SVD (u, s, vt), pass (u * s, vt.T)."

    def __post_init__(self) -> None:
        self._check_sizes(k=1)
        self._check_sizes(m=self.k, n=self.k)

    @property
    def dim(self) -> int:
        return (self.m + self.n - self.k) * self.k

    def inner(self, x: Pair, u: Pair, v: Pair) -> Array:
        left, right = (matmul(factor.T, factor) for factor in x)
        return dot(matmul(u[0], right), v[0]) + dot(matmul(u[1], left), v[1])

    def project(self, x: Pair, v: Pair) -> Pair:
        """(L Λ, −R Λᵀ) leaves the product as it is. Λ makes L⁺ U the transpose of R⁺ V."""
        left, right = (_divide(factor, change) for factor, change in zip(x, v, strict=True))
        shift = (right.T - left) / 2
        return v[0] + matmul(x[0], shift), v[1] - matmul(x[1], shift.T)

    def retract(self, x: Pair, v: Pair) -> Pair:
        return jnp.add(x[0], v[0]), jnp.add(x[1], v[1])

    def random_point(self, key: Array) -> Pair:
        first, second = jax.random.split(key)
        return self._noise(first, self.m, self.k), self._noise(second, self.n, self.k)

    def contains(self, x: Pair) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        return quotient.has_full_rank(as_inexact(x[0])) & quotient.has_full_rank(as_inexact(x[1]))

    def _coordinates(self) -> Coordinates:
        return _ProductChangeCoordinates(self)

    def _gauge_slopes(self, x: Pair, differential: Pair) -> Array:
        (left, right), (by_left, by_right) = x, differential
        slope = length(matmul(left.T, by_left) - matmul(by_right.T, right))
        most = length(left) * length(by_left) + length(right) * length(by_right)
        return jnp.stack([slope, most])[None]

    def _regauged(self, x: Pair) -> Pair:
        return 2 * quotient.rotated(x[0]), quotient.rotated(x[1]) / 2

    def _nudged(self, x: Pair) -> Pair:
        return x[0] + quotient.nudge(x[0]), x[1] + quotient.nudge(x[1])

    def _slots(self) -> tuple[Slot, Slot]:
        return Slot((self.m, self.k)), Slot((self.n, self.k))

    def _complaint(self, name: str, x: Pair) -> str:
        return quotient.rank_complaint(name, self, f"{name}[{int(quotient.has_full_rank(x[0]))}]")


def _divide(factor: Array, change: Array) -> Array:
    """factor⁺ change."""
    basis, triangle = jnp.linalg.qr(factor)
    return matmul(invert_lower(triangle.T).T, matmul(basis.T, change))


class _Frame(NamedTuple):
    """Each factor is its orthonormal basis times the transpose of its lower triangle."""

    factors: Pair
    bases: Pair
    triangles: Pair
    inverses: Pair


class _ProductChangeCoordinates(RedundantCoordinates):
    """The change of the product is A Q_Rᵀ + Q_L Bᵀ, and the coordinates are A and B.

    So a fit's Hessian is well conditioned however unlike the singular values are. It is the Hessian
    along the retraction, which at a solution is the Riemannian one.
    """

    overfits = True

    def frame(self, x: Pair) -> _Frame:
        (left, a), (right, b) = map(batched.qr, lax.stop_gradient(x))
        inverses = invert_lower(a.T), invert_lower(b.T)
        return _Frame((x[0], x[1]), (left, right), (a.T, b.T), inverses)

    def point(self, frame: _Frame) -> Pair:
        return frame.factors

    def size(self, frame: _Frame) -> int:
        return flat_size(frame.factors)

    def tangent_part(self, frame: _Frame, s: Array) -> Array:
        (a, b), (left, right) = unflatten(s, frame.factors), lax.stop_gradient(frame.bases)
        excess = (matmul(left.T, a) - matmul(right.T, b).T) / 2
        return flatten((a - matmul(left, excess), b + matmul(right, excess.T)))

    def from_local(self, frame: _Frame, s: Array) -> Pair:
        (a, b), (left, right) = unflatten(s, frame.factors), lax.stop_gradient(frame.inverses)
        return matmul(a, right), matmul(b, left)

    def to_local(self, frame: _Frame, v: Pair) -> Array:
        return self._in_slice(frame, self.manifold.project(frame.factors, v))

    def velocity(self, frame: _Frame, s: Array) -> _Frame:
        return jax.tree.map(jnp.zeros_like, frame)._replace(factors=self.from_local(frame, s))

    def walk(self, frame: _Frame, s: Array, geodesic: bool) -> _Frame:
        """No closed form is known for the geodesics, so every solver retracts."""
        return super().walk(frame, s, geodesic=False)

    def carry(self, origin: _Frame, target: _Frame, s: Array, parallel: bool) -> Array:
        return self._in_slice(target, self.from_local(origin, s))

    def is_in_range(self, frame: _Frame) -> Array:
        return all_finite((frame, _core(frame)))

    def magnitudes(self, frame: _Frame) -> Array:
        return jnp.full(self.size(frame), norm(_core(frame)))

    def room(self, frame: _Frame) -> Array:
        return svd(_core(frame))[1][-1]

    def overreach(self, frame: _Frame, s: Array) -> Array:
        return norm(s) / (quotient.FACTOR_REACH * norm(_core(frame)))

    def _in_slice(self, frame: _Frame, v: Pair) -> Array:
        left, right = lax.stop_gradient(frame.triangles)
        return self.tangent_part(frame, flatten((matmul(v[0], right), matmul(v[1], left))))


def _core(frame: _Frame) -> Array:
    """A k × k matrix with the singular values of the product."""
    return matmul(frame.triangles[0].T, frame.triangles[1])
