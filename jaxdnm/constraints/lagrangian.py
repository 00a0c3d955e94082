"""The Lagrangian f + y·c to second order at one point."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import triangular
from jaxdnm.linalg.basic import hermitian_part, matvec
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear.scaling import SAMPLES, diagonal_scales
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Derivative, Problem, images_of
from jaxdnm.problem.statement import Statement


class Expansion(NamedTuple):
    problem: Problem  # The objective's, without bounds.
    frame: Frame
    value: Array  # f.
    slope: Array  # Its gradient.
    objective: Derivative  # Its Hessian.
    weight: Array  # That of f in the Lagrangian: one, or zero in the restoration phase.
    values: Array  # c.
    forces: Array  # Aᵀy, where A is the Jacobian of c.
    push: Operator  # A.
    bend: Operator  # The Hessian of y·c.

    @property
    def gradient(self) -> Array:
        return self.weight * self.slope + self.forces

    def tangent_part(self, s: Array) -> Array:
        return self.problem.coordinates.tangent_part(self.frame, s)

    def pool(self, sizes: Array) -> Array:
        return self.problem.coordinates.pool(self.frame, sizes)


def expand(
    statement: Statement, parameters: list[Any], frame: Frame, y: Array, weight: Array
) -> Expansion:
    problem = dataclasses.replace(statement.pose(parameters), box=None)
    (at, objective), constraints = problem.linearize(frame), statement.constraints
    own = problem, frame, at.value, at.residual, objective, weight
    if constraints is None:
        return Expansion(*own, y, jnp.zeros_like(at.residual), lambda s: s[:0], jnp.zeros_like)

    def weighed(x: Any, every: list[Any]) -> Array:
        return jnp.sum(every[-1] * constraints(x, every[:-1]))

    rest = Statement("minimum", statement.manifold, weighed, any_mode=statement.any_mode)
    forces, bend = rest.pose([*parameters, y]).linearize(frame)
    coordinates = problem.coordinates
    values, along = statement.linearized(constraints, parameters)(coordinates.point(frame))

    def push(s: Array) -> Array:
        return along(vary_like(coordinates.from_local(frame, s), frame))

    return Expansion(*own, values, forces.residual, push, bend.apply)


class Matrices(NamedTuple):
    """The Hessian of the Lagrangian in the free coordinates, and A."""

    hessian: Array
    jacobian: Array
    tangents: Array  # The projector onto the tangent space.
    curvatures: Array  # The size of the Hessian's diagonal.
    objective_curvatures: Array  # The same without the constraints.
    products: int

    @staticmethod
    def of(at: Expansion, free: Array, is_exact: Array) -> "Matrices":
        """Unless it `is_exact`, a fit has Gauss–Newton's Hessian."""
        axes = jax.vmap(at.tangent_part)(vary_like(jnp.eye(len(free), dtype=at.slope.dtype), free))
        squares = at.objective.squares
        if squares is None or squares.second is None:
            own = images_of(at.objective.apply, axes)
        else:
            columns = images_of(squares.jacobian, axes)
            own = gauss_newton = triangular.product(columns, columns.T)
            own = when(is_exact, lambda: gauss_newton + images_of(squares.second, axes), own)
        hessian = at.weight * own + images_of(at.bend, axes)
        hessian = hermitian_part(jnp.where(free & free[:, None], hessian, 0))
        jacobian = images_of(at.push, axes).T if len(at.values) else axes[:0]
        jacobian = jnp.where(free | jnp.isfinite(jacobian), jacobian, 0)
        curvatures = diagonal_scales(hessian, at.pool) ** 2
        objective_curvatures = at.pool(jnp.where(free, jnp.abs(jnp.diagonal(own)), 0))
        return Matrices(hessian, jacobian, axes, curvatures, objective_curvatures, len(free))

    def push(self, s: Array) -> Array:
        return matvec(self.jacobian, s)

    def pull(self, w: Array) -> Array:
        return matvec(self.jacobian.T, w)

    def row_norms(self, moves: Array) -> Array:
        """Those of A diag(`moves`)."""
        return _lengths(self.jacobian * moves)

    def column_norms(self, weights: Array) -> Array:
        """Those of diag(`weights`) A."""
        return _lengths(self.jacobian.T * weights)


class Operators(NamedTuple):
    """As `Matrices`, by products alone. Sizes are sampled."""

    at: Expansion
    free: Array
    curvatures: Array
    objective_curvatures: Array
    products: int

    @staticmethod
    def of(at: Expansion, free: Array, typical: Array) -> "Operators":
        def both(s: Array) -> Array:
            s = jnp.where(free, at.tangent_part(s), 0)
            own = at.objective.apply(s)
            return jnp.where(free, jnp.stack([at.weight * own + at.bend(s), own]), 0).ravel()

        curvatures = _sampled(both, typical).reshape(2, -1) / typical
        return Operators(at, free, at.pool(curvatures[0]), at.pool(curvatures[1]), SAMPLES)

    def hessian(self, s: Array) -> Array:
        at, s = self.at, jnp.where(self.free, s, 0)
        return jnp.where(self.free, at.weight * at.objective.apply(s) + at.bend(s), 0)

    def push(self, s: Array) -> Array:
        return self.at.push(s)

    def pull(self, w: Array) -> Array:
        at = self.at
        return at.tangent_part(jax.linear_transpose(at.push, at.slope)(vary_like(w, at.values))[0])

    def row_norms(self, moves: Array) -> Array:
        return _sampled(lambda s: self.push(self.at.tangent_part(s)), moves)

    def column_norms(self, weights: Array) -> Array:
        return _sampled(self.pull, weights)


def _sampled(apply: Callable[[Array], Array], sizes: Array) -> Array:
    """Roughly the norms of the rows of a map, and exactly those with one entry."""
    generic = generic_array(Probe.KKT_SIZES, (SAMPLES, len(sizes)), sizes.dtype)
    generic *= 1 / jnp.sqrt(jnp.sum(generic**2, axis=0))
    return _lengths(jax.vmap(apply)(generic * sizes).T)


def _lengths(rows: Array) -> Array:
    return triangular.row_norms(rows) if rows.size else jnp.zeros(len(rows), rows.dtype)
