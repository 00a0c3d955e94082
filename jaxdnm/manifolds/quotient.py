"""What the quotients share: factors Y that matter only through Y Yᴴ, or through a product.

A step is *horizontal*: orthogonal to the moves that change only the factors. Frames hold the
decompositions that say which steps those are, and these are never differentiated. That fixes a
slice through the factors that meets each nearby point once. In it a solution is regular, and any
function that respects the symmetry has the right derivatives, to any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.arrays import flat_size
from jaxdnm.linalg import solve_sylvester
from jaxdnm.linalg.basic import (
    adjoint,
    dot,
    epsilon,
    identity_like,
    matmul,
    nonzero,
    norm,
    skew_part,
    svd,
    transpose,
)
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.manifolds.coordinates import Frame, RedundantCoordinates

# A first trial changes a factor by at most this many times its own size.
FACTOR_REACH = 3.0
# So far from a solution, over its size, the gradient is more than rounding.
NUDGE = 0.3


class Factor(NamedTuple):
    """A factor, and its thin singular value decomposition."""

    matrix: Array
    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> "Factor":
        left, values, right = svd(matrix)
        least = epsilon(values) ** 2 * nonzero(values[0])
        return cls(matrix, left, jnp.maximum(values, least), right)

    @property
    def fixed(self) -> "Factor":
        return lax.stop_gradient(self)

    def moving(self, velocity: Array) -> "Factor":
        return jax.tree.map(jnp.zeros_like, self)._replace(matrix=velocity)

    @property
    def shares(self) -> Array:
        """σᵢ / √(σᵢ² + σⱼ²)."""
        values = self.fixed.values
        return values[:, None] / jnp.hypot(values[:, None], values)

    def horizontal(self, z: Array) -> Array:
        """As `horizontal`, and an exact projector even where the factor has lost rank."""
        _, left, _, right = self.fixed
        core = self.shares * matmul(matmul(adjoint(left), z), adjoint(right))
        return z - matmul(left, matmul(self.shares * (core - transpose(core)), right))


def horizontal(y: Array, z: Array) -> Array:
    """z less the nearest y Ω with Ω skew-symmetric."""
    unit = y / nonzero(norm(y))
    gram = matmul(unit.T, unit)
    # The shift keeps Ω finite where the factor has lost rank.
    gram += epsilon(gram) * identity_like(gram)
    return z - matmul(unit, solve_sylvester(gram, gram, 2 * skew_part(matmul(unit.T, z))))


def rotation_slopes(y: Array, differential: Array) -> Array:
    """`Manifold._gauge_slopes`, where y and y Q stand for one point."""
    slope = length(skew_part(matmul(y.T, differential)))
    return jnp.stack([slope, length(y) * length(differential)])[None]


def length(a: Array) -> Array:
    """Quicker to compile than `norm`. A slope that is out of its range only goes unseen."""
    return jnp.sqrt(dot(a, a))


def nudge(factor: Array) -> Array:
    """A generic change of each column, in proportion to its size."""
    sizes = jnp.sqrt(jnp.diagonal(matmul(adjoint(factor), factor)).real / len(factor))
    return NUDGE * sizes * generic_array(Probe.INVARIANCE, factor.shape, sizes.dtype)


def rotated(factor: Array) -> Array:
    """The factor times a fixed generic reflection, and if it is complex times a phase too."""
    normal = np.sqrt(np.arange(2, factor.shape[1] + 2))
    change = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
    change = change * np.exp(1j) if jnp.iscomplexobj(factor) else change
    return matmul(factor, jnp.asarray(change, factor.dtype))


def has_full_rank(factor: Array) -> Array:
    """Whatever the units of its columns."""
    values = svd(factor / nonzero(jnp.max(jnp.abs(factor), axis=0)))[1]
    return values[-1] > 4 * len(factor) ** 0.5 * epsilon(values) * values[0]


def rank_complaint(name: str, manifold: object, factor: str) -> str:
    return (
        f"{name} is not on {manifold!r}: the columns of {factor} are linearly dependent, so its "
        "rank is too low. Start from a random factor, add a little noise, or lower k."
    )


class RotatedCoordinates(RedundantCoordinates):
    """For a real factor up to rotation, in the Frobenius metric: the entries of a step."""

    def frame(self, x: Array) -> Factor:
        return Factor.of(x)

    def point(self, frame: Factor) -> Array:
        return frame.matrix

    def size(self, frame: Factor) -> int:
        return flat_size(frame.matrix)

    def to_local(self, frame: Factor, v: Array) -> Array:
        return self.tangent_part(frame, self.manifold.project(frame.matrix, v).ravel())

    def from_local(self, frame: Factor, s: Array) -> Array:
        return s.reshape(frame.matrix.shape)

    def tangent_part(self, frame: Factor, s: Array) -> Array:
        return frame.horizontal(self.from_local(frame.fixed, s)).ravel()

    def velocity(self, frame: Factor, s: Array) -> Frame:
        return frame.moving(self.from_local(frame, s))

    def carry(self, origin: Factor, target: Factor, s: Array, parallel: bool) -> Array:
        return self.tangent_part(target, s)
