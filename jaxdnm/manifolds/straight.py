"""Cones of matrices as the interior-point method sees them.

On the central path the frame is any Y with P = Y Yᴴ, and a step V leads straight to Y (I + V) Yᴴ.
So a linear constraint stays linear, and the edge is as near as the least eigenvalue of V says.

The crossover must reach that edge, if the cone is closed. Its frames are *rooted*: Y is the
Hermitian root of P, and a step adds a multiple of V to Y, as in `root_coordinates.py`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg import basic
from jaxdnm.linalg.basic import adjoint, hermitian_part, matmul
from jaxdnm.manifolds.base import Manifold
from jaxdnm.manifolds.coordinates import Coordinates
from jaxdnm.manifolds.hermitian_coordinates import SPECTRAL_REACH, gram
from jaxdnm.manifolds.positive_definite import HPD, SPD
from jaxdnm.manifolds.power import Power
from jaxdnm.manifolds.product import Product
from jaxdnm.manifolds.root_coordinates import PackedCoordinates, packed, root, unpacked
from jaxdnm.manifolds.semidefinite import PSD, ComplexPSD


class ConeFrame(NamedTuple):
    point: Array  # P.
    factor: Array  # Y.
    log_det: Array  # That of P, less what it was where the path began.
    size: Array  # The trace of P there, or where it was rooted.
    # None if the cone is open. Otherwise, a rooted step V adds this times V / 2 to Y; or zero.
    root_unit: Array | None

    def change_of_factor(self, v: Array) -> Array:
        straight = matmul(self.factor, v) / 2
        if self.root_unit is None:
            return straight
        return jnp.where(self.root_unit > 0, self.root_unit * v / 2, straight)


def trace(p: Array) -> Array:
    return jnp.sum(basic.diagonal(p).real, axis=-1)


class _StraightCoordinates(PackedCoordinates):
    def frame(self, x: Array) -> ConeFrame:
        """A closed cone's frame is rooted, since the point may be singular."""
        size = basic.nonzero(trace(x))
        if self.manifold.is_closed:
            return ConeFrame(x, root(hermitian_part(x)), 0 * size, size, jnp.sqrt(size))
        return ConeFrame(x, basic.cholesky(x), 0 * size, size, None)

    def point(self, frame: ConeFrame) -> Array:
        return frame.point

    def from_local(self, frame: ConeFrame, s: Array) -> Array:
        change = frame.change_of_factor(unpacked(s, frame.point))
        return 2 * hermitian_part(matmul(change, adjoint(frame.factor)))

    def to_local(self, frame: ConeFrame, v: Array) -> Array:
        """Only a user's preconditioner needs it, and a closed cone takes none."""
        return packed(hermitian_part(basic.congruence(basic.inverse(frame.factor), v)))

    def velocity(self, frame: ConeFrame, s: Array) -> ConeFrame:
        """Along a straight line the coordinates stay as they are."""
        change = jax.tree.map(jnp.zeros_like, frame)._replace(point=self.from_local(frame, s))
        if frame.root_unit is None:
            return change
        return change._replace(factor=frame.root_unit * unpacked(s, frame.point) / 2)

    def walk(self, frame: ConeFrame, s: Array, geodesic: bool) -> ConeFrame:
        """A straight step that leaves the cone gives NaN."""
        v = unpacked(s, frame.point)
        lower = basic.cholesky(basic.identity_like(v) + v)
        factor, change = matmul(frame.factor, lower), 2 * jnp.log(basic.diagonal(lower).real).sum()
        if (unit := frame.root_unit) is not None:
            factor = jnp.where(unit > 0, frame.factor + unit * v / 2, factor)
            change = jnp.where(unit > 0, 0, change)
        return frame._replace(point=gram(factor), factor=factor, log_det=frame.log_det + change)

    def overreach(self, frame: ConeFrame, s: Array) -> Array:
        return jnp.max(jnp.abs(s)) / jnp.exp(SPECTRAL_REACH).astype(s.dtype)


@dataclass(frozen=True, repr=False)
class Straight(Manifold):
    """Stands in for a `cone`. Solvers read only its coordinates."""

    cone: Manifold

    @property
    def is_closed(self) -> bool:
        return isinstance(self.cone, PSD | ComplexPSD)

    @property
    def dim(self) -> int:
        return self.cone.dim

    def project(self, x: Array, v: Array) -> Array:
        return self.cone.project(x, v)

    def random_point(self, key: Array) -> Array:
        return self.cone.random_point(key)

    def contains(self, x: Array) -> Array:
        return self.cone.contains(x)

    def _coordinates(self) -> Coordinates:
        return _StraightCoordinates(self)

    def _slots(self) -> Any:
        return self.cone._slots()


def has_cone(manifold: Manifold) -> bool:
    return straightened(manifold) != manifold


def straightened(manifold: Manifold) -> Manifold:
    """With `Straight` in the place of each cone. Without one, it equals `manifold`."""
    if type(manifold) is Power:
        return Power(straightened(manifold.manifold), manifold.k)
    if type(manifold) is Product:
        return Product(manifold._pack(list(map(straightened, manifold._factors))))
    return Straight(manifold) if type(manifold) in (SPD, HPD, PSD, ComplexPSD) else manifold
