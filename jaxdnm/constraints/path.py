"""Steps along the central path: how μ falls, which step comes next, and when to leave the path."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.constraints import barrier as barriers
from jaxdnm.constraints.barrier import Barrier, Direction, PrimalDual, Sides, length
from jaxdnm.constraints.cones import Cones
from jaxdnm.constraints.phases import (
    FIRST_THRESHOLD,
    LONGEST_PATH,
    back_to_path,
    begin_crossover,
    bounded_change,
    enter_path,
    give_up_crossover,
)
from jaxdnm.constraints.sizes import Sizes
from jaxdnm.constraints.state import Evaluated, Interior, Path, Phase, PrimalDualMove
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linalg.tolerances import SLIGHT, Precision
from jaxdnm.linear.kkt import FIRST_SHIFT, KKTMatrix, KKTStep
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.solvers.trust_region import DEEPEST_CUT

# μ falls to no less than this share of the mean gap · z at a time.
LEAST_CENTRING = 0.03
# No gap · z may exceed μ by more than this factor.
OFF_CENTRE = 1e10
# The first step knows nothing of the constraints' curvature, and is damped by this much.
FIRST_DAMPING, MOST_DAMPING = 1e-2, 1e4
# So many steps in a row that take less than a slight share of their direction show a jam.
MOST_SHORT_STEPS = 5
# Within cones, a step that takes less than this share of its direction shows μ to be too small.
LEAST_SHARE = 0.5
# Constraints that pull a matrix outward by this share of their slopes are not called infeasible.
WEAKEST_PULL = 1e-4


def arrive(state: Interior, here: Evaluated, sizes: Sizes, transposed: Operator) -> Path:
    """The path at the trial, with a lower μ if the last has served."""
    (point, at, sides, *_), path, move = here, state.path, state.move
    barrier, has_stepped = path.barrier, state.phase == Phase.SEARCH
    mean = sides.complementarity(point)
    share = move.size * jnp.minimum(move.dual_ratio, 1)
    target = jnp.maximum((1 - share) ** 2, LEAST_CENTRING) * mean
    scale = sizes.objective
    if sides.cones is not None:
        # A matrix may shrink in a restoration, and its sizes then understate the cost.
        scale = jnp.maximum(scale, barrier.restores * jnp.sum((point.y * barrier.sizes) ** 2))
    target = jnp.minimum(target, barriers.FIRST_BARRIER * scale)
    target = jnp.maximum(
        target, SLIGHT * barriers.error(at, sides, point, barrier, sizes.metric, transposed)
    )
    # With less, the gaps of active sides would be rounding, and would not show that they close.
    target = jnp.maximum(target, Precision(mean).rounding * sizes.objective)
    renews = has_stepped & (target < barrier.mu / 2)
    barrier = barrier._replace(mu=jnp.where(renews, target, barrier.mu))
    if sides.cones is not None:
        path, point, renews = _centre(state, sides.cones, point, barrier.mu, scale)
        barrier = path.barrier
    renews |= has_stepped & jnp.any(SLIGHT * sizes.slopes > barrier.sizes) & ~barrier.restores
    units = jnp.where(renews & ~barrier.restores, sizes.constraints, barrier.sizes)
    barrier = barrier._replace(sizes=units, tilts=barriers.eased(barrier.tilts, sides, units))
    # A step that has overshot a constraint by far leaves its multiplier too large.
    most = jnp.where(sides.is_side, OFF_CENTRE * barrier.mu / sides.gaps(point.slacks), jnp.inf)
    point = point._replace(duals=jnp.minimum(point.duals, most))

    was_cut = move.size < path.first_size
    damping = jnp.where(path.damping > FIRST_SHIFT, SLIGHT**2 * path.damping, 0)
    more = jnp.maximum(path.damping, FIRST_SHIFT) * path.first_size / move.size
    is_short = move.size < SLIGHT / 2
    stepped = path._replace(
        damping=jnp.where(was_cut, jnp.minimum(more, MOST_DAMPING), damping),
        steps=path.steps + ~here.has_grown,
        short_steps=jnp.where(is_short, path.short_steps + 1, 0),
    )
    path = select(has_stepped, stepped, path)._replace(point=point, barrier=barrier)

    first, barrier = barriers.enter(at, sides, sizes, barrier.restores, path.entry_scale)
    zero, count = jnp.zeros_like(mean), jnp.int32(0)
    entered = path._replace(
        point=first,
        barrier=barrier,
        damping=zero + FIRST_DAMPING,
        shift=zero,
        threshold=zero + FIRST_THRESHOLD,
        steps=count,
        short_steps=count,
        entry_slopes=sizes.slopes,
        is_centred=jnp.asarray(False),
        goal=SLIGHT * path.entry_scale * length(sides.kinds.violations(at.values) / barrier.sizes),
        entry_scale=path.entry_scale * jnp.where(barrier.restores, SLIGHT, 1),
    )
    enters = state.phase == Phase.ENTER
    path = select(enters, entered, path)
    merits = barriers.merits(at, sides, path.point, path.barrier)
    known = path.filter.moved_to(*merits, move.size, renews | ~has_stepped)
    return path._replace(filter=known._replace(scale=sizes.objective))


def _centre(
    state: Interior, cones: Cones, point: PrimalDual, lower_mu: Array, most_mu: Array
) -> tuple[Path, PrimalDual, Array]:
    """The path and the point within cones, and whether the barrier has changed.

    A cone's edge is curved, so a point that comes near it too soon can only creep along it. The
    duality gap bounds the way that is left, but only once the multipliers are feasible, which takes
    one whole step of theirs. So μ falls only after that, and it rises if a step is cut short.
    """
    path, move, mu = state.path, state.move, state.path.barrier.mu
    has_stepped, (spans, eases) = state.phase == Phase.SEARCH, cones.eased(path.barrier.spans)
    share = path.first_size * jnp.minimum(move.dual_ratio, 1)
    raised = jnp.minimum(mu * LEAST_SHARE / jnp.maximum(share, SLIGHT**2), most_mu)
    rises = has_stepped & (share < LEAST_SHARE) & (raised > mu)
    is_whole = has_stepped & (move.size * move.dual_ratio > 1 - SLIGHT**2)
    is_centred = (path.is_centred | is_whole) & ~eases & ~rises

    new_mu = jnp.where(rises, raised, jnp.where(is_centred, lower_mu, mu))
    path = path._replace(
        barrier=path.barrier._replace(mu=new_mu, spans=spans), is_centred=is_centred
    )
    duals = jnp.maximum(cast(Array, point.cone_duals), rises * raised * cones.identity)
    return path, point._replace(cone_duals=duals), eases | (new_mu != mu)


def follow(
    dim: int, state: Interior, here: Evaluated, linear: KKTMatrix, step: KKTStep
) -> Interior:
    """The next move: along the barrier's `step`, to the crossover, or to or from restoration."""
    (_, at, sides, scaled, *_), path, sizes = here, state.path, state.found.sizes
    point, barrier, precision = path.point, path.barrier, Precision(step.x)
    step = step._replace(y=bounded_change(step.y, point.y, sides, sizes))
    direction = barriers.direction(at, sides, point, barrier, step, linear)
    excess = at.problem.coordinates.overreach(at.frame, step.x)
    size = jnp.minimum(direction.primal_size, 1 / excess)
    dual_ratio = direction.dual_size / direction.primal_size
    move = PrimalDualMove(point, direction.step, size, dual_ratio, jnp.asarray(True))
    known = path.filter._replace(slope=direction.slope)
    state = state.along(filter=known, first_size=size, shift=step.shift)
    following = state.to(Phase.SEARCH, move)

    reach = jnp.maximum(
        scaled.relative(step.x if sides.cones is None else sides.cones.relative(step.x)),
        barrier.mu / sizes.objective * direction.closes.any(),
    )
    is_ripe = (reach <= path.threshold) & (jnp.minimum(size, direction.dual_size) > 1 / 2)
    is_ripe |= reach <= precision.small
    is_ripe &= _may_show_active_set(direction, barrier, sizes, dim)
    if sides.cones is not None:
        # The path itself shows that a violation is least, unless it is at a saddle.
        is_ripe &= ~barrier.restores | (step.shift > 0)
    is_over = path.steps >= LONGEST_PATH
    if sides.cones is not None:
        is_at_floor = sides.complementarity(point) <= 2 * precision.rounding * sizes.objective
        is_over |= is_at_floor & path.is_centred & ~barrier.restores
    is_ripe |= is_over
    is_ripe &= state.phase != Phase.RETURN
    crossing = begin_crossover(state, sides, direction, move, reach, is_over)
    following = select(is_ripe, crossing, following)
    if not len(at.values):
        return _unless_unbounded(following, here, jnp.asarray(True))

    violation = length(sides.kinds.violations(at.values) / barrier.sizes)
    is_violated = violation > precision.sqrt_eps
    is_inconsistent = length(step.unresolved / barrier.sizes) > known.violations[0] / 2
    # CG's higher floor leaves more of constraints that do agree.
    is_inconsistent &= step.has_factorised | (violation > precision.short)
    is_jammed = (path.short_steps >= MOST_SHORT_STEPS) | is_inconsistent
    is_jammed |= here.has_grown & (flat_span(scaled) > state.horizon)
    is_restored = violation <= path.goal
    if sides.cones is not None:
        # The point may have shrunk, and the sizes with it, since the restoration began.
        unmet = length(sides.kinds.violations(at.values) / sizes.constraints)
        is_restored = (unmet <= SLIGHT**2 * path.entry_scale) | ~is_violated
    changes = jnp.where(barrier.restores, is_restored, is_jammed & is_violated)
    following = select(changes, enter_path(state, point, sides, ~barrier.restores), following)
    if sides.cones is not None:
        is_infeasible = (
            is_violated & ~changes & _is_least_violation(path, sides, sizes, direction, step)
        )
        following = select(is_infeasible, state.to(Phase.INFEASIBLE), following)
    violation = length(sides.kinds.violations(at.values) / sizes.constraints)
    return _unless_unbounded(following, here, violation <= precision.small)


def _is_least_violation(
    path: Path, sides: Sides, sizes: Sizes, direction: Direction, step: KKTStep
) -> Array:
    """Whether a restoration has converged, with a duality gap of next to nothing.

    For linear constraints the multipliers are then Farkas's certificate. The gap must be small
    beside the squared violation. It must also be small beside the constraints' pull over the first
    point's size, or the tilt may be all that keeps the point from growing.
    """
    y, mu, precision = path.point.y, path.barrier.mu, Precision(step.x)
    squared_violation = jnp.sum((y * path.barrier.sizes) ** 2)
    pull, weakest = jnp.sum(jnp.abs(y) * path.entry_slopes), min(precision.small, WEAKEST_PULL)
    gap = jnp.maximum(mu, sides.complementarity(path.point)) + abs(direction.slope) / sides.count
    is_closed = gap <= jnp.minimum(precision.sqrt_eps * squared_violation, weakest * pull)
    # What the damping has kept the step from removing is an error in the multipliers.
    damping = jnp.maximum(path.damping, precision.negligible)
    error = damping * length(sizes.metric * step.x * sides.typical)
    is_dual_feasible = (error <= weakest * squared_violation) & (direction.dual_size == 1)
    return (
        path.barrier.restores & path.is_centred & (step.shift == 0) & is_dual_feasible & is_closed
    )


def _may_show_active_set(direction: Direction, barrier: Barrier, sizes: Sizes, dim: int) -> Array:
    """Whether no more gaps close than there are unknowns, or μ has no further to fall.

    Where the optimum is small, as in a minimax fit, all gaps close together until μ is smaller
    still. A degenerate solution has too many active sides as well, and only waits a few steps.
    """
    is_at_floor = barrier.mu <= Precision(barrier.mu).rounding / SLIGHT * sizes.objective
    return (jnp.sum(direction.closes) <= dim) | is_at_floor


def retreat(state: Interior, here: Evaluated, excess: Array) -> Interior:
    """After a rejected trial: a shorter step, or a more damped one from the last point."""
    path, move = state.path, state.move
    # A wildly long step is brought back by halving its exponent.
    size = move.size / jnp.maximum(2, jnp.sqrt(excess))
    is_astray = (size < DEEPEST_CUT * path.first_size) & ~(excess > 1)
    damping = jnp.maximum(path.damping, FIRST_SHIFT) / DEEPEST_CUT
    again = back_to_path(state.along(damping=damping, short_steps=path.short_steps + 2))
    again = select(damping > MOST_DAMPING, state.to(Phase.DONE), again)
    back = select(is_astray, again, state.to(Phase.SEARCH, move._replace(size=size)))
    back = select(state.phase == Phase.SEARCH, back, state.to(Phase.DONE))
    return select(state.phase == Phase.CROSSOVER, give_up_crossover(state, here), back)


def flat_span(scaled: ScaledNorm) -> Array:
    return jnp.max(jnp.where(scaled.flat, scaled.magnitudes, 0))


def _unless_unbounded(state: Interior, here: Evaluated, is_feasible: Array) -> Interior:
    runs_away = (flat_span(here.norm) > state.horizon) & (here.at.value < state.first_value)
    return select(runs_away & is_feasible, state.to(Phase.UNBOUNDED), state)
