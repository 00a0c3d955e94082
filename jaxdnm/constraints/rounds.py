"""A constrained solve: the interior-point method, then the ordinary solver's optimality check.

With bounds alone that check is final. Constraints are first folded into the objective φ of
`penalty.py`, so that a check of φ is a check of the point. If the ordinary solver moves away, as
from a saddle, another *round* of both starts where it stopped.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.control import all_finite, select, unless_few, while_loop
from jaxdnm.constraints import endings
from jaxdnm.constraints.barrier import length
from jaxdnm.constraints.cones import Cones
from jaxdnm.constraints.interior import InteriorMethod
from jaxdnm.constraints.penalty import penalised, penalty_at
from jaxdnm.constraints.state import Interior, Phase
from jaxdnm.inputs.options import Limits, Settings
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.manifolds.straight import has_cone, straightened
from jaxdnm.optimality.edges import refuse_edge
from jaxdnm.problem.field import Iterate
from jaxdnm.problem.statement import Statement
from jaxdnm.solution import History, Solution
from jaxdnm.solvers import history
from jaxdnm.solvers.history import HistoryRequest
from jaxdnm.solvers.loop import NO_STRAGGLERS, Loop, Reading, State
from jaxdnm.status import Cause, Status, status_of

UNCHECKED_CAUSES = (Cause.INVALID_INPUT, Cause.UNBOUNDED, Cause.INFEASIBLE, Cause.DEFERRED)


@dataclasses.dataclass(frozen=True)
class Rounds:
    """It is used as a `Loop` is. While the interior-point method runs, it is `IN_INTERIOR`."""

    statement: Statement
    parameters: list[Array]
    settings: Settings
    limits: Limits
    has_fallbacks: bool

    @property
    def method(self) -> InteriorMethod:
        statement, geodesic = self.statement, not getattr(self.settings.solver, "retraction", True)
        if self._has_cones:
            manifold = straightened(statement.manifold)
            statement = dataclasses.replace(statement, manifold=manifold, of_definite=None)
        problem = statement.pose(self.parameters)
        return InteriorMethod(statement, self.parameters, problem, self.limits.tol, geodesic)

    @property
    def _has_cones(self) -> bool:
        """If so, the two methods have different coordinates. Bounds alone do not touch a cone."""
        return self.statement.constraints is not None and has_cone(self.statement.manifold)

    def _handed_over(self, interior: Interior) -> tuple[Iterate, Array | None]:
        """The last point that was accepted and its extent, for the ordinary solver."""
        found, extent, own = interior.found, interior.extent, self.statement.manifold._coordinates()
        frame = found.frame
        if self._has_cones:
            frame, extent = Cones(self.method.problem.coordinates, frame).seen_by(own, extent)
        zeros = jnp.zeros_like(own.magnitudes(frame))
        return Iterate(frame, found.value, zeros, found.residual_norm), extent

    def start(self, x0: Any, valid: Array, asked: HistoryRequest | None) -> State:
        box = self.method.problem.box
        inside = x0 if box is None else select(valid, box.clip(x0), x0)
        interior = self.method.start(inside, x0)
        state = self._loop(interior).start(inside, valid, asked)
        interior = select(valid, interior, interior.to(Phase.DONE))
        return state._replace(
            plan=state.plan.with_cause(valid, Cause.IN_INTERIOR), interior=interior
        )

    def iterate(self, state: State, few: Any = NO_STRAGGLERS) -> State:
        # Of more than `few`, more than half that many are in one of the two loops.
        half = few >> 1

        def one_round(state: State) -> State:
            state = self._approach(state, half)
            return self._judge(self._loop(state.interior).iterate(state, half))

        if self.statement.constraints is None:
            return one_round(state)
        return while_loop(
            lambda s: unless_few(s.plan.running | _approaches(s), few), one_round, state
        )

    def diagnose(self, state: State, x0: Any) -> State:
        return self._judge(self._loop(state.interior).diagnose(state, x0))

    def resume(self, state: State) -> State:
        return self._loop(state.interior).resume(state)

    def solution(self, state: State, x0: Any, valid: Array) -> Solution:
        """The multipliers are one vector."""
        interior, is_constrained = state.interior, self.statement.constraints is not None
        current = self._handed_over(interior)[0] if is_constrained else state.current
        cause = state.plan.cause if is_constrained else self._unless_beside_singularity(state)
        if self._has_cones:
            # The path's factor can hold a matrix that rounding makes singular for the other solver.
            is_singular = (cause == Cause.NONFINITE_START) & ~all_finite(current.frame)
            cause = jnp.where(is_singular, Cause.EDGE_OF_CONE, cause)
        cause = refuse_edge(cause, self.statement.manifold._coordinates(), x0, current.frame)
        state = state._replace(plan=state.plan._replace(cause=cause), current=current)
        solution = self._loop(state.interior).solution(state, x0, valid)
        if not is_constrained:
            return solution
        multipliers = jnp.where(valid, interior.found.multipliers, jnp.nan)
        point = select(valid, self.method.problem.coordinates.point(interior.found.frame), x0)
        return dataclasses.replace(solution, point=point, multipliers=multipliers)

    def _unless_beside_singularity(self, state: State) -> Array:
        """The ordinary solver's cause, but no success with a gradient that leads off a bound.

        That solver judges a gradient by the curvature, which is huge beside a logarithm's bound.
        """
        current, cause, interior = state.current, state.plan.cause, state.interior
        sides = self.method.sides_at(current.frame, interior.extent)
        is_large = jnp.abs(current.residual) > interior.found.allowed_gradient
        is_refuted = jnp.any(sides.is_near_bound & is_large) & ~self.limits.tol.given
        is_refuted &= status_of(cause) == Status.CONVERGED
        return jnp.where(is_refuted, Cause.NO_DESCENT, cause).astype(jnp.int32)

    @property
    def diagnoses(self) -> bool:
        return getattr(self.settings.solver, "diagnose", True)

    def _approach(self, state: State, few: Any) -> State:
        """Run the interior-point method, and start the ordinary solver where it ends."""
        method, loop, was_running = self.method, self._loop(state.interior), state.interior.running

        def goes_on(state: State) -> Array:
            return unless_few(_approaches(state), few)

        def iteration(state: State) -> State:
            move, plan, iterations = state.interior.move, state.plan, state.iterations + 1
            interior, accepted, products = method.iteration(state.interior)
            stepped, found = accepted & move.counts, interior.found
            steps, size = state.steps + stepped, move.counts * move.size
            is_shifted = (state.interior.path.shift > 0) | state.interior.path.barrier.restores
            entry = History(found.residual_norm, found.value, size, move.counts & is_shifted)
            is_new = state.interior.running & accepted & (move.counts | (steps == 0))
            is_new &= move.counts | jnp.isnan(state.interior.found.value)
            point = functools.partial(method.problem.coordinates.point, found.frame)
            verbose = self.settings.verbose
            course = history.record(state.history, steps, is_new, entry, point, verbose)
            plan = plan._replace(
                evaluations=plan.evaluations + 1, products=plan.products + products
            )
            plan = plan.with_cause(interior.phase == Phase.UNBOUNDED, Cause.UNBOUNDED)
            plan = plan.with_cause(interior.phase == Phase.INFEASIBLE, Cause.INFEASIBLE)
            plan = plan.with_cause(
                interior.running & loop.is_spent(plan, iterations), Cause.MAX_ITERATIONS
            )
            is_spent = (steps >= self.limits.max_steps) & ~jnp.isnan(found.value)
            plan = plan.with_cause(interior.running & is_spent, Cause.MAX_STEPS)
            is_running = interior.running & (plan.cause == Cause.IN_INTERIOR)
            plan = plan.with_cause(is_running & loop.holds_up_others(iterations), Cause.DEFERRED)
            interior = select(plan.cause == Cause.IN_INTERIOR, interior, interior.to(Phase.DONE))
            return state._replace(
                plan=plan, steps=steps, iterations=iterations, history=course, interior=interior
            )

        # The ordinary solver's state has no part in these iterations.
        bare = state._replace(current=None, plan=state.plan._replace(move=None, memory=None))  # type: ignore[arg-type]
        ended = while_loop(goes_on, iteration, bare)
        interior, plan = ended.interior, ended.plan
        begins = was_running & ~interior.running & (plan.cause == Cause.IN_INTERIOR)
        last, extent = self._handed_over(interior)
        fresh = self._loop(interior).start_at(last.frame, jnp.asarray(True), None)
        memory = fresh.plan.memory._replace(extent=extent)
        current = select(begins, fresh.current, last)
        own = current, fresh.plan.move, memory
        current, move, memory = select(
            was_running, own, (state.current, state.plan.move, state.plan.memory)
        )
        plan = plan._replace(move=move, memory=memory).with_cause(begins, Cause.RUNNING)
        return ended._replace(current=current, plan=plan)

    def _loop(self, interior: Interior) -> Loop:
        statement, limits, solver = self.statement, self.limits, self.settings.solver
        constraints, verbose = statement.constraints, self.settings.verbose
        if constraints is None:
            method = solver._method(self.method.problem, limits.tol, self.has_fallbacks)
            return Loop(method, limits.max_steps, verbose, None, limits.products, limits.patience)
        found, restores = interior.found, interior.path.barrier.restores
        problem = penalised(statement).pose(
            [*self.parameters, *penalty_at(interior, statement.constraint_kinds)]
        )

        def read(at: Iterate) -> Reading:
            x = problem.coordinates.point(at.frame)
            unmet = self.statement.constraint_kinds.violations(constraints(x, self.parameters))
            worst = jnp.max(jnp.abs(unmet) / found.sizes.constraints)
            value = jnp.asarray(statement.function(x, self.parameters), worst.dtype)
            # A KKT point is left only for good, and a path follows constraints better than φ.
            worst = jnp.where(found.is_solved, self._distance(interior, at.frame), worst)
            has_strayed = ~restores & (worst > Precision(worst).short)
            return Reading(value, jnp.hypot(at.residual_norm, length(unmet)), has_strayed)

        is_given = limits.tol.given & ~restores
        tol = limits.tol._replace(value=is_given * limits.tol.value, given=is_given)
        # φ is ill conditioned by design, so a Krylov solve is always given its fallbacks.
        method = solver._method(problem, tol, True)
        return Loop(method, limits.max_steps, verbose, read, limits.products, limits.patience)

    def _distance(self, interior: Interior, frame: Frame) -> Array:
        """Roughly how far the ordinary solver has gone, relative to the point."""
        coordinates, ((origin, *_), extent) = (
            self.statement.manifold._coordinates(),
            self._handed_over(interior),
        )
        ends = (coordinates.to_local(origin, coordinates.point(end)) for end in (frame, origin))
        return ScaledNorm.at(coordinates, origin, extent).relative(jnp.subtract(*ends))

    def _judge(self, state: State) -> State:
        """End the solve with the ordinary solver's result for φ, or start another round."""
        if self.statement.constraints is None:
            return state
        interior, cause = state.interior, state.plan.cause
        found, moved = interior.found, self._distance(interior, state.current.frame)
        kinds, tol = self.statement.constraint_kinds, self.limits.tol
        ending, is_final = endings.of_round(interior, kinds, tol, cause, moved)

        has_ended = (cause >= 0) & ((cause != Cause.DOUBTFUL) | (not self.diagnoses))
        has_ended &= ~jnp.isin(cause, np.array(UNCHECKED_CAUSES))
        frame, own = state.current.frame, self.statement.manifold._coordinates()
        if self._has_cones:
            frame = self.method.problem.coordinates.frame(own.point(frame))
        again = self.method.restart(interior, frame)
        has_left = found.is_solved & ~interior.path.barrier.restores
        last_value = jnp.where(has_left & (moved > Precision(moved).short), found.value, jnp.nan)
        again = again._replace(rounds=interior.rounds + 1, last_value=last_value)
        again = again.along(entry_scale=interior.path.entry_scale / 10)
        return state._replace(
            plan=state.plan.with_cause(has_ended, jnp.where(is_final, ending, Cause.IN_INTERIOR)),
            interior=select(has_ended & ~is_final, again, interior),
        )


def _approaches(state: State) -> Array:
    return state.interior.running & (state.plan.cause == Cause.IN_INTERIOR)
