"""Local coordinates on positive definite matrices.

The frame is any L with P = L Lᴴ, and the coordinates of V = L S Lᴴ are the entries of S.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.arrays import flatten, real_dtype, unflatten
from jaxdnm.control import own_settings
from jaxdnm.linalg import basic
from jaxdnm.linalg.basic import adjoint, congruence, hermitian_part, identity_like, matmul
from jaxdnm.manifolds.coordinates import Coordinates, guard_curvatures

# A first trial multiplies no eigenvalue by more than about e⁴.
SPECTRAL_REACH = 4.0


def approximate_half_exponential(s: Array, square: Array) -> Array:
    """exp(S/2) to second order, from S and S². The polynomial has no real root."""
    root = identity_like(s) + s / 8 + square / 128
    root = matmul(root, root)
    return matmul(root, root)


@jax.custom_jvp
def gram(factor: Array) -> Array:
    """L Lᴴ, exactly Hermitian. Its rule takes one product, where autodiff would take two."""
    return hermitian_part(matmul(factor, adjoint(factor)))


@gram.defjvp
@own_settings
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return gram(primals[0]), 2 * hermitian_part(matmul(tangents[0], adjoint(primals[0])))


class FactorCoordinates(Coordinates):
    preconditioned, has_connection = True, True

    def frame(self, x: Array) -> Array:
        return basic.cholesky(x)

    def point(self, frame: Array) -> Array:
        return gram(frame)

    def to_local(self, frame: Array, v: Array) -> Array:
        return flatten(hermitian_part(congruence(basic.inverse(frame), v)))

    def from_local(self, frame: Array, s: Array) -> Array:
        return hermitian_part(congruence(frame, _matrix(s, frame)))

    def velocity(self, frame: Array, s: Array) -> Array:
        return matmul(frame, _matrix(s, frame) / 2)

    def connection(self, frame: Array, gradient: Array, s: Array) -> Array:
        return flatten(matmul(_matrix(s, frame), unflatten(gradient, frame)))

    def tangent_part(self, frame: Array, s: Array) -> Array:
        return flatten(_matrix(s, frame))

    def basis(self, frame: Array) -> Array:
        n = frame.shape[-1]
        phases = (1, 1j) if jnp.iscomplexobj(frame) else (1,)
        rows = []
        for i, j in itertools.combinations_with_replacement(range(n), 2):
            for phase in phases[: 1 if i == j else 2]:
                element = np.zeros((n, n), complex)
                element[i, j], element[j, i] = phase, np.conj(phase)
                parts = np.stack([element.real, element.imag][: len(phases)])
                rows.append(parts.ravel() / np.linalg.norm(element))
        return jnp.asarray(np.stack(rows), real_dtype(frame))

    def walk(self, frame: Array, s: Array, geodesic: bool) -> Array:
        """L exp(S/2). Multiplying by a function of S keeps the frame parallel."""
        local = _matrix(s, frame)
        if geodesic:
            values, vectors = basic.eigh(local)
            return matmul(frame, basic.compose(jnp.exp(values / 2), vectors))
        return matmul(frame, approximate_half_exponential(local, matmul(local, local)))

    def is_in_range(self, frame: Array) -> Array:
        """No entry of the point is larger than its trace, which takes no product."""
        return jnp.isfinite(basic.dot(frame, frame))

    def carry(self, origin: Array, target: Array, s: Array, parallel: bool) -> Array:
        return s

    def overreach(self, frame: Array, s: Array) -> Array:
        """Estimates ‖S‖₂ by (tr S⁸ / tr S⁴)^¼, which needs no eigendecomposition."""
        length = basic.norm(s)
        unit = _matrix(s, frame) / basic.nonzero(length)
        second = matmul(unit, unit)
        fourth = matmul(second, second)
        ratio = basic.dot(fourth, fourth) / basic.nonzero(basic.dot(second, second))
        return length * jnp.sqrt(jnp.sqrt(ratio)) / SPECTRAL_REACH

    def grain(self, frame: Array) -> Array:
        """From the diagonals of P and its inverse, so that the units of its rows do not count."""
        factor = basic.cholesky(gram(frame))
        sizes = jnp.linalg.norm(frame, axis=1)
        inflations = jnp.sum(jnp.abs(basic.invert_lower(factor) * sizes) ** 2, axis=0)
        # A matrix that rounding has left indefinite has no factor.
        return jnp.fmin(basic.epsilon(sizes) * jnp.linalg.norm(inflations), 1)

    def generic_tangent(self, frame: Array) -> Array:
        # Made symmetric in NumPy, it leaves nothing to compile.
        noise = np.random.default_rng(0).standard_normal((2, *frame.shape))
        parts = [noise[0] + noise[0].T, noise[1] - noise[1].T][: 1 + jnp.iscomplexobj(frame)]
        return jax.lax.optimization_barrier(jnp.asarray(np.ravel(parts) / 2, real_dtype(frame)))

    def probes(self, frame: Array) -> list[Array]:
        return [flatten(identity_like(frame))]

    def spectrum(
        self, frame: Array, responses: Sequence[Array], typical: Array
    ) -> tuple[Array, Array]:
        values, vectors = basic.eigh(_matrix(responses[0], frame))
        return guard_curvatures(values, typical), vectors

    def precondition(self, frame: Array, spectrum: tuple[Array, Array], s: Array) -> Array:
        """Solve (|A| X + X |A|)/2 = S, where A is the derivative along the identity."""
        values, vectors = spectrum
        rotated = congruence(adjoint(vectors), unflatten(s, frame))
        solved = congruence(vectors, rotated / (values[:, None] / 2 + values / 2))
        return flatten(hermitian_part(solved))


def _matrix(s: Array, frame: Array) -> Array:
    return hermitian_part(unflatten(s, frame))
