"""The Bures–Wasserstein metric: the Frobenius metric on factors of P = L Lᴴ, up to rotation.

A tangent vector is V = K P + P K for a Hermitian K, and it moves the factor by K L.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten
from jaxdnm._jax.control import all_finite, own_settings, when
from jaxdnm.linalg import solve_sylvester
from jaxdnm.linalg.basic import (
    adjoint,
    cholesky,
    congruence,
    dot,
    epsilon,
    hermitian_part,
    matmul,
)
from jaxdnm.linalg.orthogonal import alignment, squared_misfit
from jaxdnm.linalg.spectra import eigh, of_congruence
from jaxdnm.linalg.stacks import across_stack, suits_a_kernel
from jaxdnm.manifolds.hermitian_coordinates import (
    MATRIX_AXES,
    SPECTRAL_REACH,
    HermitianCoordinates,
    as_matrix,
    gram,
    rounding_error_of_gram,
)
from jaxdnm.manifolds.quotient import Factor


def inner(x: Array, u: Array, v: Array) -> Array:
    return dot(solve_sylvester(x, x, u), v, MATRIX_AXES) / 2


def exp(x: Array, v: Array) -> Array:
    factor = cholesky(x)
    return gram(factor + matmul(hermitian_part(solve_sylvester(x, x, v)), factor))


retract = exp


@functools.partial(jnp.vectorize, signature="(n,n),(n,n)->(n,n)")
def log(x: Array, y: Array) -> Array:
    origin, target = cholesky(x), cholesky(y)
    return _change_of_gram(origin, matmul(target, alignment(origin, target, True)) - origin)


@jax.custom_jvp
def _squared_dist(x: Array, y: Array) -> Array:
    """tr x + tr y − 2 tr (Lᴴ y L)^½ needs no eigenvectors, but it cancels for close points."""
    unit = jnp.trace(x).real
    square, error = _by_traces(y / unit, cholesky(x / unit))
    is_rough = ~(error <= epsilon(x) ** (2 / 3) * square)
    return when(is_rough, lambda: _by_alignment(x, y), unit * square)


@_squared_dist.defjvp
@own_settings
def _squared_dist_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    return jax.jvp(_by_alignment, primals, tangents)


squared_dist = jnp.vectorize(_squared_dist, signature="(n,n),(n,n)->()")


@across_stack
def _by_traces(y: Array, factor: Array) -> tuple[Array, Array]:
    """The squared distance from a point whose trace is one, and its rounding error."""
    values, _ = of_congruence(adjoint(factor), y, with_vectors=False)
    roots, traces = jnp.sqrt(values), 1 + jnp.trace(y).real
    # LAPACK's eigenvalues are only accurate relative to the largest.
    spread = 0 if suits_a_kernel(y) else jnp.max(values) * jnp.sum(1 / roots)
    return traces - 2 * jnp.sum(roots), epsilon(y) * (len(y) * traces + spread)


def _by_alignment(x: Array, y: Array) -> Array:
    square = squared_misfit(cholesky(x), cholesky(y), True)
    # Equal points are at zero, not at rounding, and keep their derivatives.
    return square - jax.lax.stop_gradient(jnp.where(jnp.all(x == y), square, 0))


def transport(x: Array, y: Array, v: Array) -> Array:
    """No closed form is known for parallel transport, so this projects."""
    return hermitian_part(v)


def _change_of_gram(factor: Array, move: Array) -> Array:
    return 2 * hermitian_part(matmul(move, adjoint(factor)))


class _EigenCoordinates(HermitianCoordinates):
    """In the eigenvectors of P, the coordinates are Kᵢⱼ √((λᵢ + λⱼ) / 2)."""

    preconditioned = uniform = False

    def frame(self, x: Array) -> Factor:
        return Factor.of(cholesky(x))

    def point(self, frame: Factor) -> Array:
        return gram(frame.matrix)

    def from_local(self, frame: Factor, s: Array) -> Array:
        return _change_of_gram(frame.matrix, _move(frame, s))

    def to_local(self, frame: Factor, v: Array) -> Array:
        """The refinement follows the factor as it moves, which makes the derivative covariant."""

        def solve(v: Array) -> Array:
            rotated = congruence(adjoint(frame.fixed.left), v)
            return flatten(hermitian_part(rotated) / (2 * _lengths(frame)))

        first = solve(v)
        return first + solve(v - self.from_local(frame, first))

    def velocity(self, frame: Factor, s: Array) -> Factor:
        return frame.moving(_move(frame, s))

    def walk(self, frame: Factor, s: Array, geodesic: bool) -> Factor:
        return Factor.of(frame.matrix + _move(frame, s))

    def is_in_range(self, frame: Factor) -> Array:
        return all_finite(cholesky(self.point(frame)))

    def carry(self, origin: Factor, target: Factor, s: Array, parallel: bool) -> Array:
        core = matmul(matmul(adjoint(target.left), _move(origin, s)), adjoint(target.right))
        return flatten(hermitian_part(2**0.5 * target.shares.T * core))

    def overreach(self, frame: Factor, s: Array) -> Array:
        """The factor is multiplied by I + K."""
        rates, most = eigh(as_matrix(s, frame) / _lengths(frame))[0], math.exp(SPECTRAL_REACH / 2)
        return jnp.maximum(jnp.max(rates) / (most - 1), jnp.min(rates) / (1 / most - 1))

    def magnitudes(self, frame: Factor) -> Array:
        return jnp.tile(_lengths(frame).ravel() / 2, 1 + jnp.iscomplexobj(frame.matrix))

    def pool(self, frame: Factor, sizes: Array) -> Array:
        return sizes

    def rounding_error(self, frame: Factor) -> Array:
        values = frame.values
        return jnp.maximum(
            rounding_error_of_gram(frame.matrix), epsilon(values) * values[0] / values[-1]
        )


def _lengths(frame: Factor) -> Array:
    values = frame.fixed.values
    return jnp.hypot(values[:, None], values) / 2**0.5


def _move(frame: Factor, s: Array) -> Array:
    """K L."""
    _, left, _, right = frame.fixed
    return matmul(matmul(left, 2**0.5 * frame.shares.T * as_matrix(s, frame)), right)


coordinates = _EigenCoordinates
