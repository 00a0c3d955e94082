"""The primal-dual loop. Each iteration has one trial, and at most one linear solve, at its point.

| Phase | The trial is | Then |
| --- | --- | --- |
| `CROSSOVER` | Newton's step on a guessed active set | `DONE`; or back to the path, if it fails |
| `ENTER` | a point just inside the bounds, to get its first multipliers | `SEARCH` |
| `SEARCH` | a share of the barrier's step, by the filter | `CROSSOVER`, once steps are short |
| `RETURN` | the last point on the path again | `SEARCH` |

A solve begins with `CROSSOVER`, in case its start is the solution. Where steps cannot get nearer to
the constraints, it enters anew to restore them, and again when they are mostly restored.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import all_finite, select, when
from jaxdnm.constraints import barrier as barriers
from jaxdnm.constraints import crossover as crossovers
from jaxdnm.constraints.barrier import Barrier, Direction, Point, Sides, length
from jaxdnm.constraints.crossover import Crossover
from jaxdnm.constraints.filter import Filter
from jaxdnm.constraints.sizes import Sizes, measure
from jaxdnm.constraints.state import Found, Here, Interior, Move, Path, Phase, staying
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linear.choice import linear_solver_for
from jaxdnm.linear.gauss_newton import is_near_solution
from jaxdnm.linear.kkt import FIRST_SHIFT, KKTMatrix, KKTStep, KKTSystem
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.tolerances import SLIGHT, Precision, Tolerance
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Problem
from jaxdnm.problem.lagrangian import expand
from jaxdnm.problem.statement import Statement

# The crossover is first tried after a step this short, and each failure cuts that by the second.
FIRST_THRESHOLD, CAUTION = 0.1, 0.03
# μ falls to no less than this share of the mean gap · z at a time.
LEAST_CENTRING = 0.03
# No gap · z may exceed μ by more than this factor.
OFF_CENTRE = 1e10
# The first step knows nothing of the constraints' curvature, and is damped by this much.
FIRST_DAMPING, MOST_DAMPING = 1e-2, 1e4
# A step that must be cut below this share points the wrong way.
DEEPEST_CUT = 0.01
# So many steps in a row that take less than a slight share of their direction show a jam.
PATIENCE = 5
# After so many steps on one path, the ordinary solver is asked what the matter is. Those that
# enlarge the point do not count, for they end at the horizon.
LONGEST_PATH = 80
# A point has run away when this many times its start is lost in its rounding.
HORIZON = 1e4


@dataclasses.dataclass(frozen=True)
class InteriorMethod:
    statement: Statement
    parameters: list[Any]
    problem: Problem
    tol: Tolerance
    geodesic: bool

    def start(self, x0: Any, given: Any) -> Interior:
        """`x0` is the start that was `given`, within the bounds."""
        coordinates, dtype = self.problem.coordinates, real_dtype(x0)
        frame, rows = coordinates.frame(x0), jnp.zeros(self.statement.constraint_count, dtype)
        one, count, no = jnp.ones((), dtype), jnp.int32(0), jnp.asarray(False)
        extent = ScaledNorm.at(coordinates, coordinates.frame(given)).extent
        if extent is not None:
            # A start at zero says nothing of an unknown's size, and nor does one at sin π.
            extent = jnp.where(extent > Precision(one).eps * jnp.max(extent), extent, 1)
        sides = self.sides_at(frame, extent)
        zeros, duals = jnp.zeros_like(sides.typical), jnp.zeros(sides.is_side.shape, dtype)
        point, unknown = Point(frame, rows, duals), one * jnp.nan
        barrier = Barrier(one, duals, rows + 1, no)
        path = Path(point, barrier, Filter.empty(one), one, one, one, one, count, count, one, one)
        sizes = Sizes.unknown(zeros, rows)
        found = Found(frame, unknown, unknown, rows, rows, sizes, rows, zeros, no)
        crossover = Crossover.guessing(zeros, rows)
        phase, horizon = (
            jnp.int32(Phase.CROSSOVER),
            jnp.max(sides.typical + 1) * (HORIZON / Precision(one).eps),
        )
        move = staying(point, zeros)
        return Interior(
            phase, move, path, crossover, found, extent, horizon, unknown, no, count, unknown
        )

    def restart(self, state: Interior, frame: Frame) -> Interior:
        """From a point that the ordinary solver has moved to."""
        zeros, found = jnp.zeros_like(state.move.step.frame), state.found
        sides = self.sides_at(frame, state.extent)
        point = Point(frame, found.values * 0, sides.join(zeros, zeros, found.multipliers))
        crossover = Crossover.guessing(zeros, found.multipliers)
        found = found._replace(sizes=found.sizes._replace(objective=jnp.zeros_like(found.value)))
        return state._replace(crossover=crossover, found=found).to(
            Phase.CROSSOVER, staying(point, zeros)
        )

    def iteration(self, state: Interior) -> tuple[Interior, Array, Array]:
        """The next state, whether the trial was accepted, and the products that it took."""
        here, is_finite = self._evaluate(state)
        path, move = state.path, state.move
        merits = barriers.merits(here.at, here.sides, here.point, path.barrier)
        excess = self._overreach(move)
        passes = path.filter.accepts(*merits, move.size, excess > 1)
        accepted = is_finite & (passes | (state.phase != Phase.SEARCH))
        nothing = state, jnp.asarray(False), jnp.int32(0)
        onward, accepted, products = when(accepted, lambda: self._advance(state, here), nothing)
        return select(accepted, onward, self._retreat(state, here, excess)), accepted, products

    def sides_at(self, frame: Frame, extent: Array | None) -> Sides:
        scaled = ScaledNorm.at(self.problem.coordinates, frame, extent)
        count, equalities = self.statement.constraint_count, self.statement.equalities
        return Sides(self.problem.box, frame, scaled.typical, count, equalities)

    def _evaluate(self, state: Interior) -> tuple[Here, Array]:
        (origin, step, size, dual_size, _), phase = state.move, state.phase
        frame, in_range = self.problem.walk(origin.frame, size * step.frame, self.geodesic)
        scaled = ScaledNorm.at(self.problem.coordinates, frame, state.extent)
        sides, restores = self.sides_at(frame, state.extent), state.path.barrier.restores
        point = Point(frame, step.slacks, origin.duals + size * dual_size * step.duals)
        weight = jnp.where(restores, 0, jnp.ones_like(size))
        at = expand(self.statement, self.parameters, frame, point.y, weight)
        # A slack that is raised to its constraint's own lowers both merits.
        slacks = jnp.maximum(origin.slacks + size * step.slacks, -at.values)
        point = point._replace(slacks=jnp.where(sides.is_equality, 0, slacks))
        free = sides.is_open & ~((phase == Phase.CROSSOVER) & state.crossover.holds(at, sides))
        is_finite = all_finite((at.value, at.values, jnp.where(free, at.gradient, 0)))
        before = ScaledNorm.at(self.problem.coordinates, origin.frame, state.extent)
        has_grown = _span(scaled) > (1 + SLIGHT) * _span(before)
        has_grown &= at.value < state.found.value
        return Here(point, at, sides, scaled, free, has_grown), in_range & is_finite

    def _overreach(self, move: Move) -> Array:
        """How many times a move exceeds the point's own size, in flat coordinates."""
        scaled, step = ScaledNorm.at(self.problem.coordinates, move.origin.frame), move.step.frame
        ratios = jnp.where(scaled.flat, jnp.abs(step) / scaled.coarse, 0)
        return move.size * jnp.max(ratios) / max(1, len(step) / 3) ** 0.5

    def _advance(self, state: Interior, here: Here) -> tuple[Interior, Array, Array]:
        (point, at, sides, scaled, free, _), crosses_over = here, state.phase == Phase.CROSSOVER
        gain = state.found.value - at.value
        is_exact = crosses_over | (state.move.counts & is_near_solution(jnp.abs(gain), at.value))
        solver = linear_solver_for(dataclasses.replace(self.problem, prefers_dense=True), at.frame)
        linear = solver.kkt_matrix(at, free, sides.typical, is_exact)
        is_near_bound = sides.is_near_bound if sides.has_box else None
        sizes = measure(at, linear, free, is_near_bound, scaled, point.y, state.found.sizes)
        path = self._arrive(state, here, sizes, linear.transposed)
        active = state.crossover.active(at, sides, sizes, point.y)
        system = KKTSystem(
            *select(
                crosses_over,
                crossovers.equation(at, point.y, active, path.barrier),
                barriers.equation(at, sides, path.point, path.barrier, linear.transposed),
            ),
            free=free,
            metric=sizes.metric,
            damping=jnp.where(crosses_over, 0, path.damping),
            last_shift=path.shift,
            is_hard=crosses_over & ~path.barrier.restores,
            factorises=state.factorises,
        )
        step = linear.solve(system)

        y = jnp.where(crosses_over, point.y, path.point.y)
        size = crossovers.residual_norm(at, sides, y)
        allowed, no = crossovers.allowed_gradient(at, sides, linear, sizes), jnp.asarray(False)
        found = Found(at.frame, at.value, size, at.values, y, sizes, step.compliance, allowed, no)
        state = state._replace(extent=scaled.extent, factorises=step.has_factorised, found=found)
        first_value = jnp.where(jnp.isnan(state.first_value), at.value, state.first_value)
        state = state._replace(first_value=first_value)
        following = select(
            crosses_over,
            self._crossover(state, here, linear, active, step),
            self._follow(state._replace(path=path), here, linear, step),
        )
        products = linear.products + step.products
        return following, jnp.all(jnp.isfinite(step.x)), products

    # On the path

    def _arrive(self, state: Interior, here: Here, sizes: Sizes, transposed: Operator) -> Path:
        """The path at the trial, with a lower μ if the last has served."""
        (point, at, sides, *_), path, move = here, state.path, state.move
        barrier, has_stepped = path.barrier, state.phase == Phase.SEARCH
        mean = sides.total(sides.gaps(point.slacks) * point.duals) / sides.count
        share = move.size * jnp.minimum(move.dual_size, 1)
        target = jnp.maximum((1 - share) ** 2, LEAST_CENTRING) * mean
        target = jnp.minimum(target, barriers.FIRST_BARRIER * sizes.objective)
        target = jnp.maximum(
            target, SLIGHT * barriers.error(at, sides, point, barrier, sizes.metric, transposed)
        )
        # With less, the gaps of active sides would be rounding, and would not show that they close.
        target = jnp.maximum(target, Precision(mean).rounding * sizes.objective)
        renews = has_stepped & (target < barrier.mu / 2)
        barrier = barrier._replace(mu=jnp.where(renews, target, barrier.mu))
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

        first, barrier = barriers.enter(at, sides, sizes, barrier.restores, path.boldness)
        zero, count = jnp.zeros_like(mean), jnp.int32(0)
        entered = path._replace(
            point=first,
            barrier=barrier,
            damping=zero + FIRST_DAMPING,
            shift=zero,
            threshold=zero + FIRST_THRESHOLD,
            steps=count,
            short_steps=count,
            goal=SLIGHT * path.boldness * length(sides.violations(at.values) / barrier.sizes),
            boldness=path.boldness * jnp.where(barrier.restores, SLIGHT, 1),
        )
        enters = state.phase == Phase.ENTER
        path = select(enters, entered, path)
        merits = barriers.merits(at, sides, path.point, path.barrier)
        known = path.filter.moved_to(*merits, move.size, renews | ~has_stepped)
        return path._replace(filter=known._replace(scale=sizes.objective))

    def _follow(self, state: Interior, here: Here, linear: KKTMatrix, step: KKTStep) -> Interior:
        (_, at, sides, scaled, *_), path, sizes = here, state.path, state.found.sizes
        point, barrier, precision = path.point, path.barrier, Precision(step.x)
        step = step._replace(y=_tamed(step.y, point.y, sides, sizes))
        direction = barriers.direction(
            at, sides, point, barrier, step, (linear.jacobian, linear.transposed)
        )
        excess = self.problem.coordinates.overreach(at.frame, step.x)
        size = jnp.minimum(direction.primal_size, 1 / excess)
        dual_size = (
            direction.dual_size * jnp.minimum(1 / (excess * direction.primal_size), 1) / size
        )
        move = Move(point, direction.step, size, dual_size, jnp.asarray(True))
        known = path.filter._replace(slope=direction.slope)
        state = state.along(filter=known, first_size=size, shift=step.shift)
        following = state.to(Phase.SEARCH, move)

        reach = jnp.maximum(
            scaled.relative(step.x), barrier.mu / sizes.objective * direction.closes.any()
        )
        is_ripe = (reach <= path.threshold) & (jnp.minimum(size, direction.dual_size) > 1 / 2)
        is_ripe |= reach <= precision.small
        is_ripe &= self._may_show_active_set(direction, barrier, sizes)
        is_ripe |= path.steps >= LONGEST_PATH
        is_ripe &= state.phase != Phase.RETURN
        following = select(
            is_ripe, self._begin_crossover(state, sides, direction, move, reach), following
        )
        if not self.statement.constraint_count:
            return _unless_unbounded(following, here, jnp.asarray(True))

        violation = length(sides.violations(at.values) / barrier.sizes)
        is_violated = violation > precision.root
        is_inconsistent = length(step.unresolved / barrier.sizes) > known.violations[0] / 2
        # CG's higher floor leaves more of constraints that do agree.
        is_inconsistent &= step.has_factorised | (violation > precision.short)
        is_jammed = (path.short_steps >= PATIENCE) | is_inconsistent
        is_jammed |= here.has_grown & (_span(scaled) > state.horizon)
        changes = jnp.where(barrier.restores, violation <= path.goal, is_jammed & is_violated)
        following = select(changes, self._enter(state, point, sides, ~barrier.restores), following)
        violation = length(sides.violations(at.values) / sizes.constraints)
        return _unless_unbounded(following, here, violation <= precision.small)

    def _may_show_active_set(self, direction: Direction, barrier: Barrier, sizes: Sizes) -> Array:
        """Whether no more gaps close than there are unknowns, or μ has no further to fall.

        Where the optimum is small, as in a minimax fit, all gaps close together until μ is smaller
        still. A degenerate solution has too many active sides as well, and only waits a few steps.
        """
        is_at_floor = barrier.mu <= Precision(barrier.mu).rounding / SLIGHT * sizes.objective
        return (jnp.sum(direction.closes) <= self.statement.manifold.dim) | is_at_floor

    def _enter(self, state: Interior, point: Point, sides: Sides, restores: Array) -> Interior:
        state = state.along(barrier=state.path.barrier._replace(restores=restores))
        point = point._replace(duals=jnp.zeros_like(point.duals))
        return state.to(Phase.ENTER, staying(point, sides.inward(state.path.boldness)))

    def _retreat(self, state: Interior, here: Here, excess: Array) -> Interior:
        path, move = state.path, state.move
        # A wildly long step is brought back by halving its exponent.
        size = move.size / jnp.maximum(2, jnp.sqrt(excess))
        is_astray = (size < DEEPEST_CUT * path.first_size) & ~(excess > 1)
        damping = jnp.maximum(path.damping, FIRST_SHIFT) / DEEPEST_CUT
        again = self._return(state.along(damping=damping, short_steps=path.short_steps + 2))
        again = select(damping > MOST_DAMPING, state.to(Phase.DONE), again)
        back = select(is_astray, again, state.to(Phase.SEARCH, move._replace(size=size)))
        back = select(state.phase == Phase.SEARCH, back, state.to(Phase.DONE))
        return select(state.phase == Phase.CROSSOVER, self._give_up_crossover(state, here), back)

    def _return(self, state: Interior) -> Interior:
        zeros = jnp.zeros_like(state.move.step.frame)
        return state.to(Phase.RETURN, staying(state.path.point, zeros))

    # On the active set

    def _begin_crossover(
        self, state: Interior, sides: Sides, direction: Direction, move: Move, reach: Array
    ) -> Interior:
        """The barrier's step, with each gap that it closes shut."""
        crossover, dx, y = crossovers.begin(sides, move.origin, direction, move.size)
        is_last = jnp.maximum(reach, state.path.threshold) <= Precision(dx).root
        is_last |= state.path.steps >= LONGEST_PATH
        state = state.along(threshold=CAUTION * jnp.minimum(reach, state.path.threshold))
        state = state._replace(crossover=crossover._replace(is_last=is_last))
        return state.to(Phase.CROSSOVER, _toward(move.origin, sides, dx, y))

    def _crossover(
        self,
        state: Interior,
        here: Here,
        linear: KKTMatrix,
        active: Array,
        step: KKTStep,
    ) -> Interior:
        (point, at, sides, scaled, free, _), found = here, state.found
        step = step._replace(y=_tamed(step.y, point.y, sides, found.sizes, active))
        errors = crossovers.errors(
            at, sides, linear, found.sizes, scaled, free, active, point.y, state.path.barrier
        )
        meets_tol = self.tol.given & (found.residual_norm <= self.tol.value / 2)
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
        following = select(outcome.has_failed, self._give_up_crossover(state, here), following)
        following = select(is_solved | outcome.hands_over, state.to(Phase.DONE), following)
        violation = length(sides.violations(at.values) / found.sizes.constraints)
        is_restored = state.path.barrier.restores & (violation <= Precision(y).root)
        return select(is_restored, self._enter(state, point, sides, ~is_restored), following)

    def _give_up_crossover(self, state: Interior, here: Here) -> Interior:
        entering = self._enter(state, here.point, here.sides, jnp.asarray(False))
        # The start may have been on a bound, and the first point inside measures the sizes anew.
        found = state.found
        blank = Sizes.unknown(jnp.zeros_like(found.sizes.metric), jnp.zeros_like(found.values))
        sizes = select(state.rounds == 0, blank, found.sizes)
        entering = entering._replace(found=found._replace(sizes=sizes))
        back = select(state.crossover.is_guess, entering, self._return(state))
        return select(state.crossover.is_last, state.to(Phase.DONE), back)


def _span(scaled: ScaledNorm) -> Array:
    return jnp.max(jnp.where(scaled.flat, scaled.magnitudes, 0))


def _unless_unbounded(state: Interior, here: Here, is_feasible: Array) -> Interior:
    runs_away = (_span(here.norm) > state.horizon) & (here.at.value < state.first_value)
    return select(runs_away & is_feasible, state.to(Phase.UNBOUNDED), state)


def _toward(point: Point, sides: Sides, dx: Array, y: Array) -> Move:
    zeros, move = jnp.zeros_like(dx), staying(point, dx)
    origin = point._replace(duals=sides.join(zeros, zeros, y))
    return move._replace(origin=origin, counts=jnp.asarray(True))


def _tamed(dy: Array, y: Array, sides: Sides, sizes: Sizes, more: Any = False) -> Array:
    """Linearised equalities that contradict each other would give multipliers without bound."""
    force = sizes.objective + jnp.max(jnp.abs(y) * sizes.constraints, initial=0)
    most = force / sizes.constraints / SLIGHT**3
    return jnp.where(sides.is_equality | more, jnp.clip(dy, -most, most), dy)
