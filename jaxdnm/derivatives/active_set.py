"""The derivative of a solution within bounds or constraints, with its active set held.

The point and its multipliers are then a critical point of the Lagrangian, which `implicit.py`
differentiates like any other. An entry that is on a bound is replaced by that bound.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten
from jaxdnm.derivatives import implicit
from jaxdnm.derivatives import sizes as natural
from jaxdnm.linalg.basic import nonzero, norm
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.manifolds import Euclidean, Product
from jaxdnm.manifolds.coordinates import Coordinates, Frame, Point
from jaxdnm.problem.active_set import independent_rows
from jaxdnm.problem.field import Problem, images_of
from jaxdnm.problem.statement import Statement
from jaxdnm.solution import Solution
from jaxdnm.status import is_differentiable

# Redundant constraints are sought only in a Jacobian that has at most this many rows and columns.
LARGEST_SORTED = 2000


class _Held(NamedTuple):
    """What stays as it is while the parameters move."""

    point: Point
    sides: Point  # For each entry: −1 on its lower bound, 1 on its upper one, and otherwise 0.
    stiffness: Array  # The objective's size, which the rows that hold things are given too.
    weights: Array  # The units of the multipliers.
    multipliers: Array  # In those units.
    binds: Array  # The constraint is active, and independent of those before it.


def with_derivative(
    make_statement: Callable[[implicit.Shield], Statement], parameters: list[Array], found: Solution
) -> Solution:
    statement, count = make_statement(lambda array: array), len(parameters)
    held = _find_held(statement, lax.stop_gradient(parameters), found)
    leaves, structure = jax.tree.flatten(held)

    def pose(every: list[Array], shield: implicit.Shield) -> Problem:
        return _lagrangian(make_statement(shield), count, structure).pose(every)

    has_constraints = statement.constraints is not None
    unknowns = (found.point, held.multipliers) if has_constraints else found.point
    regular = is_differentiable(found._cause)
    unknowns, value = implicit.attach(
        pose, [*parameters, *leaves], unknowns, found.value, found.success, regular
    )
    point = _placed(statement, unknowns[0] if has_constraints else unknowns, parameters, held)
    multipliers = None
    if has_constraints:
        # The primal goes round the change of units, which would round it.
        change = unknowns[1] - lax.stop_gradient(unknowns[1])
        multipliers = found.multipliers + jnp.where(found.success, held.weights * change, 0)
    return dataclasses.replace(found, point=point, value=value, multipliers=multipliers)


def _find_held(statement: Statement, parameters: list[Array], found: Solution) -> _Held:
    coordinates, sides = statement.manifold._coordinates(), None
    frame = coordinates.frame(found.point)
    own = ScaledNorm.at(coordinates, frame).typical
    # An entry that is all but zero has no units of its own, so plain ones are tried too.
    units = jnp.stack([own, jnp.ones_like(own)]) if statement.constraint_count else own[None]
    sizes = jax.vmap(lambda units: natural.measure(statement, parameters, frame, units))(units)
    if statement.bounds is not None:
        sides = jax.tree.map(_side, found.point, *statement.bounds(parameters))
    # Scaling restores a constraint whose weight is too small, but one too large hides the Hessian.
    weights = jnp.min(sizes.objective[:, None] / nonzero(sizes.constraints), axis=0)
    multipliers, binds = weights, jnp.zeros(0, bool)
    if statement.constraints is not None:
        multipliers = found.multipliers / weights
        binds = statement.constraint_kinds.binding(found.multipliers)
        if max(len(binds), coordinates.size(frame)) <= LARGEST_SORTED:
            normals = _normals(statement, parameters, frame) * binds[:, None]
            binds = independent_rows(_equilibrated(normals, coordinates, frame)).is_chosen
    return _Held(found.point, sides, sizes.objective[0], weights, multipliers, binds)


def _side(entries: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(entries == lower, -1, entries == upper).astype(jnp.int32)


def _normals(statement: Statement, parameters: list[Array], frame: Frame) -> Array:
    """The constraints' gradients as rows, in the entries that no bound holds."""
    assert statement.constraints is not None
    coordinates, box = statement.manifold._coordinates(), statement.pose(parameters).box
    units = jnp.ones_like(coordinates.magnitudes(frame))
    if box is not None:
        units *= jnp.logical_and(*(gap != 0 for gap in box.gaps(frame)))
    _, jvp = statement.linearized(statement.constraints, parameters)(coordinates.point(frame))
    return images_of(lambda s: jvp(coordinates.from_local(frame, s)), jnp.diag(units)).T


def _equilibrated(rows: Array, coordinates: Coordinates, frame: Frame) -> Array:
    """Without the units of constraints and unknowns. The point is no guide: an entry may be 0."""
    rows /= nonzero(jnp.max(jnp.abs(rows), axis=1, keepdims=True))
    rows /= nonzero(coordinates.pool(frame, jnp.max(jnp.abs(rows), axis=0)))
    return rows / nonzero(jax.vmap(norm)(rows))[:, None]


def _placed(statement: Statement, x: Any, parameters: list[Array], held: _Held) -> Any:
    def place(entries: Array, side: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(side == 0, entries, jnp.where(side < 0, lower, upper))

    if statement.bounds is None:
        return x
    return jax.tree.map(place, x, held.sides, *statement.bounds(parameters))


def _lagrangian(statement: Statement, count: int, structure: Any) -> Statement:
    """The parameters after the first `count` are the leaves of a `_Held`."""
    constraints, preconditioner = statement.constraints, statement.preconditioner

    def split(every: list[Array]) -> tuple[list[Array], _Held]:
        return every[:count], structure.unflatten(every[count:])

    def objective(x: Any, every: list[Array]) -> Array:
        parameters, held = split(every)
        value = statement.function(_placed(statement, x, parameters, held), parameters)
        if held.sides is None:
            return value
        # The unknown in the place of an entry that is held has only to stay where it is.
        moves = jax.tree.map(lambda a, b, side: (a - b) * (side != 0), x, held.point, held.sides)
        return value + held.stiffness * jnp.sum(flatten(moves) ** 2) / 2

    plain = Statement(
        "minimum", statement.manifold, objective, statement.linear_solver, statement.one_mode_only
    )
    plain = dataclasses.replace(
        plain, prefers_dense=True, sparsity_cache=statement.sparsity_cache.part("held")
    )
    if constraints is None:
        aid = preconditioner and (lambda x, v, every: preconditioner(x, v, every[:count]))
        return dataclasses.replace(plain, preconditioner=aid)

    def lagrangian(unknowns: tuple[Any, Array], every: list[Array]) -> Array:
        (x, multipliers), (parameters, held) = unknowns, split(every)
        values = constraints(_placed(statement, x, parameters, held), parameters)
        forces = held.weights * jnp.where(held.binds, multipliers, held.multipliers)
        moves = jnp.where(held.binds, 0, multipliers - held.multipliers)
        return objective(x, every) + jnp.sum(forces * values + held.stiffness * moves**2 / 2)

    def blocks(unknowns: Any, v: Any, every: list[Array]) -> Any:
        assert preconditioner is not None
        return preconditioner(unknowns[0], v[0], every[:count]), v[1] / split(every)[1].stiffness

    return dataclasses.replace(
        plain,
        goal="stationary",
        manifold=Product((statement.manifold, Euclidean(statement.constraint_count))),
        function=lagrangian,
        preconditioner=preconditioner and blocks,
    )
