"""Even functions of an angle, written so that all their derivatives are right at zero."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import identity_like, matmul

# Below this size of the argument, SERIES_TERMS of each series reach the rounding of float64.
SERIES_RADIUS = 0.01
SERIES_TERMS = 9
# With angles up to a quarter turn, each term of the matrix series is at most half the last.
MATRIX_SERIES_TERMS = 54


def _series(argument: Array, coefficients: list[float]) -> Array:
    small = jnp.where(jnp.abs(argument) < SERIES_RADIUS, argument, 0)
    total = jnp.zeros_like(small)
    for coefficient in reversed(coefficients):
        total = total * small + coefficient
    return total


def cosine_and_sinc(square: Array, curvature: int) -> tuple[Array, Array]:
    """cos θ and sin θ / θ from θ², or cosh θ and sinh θ / θ for curvature −1."""
    near = square < SERIES_RADIUS
    angle = jnp.sqrt(jnp.where(near, 1, square))
    cos, sin = (jnp.cos, jnp.sin) if curvature > 0 else (jnp.cosh, jnp.sinh)
    even, odd = (
        _series(-curvature * square, [1 / math.factorial(2 * k + o) for k in range(SERIES_TERMS)])
        for o in (0, 1)
    )
    return jnp.where(near, even, cos(angle)), jnp.where(near, odd, sin(angle) / angle)


def sine_deficit(square: Array, sinc: Array) -> Array:
    """(θ − sin θ) / θ³, from θ² and sin θ / θ."""
    near = square < SERIES_RADIUS
    series = _series(-square, [1 / math.factorial(2 * k + 3) for k in range(SERIES_TERMS)])
    return jnp.where(near, series, (1 - sinc) / jnp.where(near, 1, square))


def angle_over_sine_near_zero(haversine: Array) -> Array:
    """θ / sin θ from u = sin²(θ/2), for |u| < SERIES_RADIUS; u < 0 is the hyperbolic case."""
    terms = [math.prod(j / (j + 0.5) for j in range(1, k + 1)) for k in range(SERIES_TERMS)]
    return _series(haversine, terms)


def matrix_angle_over_sine(cosine: Array) -> Array:
    """Θ / sin Θ from the Hermitian matrix cos Θ, for angles up to a quarter turn."""
    identity = identity_like(cosine)
    haversine = (identity - cosine) / 2
    indices = jnp.arange(MATRIX_SERIES_TERMS, 0, -1, dtype=cosine.real.dtype)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + k / (k + 0.5) * matmul(haversine, total), None

    return lax.scan(horner, vary_like(identity, cosine), indices)[0]
