"""The augmented Lagrangian, by which the ordinary solver checks a KKT point.

    φ = f + Σ (yᵢ cᵢ + ½ ρᵢ cᵢ²)    over the active constraints, plus a constant

A KKT point is a stationary point of φ, and for a large ρ it is a minimum of φ just if it is one
along the constraints (Nocedal and Wright, section 17.3). Without f, φ is the violation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.constraints.state import Interior
from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.problem.active_set import ConstraintKinds
from jaxdnm.problem.losses import Residuals
from jaxdnm.problem.statement import Statement


class Penalty(NamedTuple):
    weight: Array  # That of f.
    multipliers: Array
    stiffness: Array  # ρ; zero for a constraint that is left out.


def penalty_at(interior: Interior, kinds: ConstraintKinds) -> Penalty:
    """ρ is ε⁻ᵖ over each constraint's compliance, with p = ¼, ⅜ and then ½ as the rounds go on.

    A larger ρ is surer to make φ convex across the constraints, and a smaller one keeps more
    digits. At a KKT point y − ρc takes the place of y, so that ∇φ is the Lagrangian's gradient
    whatever rounding has left of c.
    """
    found, barrier, rounds = interior.found, interior.path.barrier, interior.rounds
    y, sizes, precision = found.multipliers, found.sizes, Precision(found.value)
    # A constraint that bears no force may be left to one side, unless that has led out of it.
    bears_force = kinds.binding(y * sizes.constraints, precision.noise * sizes.objective)
    binds = jnp.where(
        rounds > 1,
        kinds.active(found.values, precision.small * sizes.slopes),
        bears_force & kinds.active(found.values, precision.short * sizes.slopes),
    )
    natural = sizes.constraints / sizes.objective * sizes.constraints
    compliance = jnp.where(found.compliance > 0, found.compliance, natural)
    power = jnp.minimum(2 + rounds, 4).astype(y.dtype) / 8
    stiffness = precision.eps**-power / compliance
    y -= jnp.where(found.is_solved, stiffness * found.values, 0)
    return Penalty(
        jnp.where(barrier.restores, 0, jnp.ones_like(found.value)),
        jnp.where(binds & ~barrier.restores, y, 0),
        jnp.where(binds, jnp.where(barrier.restores, 1 / barrier.sizes**2, stiffness), 0),
    )


def penalised(statement: Statement) -> Statement:
    """φ. Its last parameters are a `Penalty`. For a fit it is a sum of squares too."""
    constraints, residuals, count = statement.constraints, statement.residuals, len(Penalty._fields)
    assert constraints is not None

    def split(every: list[Any]) -> tuple[list[Any], Penalty]:
        return every[:-count], Penalty(*every[-count:])

    def added(x: Any, every: list[Any]) -> Array:
        parameters, (_, multipliers, stiffness) = split(every)
        root = jnp.sqrt(stiffness)
        return multipliers / nonzero(root) + root * constraints(x, parameters)

    def objective(x: Any, every: list[Any]) -> Array:
        parameters, penalty = split(every)
        own = penalty.weight * statement.function(x, parameters)
        return own + jnp.sum(added(x, every) ** 2) / 2

    def all_residuals(x: Any, every: list[Any]) -> Residuals:
        assert residuals is not None
        (parameters, penalty), more = split(every), added(x, every)
        values, weights, cost, _ = residuals(x, parameters)
        if weights.ndim:
            weights = jnp.concatenate([weights, jnp.ones_like(more)])
        cost = penalty.weight * cost + jnp.sum(more**2) / 2
        return Residuals(jnp.concatenate([penalty.weight * values, more]), weights, cost)

    def with_rest(x: Any, every: list[Any]) -> Residuals:
        (parameters, penalty), more = split(every), added(x, every)
        own = penalty.weight * statement.function(x, parameters)
        return Residuals(more, jnp.ones((), more.dtype), own + jnp.sum(more**2) / 2, own)

    def on_own_parameters(function: Callable[..., Any] | None) -> Any:
        return function and (lambda *arguments: function(*arguments[:-1], split(arguments[-1])[0]))

    is_split = residuals is None and statement.linear_solver == "sparse"
    return dataclasses.replace(
        statement,
        function=objective,
        of_definite=None,
        prefers_dense=True,
        residuals=with_rest if is_split else residuals and all_residuals,
        has_rest=is_split,
        sparsity_cache=statement.sparsity_cache.part("penalised"),
        constraints=None,
        bounds=on_own_parameters(statement.bounds),
        preconditioner=on_own_parameters(statement.preconditioner),
    )
