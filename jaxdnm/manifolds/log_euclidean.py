"""The log-Euclidean metric: the Frobenius metric on the logarithms, in which the space is flat."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten
from jaxdnm._jax.control import all_finite
from jaxdnm.linalg import expm, spectra
from jaxdnm.linalg.basic import cholesky, dot, epsilon, hermitian_part
from jaxdnm.linalg.divided_differences import LOGARITHM
from jaxdnm.linalg.frechet import matrix_function
from jaxdnm.manifolds.hermitian_coordinates import (
    MATRIX_AXES,
    HermitianCoordinates,
    as_matrix,
    rounding_error_of_gram,
)


def logarithm_and_error(x: Array) -> tuple[Array, Array]:
    x = hermitian_part(x)
    values, vectors, error = spectra.definite_eigh(x)
    return matrix_function(LOGARITHM, x, values, vectors, jnp.log(values)), error


def logarithm(x: Array) -> Array:
    return logarithm_and_error(x)[0]


def inner(x: Array, u: Array, v: Array) -> Array:
    return dot(_flatten_at(x, u), _flatten_at(x, v), MATRIX_AXES)


def exp(x: Array, v: Array) -> Array:
    return expm(logarithm(x) + _flatten_at(x, v))


retract = exp


def log(x: Array, y: Array) -> Array:
    origin = logarithm(x)
    return _curve_at(origin, logarithm(y) - origin)


def squared_dist(x: Array, y: Array) -> Array:
    gap = logarithm(y) - logarithm(x)
    return dot(gap, gap, MATRIX_AXES)


def transport(x: Array, y: Array, v: Array) -> Array:
    return _curve_at(logarithm(y), _flatten_at(x, v))


def _flatten_at(x: Array, v: Array) -> Array:
    """The change of the logarithm along `v`."""
    x, v = jnp.broadcast_arrays(x, v)
    return hermitian_part(jax.jvp(logarithm, (x,), (v,))[1])


def _curve_at(origin: Array, s: Array) -> Array:
    """The change of the point, when its logarithm `origin` changes by `s`."""
    origin, s = jnp.broadcast_arrays(origin, s)
    return hermitian_part(jax.jvp(expm, (origin,), (s,))[1])


class _LogarithmCoordinates(HermitianCoordinates):
    """The frame is the logarithm."""

    def frame(self, x: Array) -> Array:
        return logarithm(x)

    def point(self, frame: Array) -> Array:
        return expm(frame)

    def to_local(self, frame: Array, v: Array) -> Array:
        return flatten(_flatten_at(expm(frame), v.astype(frame.dtype)))

    def from_local(self, frame: Array, s: Array) -> Array:
        return _curve_at(frame, as_matrix(s, frame))

    def velocity(self, frame: Array, s: Array) -> Array:
        return as_matrix(s, frame)

    def walk(self, frame: Array, s: Array, geodesic: bool) -> Array:
        return frame + as_matrix(s, frame)

    def is_in_range(self, frame: Array) -> Array:
        return all_finite(cholesky(expm(frame)))

    def rounding_error(self, frame: Array) -> Array:
        return rounding_error_of_gram(expm(frame / 2)) + epsilon(frame) * jnp.max(jnp.abs(frame))


coordinates = _LogarithmCoordinates
