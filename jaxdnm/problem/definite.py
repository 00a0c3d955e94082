"""An objective on SPD, as a function of P, its inverse and its log-determinant.

Along the geodesic L exp(tS) Lᵀ, the inverse is Wᵀ exp(−tS) W with W = L⁻¹, and the
log-determinant gains t tr S. So neither is differentiated through P, which halves the matrix
products of a Hessian product. What the objective does not read is never computed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten, unflatten
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.meshes import vary_like
from jaxdnm._jax.primitives import is_zero
from jaxdnm.linalg.basic import congruence, hermitian_part, identity_like, matmul
from jaxdnm.linalg.definite import Definite
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Derivative, Iterate, Problem


class _Local(NamedTuple):
    """A move in local coordinates as each of the three sees it, or a gradient in those."""

    by_matrix: Array
    by_inverse: Array
    by_logdet: Array

    @classmethod
    def along(cls, s: Array) -> "_Local":
        return cls(s, -s, jnp.sum(s * identity_like(s)))

    def total(self, identity: Array) -> Array:
        return self.by_matrix - self.by_inverse + self.by_logdet * identity


@jax.custom_jvp
def _moved(a: Array, basis: Array, s: Array) -> Array:
    """a + basis s basisᵀ where s is zero, so that only the derivative takes any products."""
    return a


def _moved_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    change, _, move = tangents
    terms = [] if is_zero(change) else [change]
    terms += [] if is_zero(move) else [congruence(primals[1], move)]
    return _moved(*primals), sum(terms[1:], terms[0]) if terms else jnp.zeros_like(primals[0])


_moved.defjvp(own_settings(_moved_jvp), symbolic_zeros=True)


@dataclass(frozen=True, kw_only=True)
class DefiniteProblem(Problem):
    objective: Callable[[Definite], Array]

    def field(self, frame: Frame) -> tuple[Array, Array]:
        gradients, identity = self._expand(frame)
        parts, value = gradients(_rest(frame))
        return flatten(hermitian_part(parts.total(identity))), value

    def _linearize(self, frame: Frame) -> tuple[Iterate, Derivative]:
        gradients, identity = self._expand(frame)
        parts, second, value = jax.linearize(gradients, _rest(frame), has_aux=True)
        # Both exponentials have the second derivative S².
        connection_term = hermitian_part(parts.by_matrix + parts.by_inverse)

        def apply(flat: Array) -> Array:
            s = vary_like(hermitian_part(unflatten(flat, frame)), frame)
            change = second(_Local.along(s)).total(identity_like(s))
            return flatten(hermitian_part(change + matmul(s, connection_term)))

        gradient = flatten(parts.total(identity))
        return self._iterate(frame, gradient, value), Derivative(apply, symmetric=True)

    def _expand(self, frame: Frame) -> tuple[Callable[[_Local], tuple[_Local, Array]], Array]:
        """The gradients and the value as a function of the move; and Lᵀ P⁻¹ L.

        That is the identity but for the inverse's rounding, which must cancel in the gradient.
        """
        matrix, inverse, logdet = Definite.of(self.coordinates.point(frame))
        dual = matmul(inverse, frame)

        def value(move: _Local) -> Array:
            moved = Definite(
                _moved(matrix, frame, move.by_matrix),
                _moved(inverse, dual, move.by_inverse),
                logdet + move.by_logdet,
            )
            return vary_like(jnp.asarray(self.objective(moved), frame.dtype), frame)

        return lambda move: jax.value_and_grad(value)(move)[::-1], matmul(frame.T, dual)


def _rest(frame: Frame) -> _Local:
    zeros = jnp.zeros(frame.shape, frame.dtype)
    return vary_like(_Local(zeros, zeros, jnp.zeros((), frame.dtype)), frame)
