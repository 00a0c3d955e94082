"""Subspaces."""

from dataclasses import dataclass

from jax import Array

from jaxdnm.linalg.basic import adjoint, hermitian_part, identity_like, inverse, matmul
from jaxdnm.linalg.orthogonal import polar
from jaxdnm.manifolds import quotient
from jaxdnm.manifolds.angles import matrix_angle_over_sine
from jaxdnm.manifolds.base import Slot
from jaxdnm.manifolds.orthonormal import OrthonormalColumns
from jaxdnm.manifolds.stiefel import geodesic_end


@dataclass(frozen=True, repr=False)
class Grassmann(OrthonormalColumns):
    """The p-dimensional subspaces of Rⁿ, each given by any n × p orthonormal basis.

    A tangent vector `v` at `x` has xᵀv = 0. An objective must not depend on the basis.
    """

    n: int
    p: int

    _is_quotient = True

    def __post_init__(self) -> None:
        self._check_sizes(p=1)
        self._check_sizes(n=self.p + 1)

    @property
    def dim(self) -> int:
        return self.p * (self.n - self.p)

    def project(self, x: Array, v: Array) -> Array:
        return v - matmul(x, matmul(adjoint(x), v))

    def exp(self, x: Array, v: Array) -> Array:
        return geodesic_end(x, v)

    def log(self, x: Array, y: Array) -> Array:
        turn, cosine = _align(x, y)
        sine = matmul(self.project(x, y - x), turn)
        return matmul(sine, matrix_angle_over_sine(cosine))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        turn, cosine = _align(x, y)
        aligned = matmul(y, turn)
        shift = matmul(inverse(identity_like(cosine) + cosine), matmul(adjoint(aligned), v))
        return matmul(v - matmul(x + aligned, shift), adjoint(turn))

    def _gauge_slopes(self, x: Array, differential: Array) -> Array:
        return quotient.rotation_slopes(x, differential)

    def _regauged(self, x: Array) -> Array:
        return quotient.rotated(x)

    def _nudged(self, x: Array) -> Array:
        return self.retract(x, self.project(x, quotient.nudge(x)))

    def _slots(self) -> Slot:
        return Slot((self.n, self.p), self._field)


class ComplexGrassmann(Grassmann):
    """The p-dimensional subspaces of Cⁿ, in the metric Re tr(UᴴV)."""

    _field = "complex"

    @property
    def dim(self) -> int:
        return 2 * super().dim


def _align(x: Array, y: Array) -> tuple[Array, Array]:
    """The change of basis that brings y nearest to x, and the cosine of the principal angles."""
    overlap = matmul(adjoint(x), y)
    turn = adjoint(polar(overlap))
    return turn, hermitian_part(matmul(overlap, turn))
