"""The sizes of the objective and the constraints, which make the method independent of units.

Each is the change that a move of the unknowns by their typical sizes would cause, extrapolated from
the derivatives at one point. That fails beside a bound that guards a logarithm or a root: the
derivatives are huge there, and only there, so every error would look small. An unknown whose
derivatives have grown in this way is *singular*, and counts as it did further from the bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.kkt import KKTMatrix
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.problem.lagrangian import Lagrangian

# Until it has a multiplier, a constraint is taken to weigh this share of the objective.
LEAST_WEIGHT = 1e-2
# The objective's size falls no faster. Where it vanishes, errors would else never look small.
FASTEST_FALL = 1e-2
# An unknown is singular if its derivatives have grown by this factor on the way to a bound.
SINGULAR_GROWTH = 100


class Sizes(NamedTuple):
    """With t the typical sizes, g the objective's gradient, and H and A as in `linear/kkt.py`."""

    objective: Array  # The mean of |Hᵢᵢ| tᵢ² + |gᵢ| tᵢ.
    slopes: Array  # ‖Aⱼ diag(t)‖, the change of each constraint over the typical sizes.
    constraints: Array  # That plus |cⱼ|, but never zero.
    metric: Array  # The diagonal M of the damping: |Hᵢᵢ|, plus the forces on the unknown over tᵢ.
    first: Array  # The objective's at the start, before any multiplier; zero until then.
    objective_alone: Array  # For the unknown of most effect, without the constraints.
    inner_metric: Array  # The metric when each unknown was last clear of its bounds, or zero.
    trust: Array  # The share of its typical size over which each unknown's derivatives hold.

    @staticmethod
    def unknown(unknowns: Array, rows: Array) -> "Sizes":
        """Before the first point. The arguments are zeros, for the unknowns and the constraints."""
        zero = jnp.zeros((), unknowns.dtype)
        return Sizes(
            objective=zero,
            slopes=rows,
            constraints=rows + 1,
            metric=unknowns,
            first=zero,
            objective_alone=zero,
            inner_metric=unknowns,
            trust=unknowns,
        )


def measure(
    at: Lagrangian,
    linear: KKTMatrix,
    free: Array,
    is_near_bound: Array | None,
    scaled: ScaledNorm,
    y: Array,
    last: Sizes,
) -> Sizes:
    """`is_near_bound` is None if there are no bounds."""
    typical, forces = scaled.typical, jnp.where(free, jnp.abs(at.weight * at.objective_gradient), 0)

    stiffness = linear.curvatures + forces / typical
    trust, slopes = jnp.ones_like(typical), linear.row_norms(typical)
    if is_near_bound is not None:
        is_singular = is_near_bound & (stiffness >= SINGULAR_GROWTH * last.inner_metric)
        trust = jnp.where(is_singular, last.inner_metric / nonzero(stiffness), 1)
        # A constraint's own slope can be singular too, before it has any multiplier.
        has_jumped = (slopes > SINGULAR_GROWTH * last.slopes) | jnp.any(is_singular)
        clear = linear.row_norms(jnp.where(is_near_bound, scaled.magnitudes, typical))
        slopes = jnp.where(has_jumped, clear, slopes)

    constraints = nonzero(slopes + jnp.abs(at.values))
    effects = stiffness * typical * (trust * typical)
    objective = jnp.sum(effects) / jnp.maximum(jnp.sum(free), 1).astype(effects.dtype)
    objective = jnp.where(at.weight > 0, objective, jnp.sum((y * constraints) ** 2))
    # Multipliers that have run away and come back must not leave every error looking small.
    floor = jnp.minimum(
        FASTEST_FALL * last.objective, jnp.where(at.weight > 0, last.first, jnp.inf)
    )
    objective = nonzero(jnp.maximum(objective, floor))
    alone = jnp.max((forces + linear.objective_curvatures * typical) * (trust * typical))

    forces += linear.column_norms(jnp.abs(y) + LEAST_WEIGHT * objective / constraints)
    least = Precision(typical).sqrt_eps * objective / typical / typical
    metric = inner = at.pool(jnp.maximum(linear.curvatures + forces / typical, least))
    if is_near_bound is not None:
        inner = jnp.where(is_near_bound, last.inner_metric, metric)
    return Sizes(
        objective=objective,
        slopes=slopes,
        constraints=constraints,
        metric=metric,
        first=jnp.where(last.first > 0, last.first, objective),
        objective_alone=jnp.maximum(alone, FASTEST_FALL * last.objective_alone),
        inner_metric=inner,
        trust=trust,
    )
