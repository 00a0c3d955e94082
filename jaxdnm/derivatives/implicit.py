"""The derivative of a solution, by the implicit function theorem.

Where X(x, θ) = 0, dx = −(∇X)⁻¹ ∂X/∂θ dθ. The loop is never differentiated. The rule is
written in terms of the solution that it differentiates, so higher orders follow from it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import one_at_a_time, own_settings
from jaxdnm._jax.linear_map import linear_map, linear_solve
from jaxdnm._jax.meshes import vary_like, varying_axes
from jaxdnm._jax.primitives import is_zero
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import epsilon, matvec, nonzero, norm
from jaxdnm.linalg.probes import Probe
from jaxdnm.linear.basis import Basis
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.operators import KrylovSystem, wants_dense
from jaxdnm.linear.scaling import row_and_column_scales, scaled_inverse, symmetric_scales
from jaxdnm.linear.sparse.messages import Inversion
from jaxdnm.linear.sparse.served import Served
from jaxdnm.manifolds.coordinates import Frame, Point
from jaxdnm.problem.field import Problem

# Keeps the derivative of a failed instance from an array that instances may share.
Shield = Callable[[Array], Array]
Pose = Callable[[list[Array], Shield], Problem]

# Past a condition number of eps to the minus this power, a derivative counts as singular.
SINGULAR_POWER = 0.8
# Iterative solves go to a relative residual of eps to this power, if conditioning allows.
ACCURACY_POWER = 0.7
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
    _, (push, value_change) = jax.jvp(field, ({i: parameters[i] for i in moving},), (moving,))
    fixed_problem = pose(lax.stop_gradient(parameters), lambda array: array)
    build = _dense_inverse if wants_dense(problem, frame) else _krylov_inverse
    build = _sparse_inverse if problem.is_sparse else build
    inverse = build(fixed_problem, lax.stop_gradient(frame), solved & regular)
    shift = _solve(problem, frame, inverse, vary_like(-push, frame))
    shift = problem.coordinates.tangent_part(frame, shift)
    point_change = problem.coordinates.from_local(frame, shift)

    return (point, value), (
        _or_nan(inverse.regular, point_change, moving),
        _or_nan(solved, value_change, moving),
    )


attach.defjvp(own_settings(_attach_jvp), symbolic_zeros=True)


def _is_perturbed(tangent: Any) -> bool:
    return not is_zero(tangent) and tangent.dtype != jax.dtypes.float0


class _Inverse(NamedTuple):
    """The inverse of ∇X on the tangent space, with nothing in it differentiated."""

    apply: Callable[[Array, bool], Array]  # The flag asks for the transpose.
    tangent_part: Callable[[Array], Array]
    scale: Array
    regular: Array


def _solve(problem: Problem, frame: Frame, inverse: _Inverse, b: Array) -> Array:
    """(∇X)⁻¹ b. Redundant coordinates get a multiple of the identity, to keep it invertible."""
    _, derivative = problem.linearize(frame)

    def operator(s: Array) -> Array:
        tangent = problem.coordinates.tangent_part(frame, s)
        return derivative.apply(tangent) + inverse.scale * (s - tangent)

    def solve(c: Array, transposed: bool) -> Array:
        tangent = inverse.tangent_part(c)
        result = inverse.apply(tangent, transposed) + (c - tangent) / inverse.scale
        return jnp.where(inverse.regular, result, 0)

    transposed = None if problem.is_gradient else lambda c: solve(c, True)
    return linear_solve(operator, b, lambda c: solve(c, False), transposed)


def _is_regular(problem: Problem, frame: Frame, condition: Array, distance: Array) -> Array:
    """`distance` bounds the way to the exact solution: ‖(∇X)⁻¹‖ ‖X‖."""
    unit = 1 + jnp.max(problem.coordinates.magnitudes(frame))
    unexplained = (condition < SUSPECT_CONDITION) | (distance < unit / 100)
    return (condition < epsilon(condition) ** -SINGULAR_POWER) & unexplained


def _dense_inverse(problem: Problem, frame: Frame, wanted: Array) -> _Inverse:
    coordinates = problem.coordinates
    iterate, derivative = problem.linearize(frame)
    basis = Basis(coordinates, frame)
    matrix, pool = basis.matrix(derivative.apply, derivative.symmetric), basis.pool
    if problem.is_gradient:
        rows = columns = symmetric_scales(matrix, pool)
    else:
        rows, columns = row_and_column_scales(matrix, pool)
    inverse, condition = scaled_inverse(matrix, rows, columns)
    distance = norm(jnp.abs(inverse) @ pool(jnp.abs(basis.components(iterate.residual))))
    return _Inverse(
        lambda b, transposed: basis.vector(
            matvec(inverse.T if transposed else inverse, basis.components(b))
        ),
        functools.partial(coordinates.tangent_part, frame),
        nonzero(jnp.max(jnp.abs(matrix))),
        wanted & _is_regular(problem, frame, condition, distance),
    )


def _krylov_inverse(problem: Problem, frame: Frame, wanted: Array) -> _Inverse:
    iterate, derivative = problem.linearize(frame)
    system = KrylovSystem(problem, frame, derivative, jnp.zeros((), real_dtype(frame)))
    # A consistent right-hand side would hide a null space; a generic one cannot.
    limits = krylov.Limits(system.probe_tolerance, system.max_products, wanted)
    generic = problem.coordinates.generic_tangent(Probe.REGULARITY, frame)
    probe = system.solve_surely(generic, limits)
    growth = norm(probe.solution) / norm(generic)
    condition, distance = growth * probe.operator_norm, growth * iterate.residual_norm
    regular = wanted & probe.solved & _is_regular(problem, frame, condition, distance)
    eps = epsilon(growth)
    accuracy = jnp.maximum(eps**ACCURACY_POWER, eps * condition * system.dim**0.5)

    def apply(b: Array, transposed: bool) -> Array:
        limits = krylov.Limits(accuracy, system.max_products, regular)
        result = system.solve_surely(b, limits, transposed)
        return jnp.where(result.solved, result.solution, jnp.nan)

    tangent_part = functools.partial(problem.coordinates.tangent_part, frame)
    return _Inverse(apply, tangent_part, nonzero(probe.operator_norm), regular)


def _sparse_inverse(problem: Problem, frame: Frame, wanted: Array) -> _Inverse:
    """The host keeps its last factor, so each solve after the first only reads the matrix."""
    from jaxdnm.linear.sparse import findings

    iterate, derivative = problem.linearize(frame)
    typical, one = ScaledNorm.at(problem.coordinates, frame).typical, jnp.ones_like(iterate.value)

    def invert(b: Array, transposed: bool, active: Array) -> Inversion:
        def ask() -> Inversion:
            served = Served.of(problem, frame, derivative, typical)
            given = served.point(iterate), served.basis.components(b), transposed
            _, refusal, found = served.run(findings.invert, given, Inversion(given[1], *[one] * 3))
            condition = jnp.where(refusal > 0, jnp.inf, found.condition)
            return Inversion(served.basis.vector(found.solution), condition, *found[2:])

        return one_at_a_time(active, ask, Inversion(b, one, one, one))

    _, condition, distance, scale = invert(iterate.residual, False, wanted)
    regular = wanted & _is_regular(problem, frame, condition, distance)
    return _Inverse(
        lambda b, transposed: invert(b, transposed, regular).solution,
        functools.partial(problem.coordinates.tangent_part, frame),
        nonzero(scale),
        regular,
    )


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
