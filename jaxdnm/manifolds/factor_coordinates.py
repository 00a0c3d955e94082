"""Local coordinates for the affine-invariant metric.

The frame is any L with P = L Lᴴ, and the coordinates of V = L S Lᴴ are the entries of S.
"""

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten, unflatten
from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import congruence, hermitian_part, identity_like, matmul
from jaxdnm.manifolds.hermitian_coordinates import (
    HermitianCoordinates,
    as_matrix,
    gram,
    rounding_error_of_gram,
)


def approximate_half_exponential(s: Array, square: Array) -> Array:
    """exp(S/2) to second order, from S and S². The polynomial has no real root."""
    root = identity_like(s) + s / 8 + square / 128
    root = matmul(root, root)
    return matmul(root, root)


class FactorCoordinates(HermitianCoordinates):
    has_connection = True

    def frame(self, x: Array) -> Array:
        return basic.cholesky(x)

    def point(self, frame: Array) -> Array:
        return gram(frame)

    def to_local(self, frame: Array, v: Array) -> Array:
        return flatten(hermitian_part(congruence(basic.inverse(frame), v)))

    def from_local(self, frame: Array, s: Array) -> Array:
        return hermitian_part(congruence(frame, as_matrix(s, frame)))

    def velocity(self, frame: Array, s: Array) -> Array:
        return matmul(frame, as_matrix(s, frame) / 2)

    def connection(self, frame: Array, gradient: Array, s: Array) -> Array:
        return flatten(matmul(as_matrix(s, frame), unflatten(gradient, frame)))

    def walk(self, frame: Array, s: Array, geodesic: bool) -> Array:
        """L exp(S/2). Multiplying by a function of S keeps the frame parallel."""
        local = as_matrix(s, frame)
        if geodesic:
            values, vectors = spectra.eigh(local)
            return matmul(frame, basic.compose(jnp.exp(values / 2), vectors))
        return matmul(frame, approximate_half_exponential(local, matmul(local, local)))

    def is_in_range(self, frame: Array) -> Array:
        """No entry of the point is larger than its trace, which takes no product."""
        return jnp.isfinite(basic.dot(frame, frame))

    def rounding_error(self, frame: Array) -> Array:
        return rounding_error_of_gram(frame)
