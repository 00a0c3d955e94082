"""The closed cones of positive semidefinite matrices."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import when
from jaxdnm.linalg import basic, funm, spectra
from jaxdnm.linalg.basic import hermitian_part, identity_like
from jaxdnm.manifolds import nearest
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import Coordinates
from jaxdnm.manifolds.positive_definite import asymmetry_complaint, is_plainly_definite
from jaxdnm.manifolds.power import Power
from jaxdnm.manifolds.product import Product
from jaxdnm.manifolds.root_coordinates import RootCoordinates
from jaxdnm.manifolds.stacks import demand_one_point

# An entry that was stored in float32, or with six decimals, is off by this share of the largest.
STORED_ERROR = 1e-6
# A start on the edge has its diagonal raised by this share, which keeps a solution a good start.
START_CLEARANCE = 1e-6


@dataclass(frozen=True, repr=False)
class _Semidefinite(Manifold):
    n: int

    def __post_init__(self) -> None:
        self._check_sizes(n=1)

    def project(self, x: Array, v: Array) -> Array:
        return hermitian_part(v)

    def exp(self, x: Array, v: Array) -> Array:
        """The straight line, which may leave the cone."""
        return jnp.add(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        """The point of the cone that is nearest to `x + v`."""
        return funm(jnp.add(x, v), jax.nn.relu)

    def log(self, x: Array, y: Array) -> Array:
        return jnp.subtract(y, x)

    def random_point(self, key: Array) -> Array:
        factor = self._noise(key, self.n, 2 * self.n) / math.sqrt(2 * self.n)
        return hermitian_part(basic.matmul(factor, basic.adjoint(factor)))

    def random_tangent(self, key: Array, x: Array) -> Array:
        demand_one_point(self, "random_tangent", x)
        v = hermitian_part(self._noise(key, self.n, self.n)).astype(as_inexact(x).dtype)
        return v / basic.norm(v)

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        x = as_inexact(x)
        is_hermitian = jnp.max(jnp.abs(basic.skew_part(x))) <= rounding_allowance(x) * _size(x)
        return is_hermitian & _is_semidefinite(x)

    def _nearest(self, x: Any) -> Any:
        """Rounding the entries of a singular matrix leaves it slightly indefinite."""
        x = nearest.hermitian(x)

        def correction() -> Array:
            values, vectors = spectra.eigh(hermitian_part(fixed))
            is_rounded = ~is_inside & _is_definite_within(fixed, nearest.NEAR, STORED_ERROR)
            return basic.compose(jnp.maximum(-values, 0) * is_rounded[..., None], vectors)

        fixed = lax.stop_gradient(jnp.asarray(x))
        is_inside = _is_semidefinite(fixed)
        return x + when(~jnp.all(is_inside), correction, jnp.zeros_like(fixed))

    def _plainly_contains(self, x: np.ndarray) -> bool:
        margin = nearest.ROUNDING * basic.epsilon(x)
        raised = x + margin * np.max(np.abs(x), axis=(-2, -1), keepdims=True) * np.eye(self.n)
        return is_plainly_definite(raised.astype(x.dtype), margin / 2)

    def _coordinates(self) -> Coordinates:
        return RootCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n, self.n), self._field, is_semidefinite=True)

    def _complaint(self, name: str, x: Array) -> str:
        if _is_semidefinite(jnp.asarray(x)):
            return asymmetry_complaint(name, x)
        least = np.linalg.eigvalsh(np.asarray(x + x.conj().T) / 2)[0]
        return (
            f"{name} is not positive semidefinite: its smallest eigenvalue is {least:.2g}. Set its "
            "negative eigenvalues to zero, or start from the identity."
        )


@dataclass(frozen=True, repr=False)
class PSD(_Semidefinite):
    """Real symmetric positive semidefinite n × n matrices, with the Frobenius metric.

    A point is the matrix itself, and may be singular. `minimize` and `least_squares` solve on it.
    """

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2


@dataclass(frozen=True, repr=False)
class ComplexPSD(_Semidefinite):
    """Complex Hermitian positive semidefinite n × n matrices, which are used as `PSD` is."""

    _field = "complex"

    @property
    def dim(self) -> int:
        return self.n**2


def has_closed_cone(manifold: Manifold) -> bool:
    """Whether it is `PSD` or `ComplexPSD`, or has one as a factor."""
    if isinstance(manifold, Product):
        return any(map(has_closed_cone, manifold._factors))
    if isinstance(manifold, Power):
        return has_closed_cone(manifold.manifold)
    return isinstance(manifold, _Semidefinite)


def moved_inside(manifold: Manifold, x: Any) -> Any:
    """The start `x`, with each semidefinite matrix that is on the edge made definite."""

    def move(slot: Slot, p: Array) -> Array:
        if not slot.is_semidefinite:
            return p
        diagonal, size = basic.diagonal(p).real, _size(p)[..., None]
        is_zero = diagonal <= basic.epsilon(p) ** 2 * size
        # The zero matrix has no size to go by.
        rise = jnp.where(size > 0, START_CLEARANCE * jnp.where(is_zero, size, diagonal), 1)
        rise = jnp.maximum(rise, 2 * _rounding(p) * size)
        is_inside = _is_definite_within(p, -_rounding(p), -(basic.epsilon(p) ** 2))
        stays = (is_inside & (size[..., 0] > 0)) | ~_is_semidefinite(p)
        return jnp.where(stays[..., None, None], p, p + rise[..., None] * identity_like(p))

    return jax.tree.map(move, manifold._slots(), x)


def moved_onto_edge(manifold: Manifold, x: Any) -> Any:
    """`x` without the eigenvalues that are only what a solve has left of zero.

    Rows may differ in scale, so in any precision these are below the largest's rounding in float64.
    """

    def move(slot: Slot, p: Array) -> Array:
        if not slot.is_semidefinite:
            return p
        fixed, share = lax.stop_gradient(p), nearest.ROUNDING * p.shape[-1] * math.ulp(1)
        values, vectors = spectra.eigh(fixed)
        kept = jnp.where(values > share * _size(fixed)[..., None], values, 0)
        return basic.compose(kept, vectors) + (p - fixed)

    return jax.tree.map(move, manifold._slots(), x)


def _size(x: Array) -> Array:
    return jnp.max(jnp.abs(x), axis=(-2, -1))


def _rounding(x: Array) -> float:
    return nearest.ROUNDING * x.shape[-1] * basic.epsilon(x)


def _is_semidefinite(x: Array) -> Array:
    return _is_definite_within(x, 0, _rounding(x))


def _is_definite_within(x: Array, of_own: float, of_largest: float) -> Array:
    """Whether each matrix is, once its diagonal is raised by these shares of its entries."""
    x = x / basic.nonzero(_size(x))[..., None, None]
    rise = of_own * jnp.abs(basic.diagonal(x)) + of_largest
    return basic.cholesky(x + rise[..., None] * identity_like(x))[..., -1, -1].real > 0
