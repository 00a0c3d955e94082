"""Takes success from a solve on a quotient whose functions break the quotient's symmetry.

Steps never change the basis or the factors alone, so they cannot see a slope that way, and would
end at a point that is no solution.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten
from jaxdnm.linalg.basic import dot
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.coordinates import Point
from jaxdnm.problem.field import Problem
from jaxdnm.problem.modes import Function
from jaxdnm.problem.statement import Statement
from jaxdnm.solution import Solution
from jaxdnm.status import Cause, status_of

# Another factor's optimum can cancel the slope, but only as well as the solve has found it.
LOOSENESS = 100


def demand_invariance(statement: Statement, parameters: list[Array], found: Solution) -> Solution:
    """`found`, as a failure if its objective, its active constraints or its field break it."""
    if not statement.manifold._is_quotient:
        return found
    if statement.constraints is not None:
        statement = _lagrangian(statement, statement.constraints, found.multipliers)
    problem = statement.pose(parameters)
    breaks = _objective_breaks_symmetry if problem.is_gradient else _field_breaks_symmetry
    is_refuted = found.success & breaks(problem, found)
    cause = jnp.where(is_refuted, Cause.NOT_INVARIANT, found._cause).astype(jnp.int32)
    success = found.success & ~is_refuted
    return dataclasses.replace(found, status=status_of(cause), success=success, _cause=cause)


def _lagrangian(statement: Statement, constraints: Function, multipliers: Any) -> Statement:
    """A constraint that depends on the basis gives this a slope, unless it is inactive."""

    def lagrangian(x: Point, parameters: list[Array]) -> Array:
        return statement.function(x, parameters) + dot(multipliers, constraints(x, parameters))

    return dataclasses.replace(statement, function=lagrangian, residuals=None, of_definite=None)


def _objective_breaks_symmetry(problem: Problem, found: Solution) -> Array:
    """The slope must show both at the point and at a generic one, which also gives it a scale."""
    manifold, x = problem.coordinates.manifold, found.point
    precision = Precision(found.residual_norm)

    def read(x: Point) -> tuple[Array, Array]:
        value, differential = problem.evaluate(x)
        return value, manifold._gauge_slopes(x, differential)

    values, readings = lax.map(read, _stacked(x, manifold._nudged(x)))
    slopes, scales = readings[..., 0], jnp.max(readings[..., 1], axis=0)
    floor = precision.small * scales + precision.noise * jnp.max(jnp.abs(values))
    left = LOOSENESS * found.residual_norm * _length(x)
    return jnp.any((slopes[0] > floor + left) & (slopes[1] > floor))


def _field_breaks_symmetry(problem: Problem, found: Solution) -> Array:
    """A field X on a quotient has X(x Q) = X(x) Q, for every change of basis Q.

    One that does not, at a generic point, is refuted if that matters at the solution: the
    projection has discarded a part that turns the basis, or the field is not zero in another
    basis. The second test is left out beside other factors, which may make up for the basis.
    """
    coordinates, x = problem.coordinates, found.point
    manifold, precision = coordinates.manifold, Precision(found.residual_norm)
    regauged, aside = manifold._regauged, manifold._nudged(x)

    def read(x: Point) -> tuple[Any, Array, Array, Array]:
        vector = problem.evaluate(x)[1]
        tangent = manifold.project(x, vector)
        slopes = manifold._gauge_slopes(x, jax.tree.map(jnp.conj, vector))
        return tangent, manifold.norm(x, tangent), _length(vector), slopes

    points = _stacked(x, regauged(x), aside, regauged(aside))
    tangents, norms, lengths, readings = lax.map(read, points)
    generic, turned = (jax.tree.map(lambda a, i=i: a[i], tangents) for i in (2, 3))
    mismatch = _length(jax.tree.map(jnp.subtract, regauged(generic), turned))
    is_dependent = mismatch > precision.small * _length(generic) + precision.noise * lengths[2]
    left = LOOSENESS * found.residual_norm
    floor = precision.small * jnp.max(readings[..., 1], axis=0) + left * _length(x)
    matters = jnp.any(readings[0, :, 0] > floor)
    if all(factor.manifold._is_quotient for factor in jax.tree.leaves(coordinates.factors())):
        matters |= norms[1] > precision.small * norms[3] + left
    return is_dependent & matters


def _stacked(*points: Point) -> Point:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)


def _length(tree: Any) -> Array:
    return jnp.sqrt(dot(flatten(tree), flatten(tree)))
