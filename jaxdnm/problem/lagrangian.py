"""The Lagrangian f + y·c to second order at one point."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.krylov import Operator
from jaxdnm.manifolds.coordinates import Frame, Point
from jaxdnm.problem.field import Derivative, Problem
from jaxdnm.problem.statement import Statement


class Lagrangian(NamedTuple):
    problem: Problem  # The objective's, without bounds.
    frame: Frame
    value: Array  # f.
    objective_gradient: Array
    objective_derivative: Derivative  # Its Hessian.
    weight: Array  # That of f in the Lagrangian: one, or zero in the restoration phase.
    values: Array  # c.
    equalities: int  # So many of them are to be zero, and the rest at most that.
    forces: Array  # Aᵀy, where A is the Jacobian of c.
    jacobian: Operator  # A.
    constraint_hessian: Operator  # The Hessian of y·c.

    @property
    def gradient(self) -> Array:
        return self.weight * self.objective_gradient + self.forces

    def tangent_part(self, s: Array) -> Array:
        return self.problem.coordinates.tangent_part(self.frame, s)

    def pool(self, sizes: Array) -> Array:
        return self.problem.coordinates.pool(self.frame, sizes)


def expand(
    statement: Statement, parameters: list[Any], frame: Frame, y: Array, weight: Array
) -> Lagrangian:
    problem = dataclasses.replace(statement.pose(parameters), box=None)
    at, objective = problem.linearize(frame)
    unconstrained = Lagrangian(
        problem=problem,
        frame=frame,
        value=at.value,
        objective_gradient=at.residual,
        objective_derivative=objective,
        weight=weight,
        values=y,
        equalities=statement.equalities,
        forces=jnp.zeros_like(at.residual),
        jacobian=lambda s: s[:0],
        constraint_hessian=jnp.zeros_like,
    )
    if statement.constraints is None:
        return unconstrained
    forces, derivative = weighted_constraints(statement).pose([*parameters, y]).linearize(frame)
    coordinates = problem.coordinates
    values, jvp = statement.linearized(statement.constraints, parameters)(coordinates.point(frame))
    return unconstrained._replace(
        values=values,
        forces=forces.residual,
        jacobian=lambda s: jvp(vary_like(coordinates.from_local(frame, s), frame)),
        constraint_hessian=derivative.apply,
    )


def weighted_constraints(statement: Statement) -> Statement:
    """y·c as an objective. Its last parameter is y."""
    constraints = statement.constraints
    assert constraints is not None

    def weighted(x: Point, every: list[Array]) -> Array:
        return jnp.sum(every[-1] * constraints(x, every[:-1]))

    return Statement("minimum", statement.manifold, weighted, one_mode_only=statement.one_mode_only)
