"""How the interior-point method enters a path, and crosses over from it to the active set."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.constraints import crossover as crossovers
from jaxdnm.constraints.barrier import Direction, PrimalDual, Sides, length
from jaxdnm.constraints.sizes import Sizes
from jaxdnm.constraints.state import Evaluated, Interior, Phase, PrimalDualMove, staying
from jaxdnm.linalg.tolerances import SLIGHT, Precision, Tolerance
from jaxdnm.linear.kkt import KKTMatrix, KKTStep

# The crossover is first tried after a step this short, and each failure cuts that by the second.
FIRST_THRESHOLD, CAUTION = 0.1, 0.03
# After so many steps on one path, the ordinary solver is asked what the matter is. Those that
# enlarge the point do not count, for they end at the horizon.
LONGEST_PATH = 80


def enter_path(state: Interior, point: PrimalDual, sides: Sides, restores: Array) -> Interior:
    """Begin a path just inside the bounds: to a minimum, or if it `restores`, to feasibility."""
    state = state.along(barrier=state.path.barrier._replace(restores=restores))
    point = point._replace(duals=jnp.zeros_like(point.duals))
    return state.to(Phase.ENTER, staying(point, sides.inward(state.path.entry_scale)))


def back_to_path(state: Interior) -> Interior:
    zeros = jnp.zeros_like(state.move.step.frame)
    return state.to(Phase.RETURN, staying(state.path.point, zeros))


def begin_crossover(
    state: Interior,
    sides: Sides,
    direction: Direction,
    move: PrimalDualMove,
    reach: Array,
    is_over: Array,
) -> Interior:
    """The barrier's step, with each gap that it closes shut. A path that `is_over` ends here."""
    crossover, dx, y = crossovers.begin(sides, move.origin, direction, move.size)
    is_last = jnp.maximum(reach, state.path.threshold) <= Precision(dx).sqrt_eps
    is_last |= is_over
    state = state.along(threshold=CAUTION * jnp.minimum(reach, state.path.threshold))
    state = state._replace(crossover=crossover._replace(is_last=is_last))
    return state.to(Phase.CROSSOVER, _toward(move.origin, sides, dx, y))


def cross_over(
    tol: Tolerance,
    state: Interior,
    here: Evaluated,
    linear: KKTMatrix,
    active: Array,
    step: KKTStep,
) -> Interior:
    """Judge a trial of the crossover, and go on with Newton's `step` on the `active` set."""
    (point, at, sides, scaled, free, _), found = here, state.found
    step = step._replace(y=bounded_change(step.y, point.y, sides, found.sizes, active))
    errors = crossovers.errors(
        at, sides, linear, found.sizes, scaled, free, active, point.y, state.path.barrier
    )
    meets_tol = tol.given & (found.residual_norm <= tol.value / 2)
    meets_tol &= ~state.path.barrier.restores
    unresolved = jnp.where(active, step.unresolved, 0) / found.sizes.constraints
    reach = jnp.maximum(scaled.relative(step.x), length(unresolved))
    climbs = crossovers.leaves_singularity(sides, found.sizes, step.x)
    crossover, y, outcome = crossovers.judge(
        state.crossover, sides, free, active, point.y, step, errors, reach, climbs
    )
    is_stationary = crossovers.is_stationary(at, sides, found.allowed_gradient)
    is_solved = outcome.is_solved & (is_stationary | state.path.barrier.restores)
    is_solved |= meets_tol & outcome.may_stop
    state = state._replace(crossover=crossover, found=found._replace(is_solved=is_solved))
    following = state.to(Phase.CROSSOVER, _toward(point, sides, step.x, y))
    following = select(outcome.has_failed, give_up_crossover(state, here), following)
    following = select(is_solved | outcome.hands_over, state.to(Phase.DONE), following)
    violation = length(sides.kinds.violations(at.values) / found.sizes.constraints)
    is_restored = state.path.barrier.restores & (violation <= Precision(y).sqrt_eps)
    return select(is_restored, enter_path(state, point, sides, jnp.asarray(False)), following)


def give_up_crossover(state: Interior, here: Evaluated) -> Interior:
    restores = jnp.asarray(False)
    if here.sides.cones is not None:
        # A barrier in the objective itself, such as −ln det P, would jam the steps to feasibility.
        unmet = here.sides.kinds.violations(here.at.values) / state.found.sizes.constraints
        restores = length(unmet) > Precision(unmet).short
    entering = enter_path(state, here.point, here.sides, restores)
    # The start may have been on a bound, and the first point inside measures the sizes anew.
    found = state.found
    blank = Sizes.unknown(jnp.zeros_like(found.sizes.metric), jnp.zeros_like(found.values))
    sizes = select(state.rounds == 0, blank, found.sizes)
    entering = entering._replace(found=found._replace(sizes=sizes))
    back = select(state.crossover.is_from_start, entering, back_to_path(state))
    return select(state.crossover.is_last, state.to(Phase.DONE), back)


def _toward(point: PrimalDual, sides: Sides, dx: Array, y: Array) -> PrimalDualMove:
    zeros, move = jnp.zeros_like(dx), staying(point, dx)
    origin = point._replace(duals=sides.join(zeros, zeros, y))
    return move._replace(origin=origin, counts=jnp.asarray(True))


def bounded_change(dy: Array, y: Array, sides: Sides, sizes: Sizes, more: Any = False) -> Array:
    """Linearised equalities that contradict each other would give multipliers without bound."""
    force = sizes.objective + jnp.max(jnp.abs(y) * sizes.constraints, initial=0)
    most = force / sizes.constraints / SLIGHT**3
    return jnp.where(sides.is_equality | more, jnp.clip(dy, -most, most), dy)
