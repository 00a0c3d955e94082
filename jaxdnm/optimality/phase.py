"""The common phase of a complex point, which most objectives ignore.

Their minima are then circles. As it stands the Hessian is singular, which costs an estimate
hundreds of products, and then a diagnosis. Once the function has shown the circle to be level, it
is enough that the Hessian be definite across it.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.linalg.basic import norm
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.coordinates import Coordinates, Frame
from jaxdnm.problem.field import Iterate, Problem

# A short turn and a long one, each to both sides.
TURNS = 4


def ignores_phase(problem: Problem, iterate: Iterate, operator_norm: Array) -> Array:
    """Whether turning the point does no more to the value and the gradient than rounding it."""
    coordinates, precision = problem.coordinates, Precision(iterate.residual)
    x = coordinates.point(iterate.frame)
    size, gradient = norm(x), coordinates.from_local(iterate.frame, iterate.residual)
    blur = precision.rounding * operator_norm * size

    def is_unchanged(angle: Array) -> Array:
        turn = jnp.exp(1j * angle)
        turned = problem.visit(coordinates.frame(turn * x))
        change = turned.residual - coordinates.to_local(turned.frame, turn * gradient)
        allowance = precision.rounding * jnp.abs(iterate.value) + blur * size
        return (norm(change) <= blur) & (jnp.abs(turned.value - iterate.value) <= allowance)

    # One radian is no whole part of a circle, so no discrete symmetry passes for this one.
    angles = jnp.array([precision.short, -precision.short, 1, -1], size.dtype)
    return jnp.all(lax.map(is_unchanged, angles))


def turning_direction(coordinates: Coordinates, frame: Frame) -> Array:
    """The unit vector that only turns the point."""
    direction = coordinates.to_local(frame, 1j * coordinates.point(frame))
    return direction / norm(direction)
