"""The derivative of a solution, by the implicit function theorem.

Where X(x, θ) = 0, dx = −(∇X)⁻¹ ∂X/∂θ dθ. The loop is never differentiated. The rule is
written in terms of the solution that it differentiates, so higher orders follow from it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import own_settings
from jaxdnm._jax.linear_map import linear_map, linear_solve
from jaxdnm._jax.meshes import vary_like, varying_axes
from jaxdnm._jax.primitives import is_zero
from jaxdnm.linalg.basic import epsilon
from jaxdnm.linear.choice import linear_solver_for
from jaxdnm.linear.interface import Inverse
from jaxdnm.manifolds.coordinates import Frame, Point
from jaxdnm.problem.field import Problem

# Keeps the derivative of a failed instance from an array that instances may share.
Shield = Callable[[Array], Array]
Pose = Callable[[list[Array], Shield], Problem]

# Past a condition number of eps to the minus this power, a derivative counts as singular.
SINGULAR_POWER = 0.8
# The residual leaves a small curvature in directions that are truly flat. Beyond this
# condition number, a curvature that the residual can explain counts as none.
SUSPECT_CONDITION = 1e3


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(
    pose: Pose, parameters: list[Array], point: Point, value: Array, solved: Array, regular: Array
) -> tuple[Point, Array]:
    """`point` and `value` unchanged, as functions of the `parameters` that `pose` takes."""
    return point, value


def _attach_jvp(pose: Pose, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    parameters, _, _, solved, regular = primals
    point, value = attach(pose, *primals)
    moving = {i: t for i, t in enumerate(tangents[0]) if _is_perturbed(t)}
    if not moving:
        return (point, value), jax.tree.map(jnp.zeros_like, (point, value))

    # A failed instance may hold NaN, and 0 × NaN would reach every shared parameter.
    # Selecting by `solved` on the way in stops that on the way back.
    def shield(array: Array) -> Array:
        # An array that devices share is shielded later, once each has its own copy.
        is_own = varying_axes(solved) <= varying_axes(array)
        matters = is_own and jnp.issubdtype(array.dtype, jnp.inexact)
        return jnp.where(solved, array, lax.stop_gradient(array)) if matters else array

    x, parameters = jax.tree.map(shield, (point, parameters))
    problem = pose(parameters, shield)
    frame = problem.coordinates.frame(x)

    def field(replaced: dict[int, Array]) -> tuple[Array, Array]:
        moved = [shield(replaced[i]) if i in replaced else p for i, p in enumerate(parameters)]
        return pose(moved, shield).field(frame)

    # At a critical point the value changes through the parameters alone.
    _, (field_change, value_change) = jax.jvp(
        field, ({i: parameters[i] for i in moving},), (moving,)
    )
    fixed_problem = pose(lax.stop_gradient(parameters), lambda array: array)
    fixed_frame = lax.stop_gradient(frame)
    is_regular = functools.partial(_is_regular, fixed_problem, fixed_frame)
    solver = linear_solver_for(fixed_problem, fixed_frame)
    inverse = solver.invert(fixed_frame, solved & regular, is_regular)
    shift = _solve(problem, frame, fixed_frame, inverse, vary_like(-field_change, frame))
    shift = problem.coordinates.tangent_part(frame, shift)
    point_change = problem.coordinates.from_local(frame, shift)

    return (point, value), (
        _or_nan(inverse.regular, point_change, moving),
        _or_nan(solved, value_change, moving),
    )


attach.defjvp(own_settings(_attach_jvp), symbolic_zeros=True)


def _is_perturbed(tangent: Any) -> bool:
    return not is_zero(tangent) and tangent.dtype != jax.dtypes.float0


def _solve(problem: Problem, frame: Frame, fixed_frame: Frame, inverse: Inverse, b: Array) -> Array:
    """(∇X)⁻¹ b. Redundant coordinates get a multiple of the identity, to keep it invertible."""
    _, derivative = problem.linearize(frame)

    def operator(s: Array) -> Array:
        tangent = problem.coordinates.tangent_part(frame, s)
        return derivative.apply(tangent) + inverse.scale * (s - tangent)

    def solve(c: Array, transposed: bool) -> Array:
        tangent = problem.coordinates.tangent_part(fixed_frame, c)
        result = inverse.apply(tangent, transposed) + (c - tangent) / inverse.scale
        return jnp.where(inverse.regular, result, 0)

    transposed = None if problem.is_gradient else lambda c: solve(c, True)
    return linear_solve(operator, b, lambda c: solve(c, False), transposed)


def _is_regular(problem: Problem, frame: Frame, condition: Array, distance: Array) -> Array:
    """`distance` bounds the distance to the exact solution: ‖(∇X)⁻¹‖ ‖X‖."""
    unit = 1 + jnp.max(problem.coordinates.magnitudes(frame))
    unexplained = (condition < SUSPECT_CONDITION) | (distance < unit / 100)
    return (condition < epsilon(condition) ** -SINGULAR_POWER) & unexplained


def _or_nan(good: Array, change: Any, causes: Any) -> Any:
    """`change` if `good`. If not, NaN for any tangent or cotangent but zero."""
    alarm = sum(_alarm(tangent, ~good) for tangent in jax.tree.leaves(causes))

    def replace(leaf: Array) -> Array:
        spread = jnp.broadcast_to(alarm, leaf.shape).astype(leaf.dtype)
        return jnp.where(good, leaf, _nan_unless_zero(spread, ~good))

    return jax.tree.map(replace, change)


def _alarm(tangent: Array, bad: Array) -> Array:
    alarm = jnp.sum(_nan_unless_zero(vary_like(tangent, bad), bad)).real
    # Devices that share one point may each hold a part of the data.
    apart = varying_axes(alarm) - varying_axes(bad)
    return lax.psum(alarm, tuple(apart)) if apart else alarm


def _nan_unless_zero(tangent: Array, bad: Array) -> Array:
    """Multiplies by NaN, with 0 × NaN = 0, which JAX would not take for linear."""

    def spoil(bad: Array, t: Array) -> Array:
        return jnp.where(bad & (t != 0), jnp.nan, jnp.zeros_like(t))

    return linear_map(spoil, spoil, bad, tangent)
