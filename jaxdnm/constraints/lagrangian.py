"""The Lagrangian f + y·c to second order at one point, and the sizes that stand in for units."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import triangular
from jaxdnm.linalg.basic import hermitian_part, matvec, nonzero
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.numerics.scaling import SAMPLES, diagonal_scales
from jaxdnm.numerics.tolerances import Precision
from jaxdnm.problem.field import Derivative, Problem, images_of
from jaxdnm.problem.statement import Statement

# Until it has a multiplier, a constraint is taken to weigh this share of the objective.
LEAST_WEIGHT = 1e-2
# The objective's size falls no faster. Where it vanishes, errors would else never look small.
FASTEST_FALL = 1e-2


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
        return Matrices(hessian, jacobian, axes, curvatures, len(free))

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
    products: int

    @staticmethod
    def of(at: Expansion, free: Array, typical: Array) -> "Operators":
        found = Operators(at, free, typical, SAMPLES)
        images = _sampled(lambda s: found.hessian(at.tangent_part(s)), typical)
        return found._replace(curvatures=at.pool(images / typical))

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


class Sizes(NamedTuple):
    """What a move of each unknown by its typical size does. With these, units do not matter."""

    objective: Array  # For the mean unknown.
    slopes: Array  # To each constraint,
    constraints: Array  # and that with its value, but never zero.
    metric: Array  # The curvature that each unknown has, or that its forces are worth.
    first: Array  # The objective's at the start, before any multiplier; zero until then.


def measure(
    at: Expansion, linear: Matrices | Operators, free: Array, typical: Array, y: Array, last: Sizes
) -> Sizes:
    pull, slopes = jnp.where(free, jnp.abs(at.weight * at.slope), 0), linear.row_norms(typical)
    effects = (pull + linear.curvatures * typical) * typical
    constraints = nonzero(slopes + jnp.abs(at.values))
    objective = jnp.sum(effects) / jnp.maximum(jnp.sum(free), 1).astype(effects.dtype)
    objective = jnp.where(at.weight > 0, objective, jnp.sum((y * constraints) ** 2))
    # Multipliers that have run away and come back must not leave every error looking small.
    floor = jnp.minimum(
        FASTEST_FALL * last.objective, jnp.where(at.weight > 0, last.first, jnp.inf)
    )
    objective = nonzero(jnp.maximum(objective, floor))
    pull += linear.column_norms(jnp.abs(y) + LEAST_WEIGHT * objective / constraints)
    least = Precision(typical).root * objective / typical / typical
    metric = at.pool(jnp.maximum(linear.curvatures + pull / typical, least))
    return Sizes(
        objective, slopes, constraints, metric, jnp.where(last.first > 0, last.first, objective)
    )
