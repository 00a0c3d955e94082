"""Orthonormal frames."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import adjoint, hermitian_part, identity_like, matmul
from jaxdnm.linalg.orthogonal import MAX_SQUARINGS, orthonormalise, skew_expm
from jaxdnm.manifolds.base import Slot
from jaxdnm.manifolds.orthonormal import OrthonormalColumns


@dataclass(frozen=True, repr=False)
class Stiefel(OrthonormalColumns):
    """Real n × p matrices with orthonormal columns, in the Frobenius metric.

    No closed form is known for `log`, `dist` or parallel transport. The first two raise
    `NotImplementedError`, and `transport` projects.
    """

    n: int
    p: int

    def __post_init__(self) -> None:
        self._check_sizes(p=1)
        self._check_sizes(n=max(self.p, 1 if self._field == "complex" else 2))

    @property
    def dim(self) -> int:
        return self.n * self.p - self.p * (self.p + 1) // 2

    def project(self, x: Array, v: Array) -> Array:
        return v - matmul(x, hermitian_part(matmul(adjoint(x), v)))

    def exp(self, x: Array, v: Array) -> Array:
        return geodesic_end(x, v)

    def _slots(self) -> Slot:
        return Slot((self.n, self.p), self._field)


class ComplexStiefel(Stiefel):
    """Complex n × p matrices with orthonormal columns, in the metric Re tr(UᴴV)."""

    _field = "complex"

    @property
    def dim(self) -> int:
        return self.p * (2 * self.n - self.p)


def geodesic_end(x: Array, v: Array) -> Array:
    """[x v] expm([[A, −vᴴv], [I, A]]) [I; 0] expm(−A), with A = xᴴv."""
    p, turn = x.shape[1], matmul(adjoint(x), v)
    generator = jnp.block([[turn, -matmul(adjoint(v), v)], [identity_like(turn), turn]])
    with jax.default_matmul_precision("highest"):
        flow = jax.scipy.linalg.expm(generator, max_squarings=MAX_SQUARINGS)[:, :p]
    return orthonormalise(matmul(matmul(jnp.hstack([x, v]), flow), skew_expm(-turn)))
