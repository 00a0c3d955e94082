"""Newton's method: what one iteration of the loop does with its trial.

1. Judge the trial, by the merit's progress and the pace of convergence.
2. Make one linear solve at its point: for the next step, or for the certificate once the steps have
   converged, or for a correction of a step that did poorly.
3. Go on from the trial if it was accepted, and otherwise retreat toward its origin.

All of it is traced on every iteration, and `select` keeps the branch that applies.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select, when
from jaxdnm.linalg.basic import norm
from jaxdnm.linalg.tolerances import Tolerance
from jaxdnm.linear.analysis import Doubt
from jaxdnm.linear.choice import linear_solver_for
from jaxdnm.linear.dense.solver import Dense
from jaxdnm.linear.interface import LinearSolver, Step, StepRequest, Survey
from jaxdnm.linear.model import Model
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import Scaling
from jaxdnm.linear.trial import Kind, Move, Trial
from jaxdnm.manifolds.coordinates import Frame, Point
from jaxdnm.optimality import certify, phase
from jaxdnm.optimality.diagnose import diagnose
from jaxdnm.optimality.edges import blame_edge
from jaxdnm.optimality.record import Record, SlowSteps, Stage
from jaxdnm.problem.field import Derivative, Iterate, Problem
from jaxdnm.problem.squares import SquaresProblem
from jaxdnm.solvers import convergence, correction, leaps
from jaxdnm.solvers.convergence import Lengths
from jaxdnm.solvers.loop import Budget, Method, Plan
from jaxdnm.solvers.merit import Progress, progress_of
from jaxdnm.solvers.search import Choice, Search
from jaxdnm.status import Cause


class Memory(NamedTuple):
    scaling: Scaling
    extent: Array | None  # That of the scaled norm.
    search: Any  # The search's own state.
    record: Record
    correction: Array | None = None  # That of the present move, for a minimum in flat space.


class Judgement(NamedTuple):
    accepted: Array
    corrects: Array  # The move is to be tried again, with a second-order correction.
    is_leap: Array  # It moved some unknown by more than its own size.
    progress: Progress
    lengths: Lengths
    survey: Survey
    record: Record  # If the trial is accepted.


@dataclasses.dataclass(frozen=True)
class NewtonMethod(Method):
    problem: Problem
    tol: Tolerance
    search: Search
    geodesic: bool
    has_fallbacks: bool  # As for `Krylov`.
    diagnoses: bool

    def linear_solver(self, frame: Frame) -> LinearSolver[Any]:
        return linear_solver_for(self.problem, frame, self.search.escapes, self.has_fallbacks)

    def start(self, frame: Frame) -> Memory:
        """What a problem has no use for is None, and so is never compiled."""
        problem, solver = self.problem, self.linear_solver(frame)
        scaled_norm, is_minimum = (
            ScaledNorm.at(problem.coordinates, frame),
            problem.goal == "minimum",
        )
        zeros, count, no = jnp.zeros_like(scaled_norm.magnitudes), jnp.int32(0), jnp.asarray(False)
        has_matrix = solver.has_matrix
        is_flat, zero = scaled_norm.flat.any(), jnp.zeros((), zeros.dtype)
        slow_steps = SlowSteps(zero, zeros)
        if is_flat and not (has_matrix or is_minimum):
            slow_steps = SlowSteps(zero, zeros, norm(scaled_norm.magnitudes))
        record = Record(count, zero + jnp.inf, count, slow_steps, None if is_minimum else zeros)
        if problem.coordinates.has_phase and is_minimum and self.diagnoses and not has_matrix:
            record = record._replace(ignores_phase=no)
        return Memory(
            solver.start(scaled_norm),
            scaled_norm.extent,
            self.search.start(zeros),
            record,
            correction=zeros if has_matrix and is_minimum and is_flat else None,
        )

    def linearize(self, frame: Frame, memory: Memory) -> tuple[Iterate, Derivative]:
        problem = self.problem
        if isinstance(problem, SquaresProblem) and problem.one_mode_only and problem.box is None:
            scaled_norm = ScaledNorm.at(problem.coordinates, frame, memory.extent)
            if scaled_norm.flat.all() and isinstance(self.linear_solver(frame), Dense):
                return problem.linearize_by_differences(frame, scaled_norm.typical)
        return problem.linearize(frame)

    def displacement(self, plan: Plan) -> Array:
        straight, term = super().displacement(plan), plan.memory.correction
        return straight if term is None else straight + plan.move.size**2 * term

    def respond(self, plan: Plan, trial: Trial, budget: Budget) -> tuple[Array, Plan]:
        memory, solver = plan.memory, self.linear_solver(trial.origin.frame)
        scaled_norm = ScaledNorm.at(self.problem.coordinates, trial.reached.frame, memory.extent)
        model = Model(self.problem, trial, scaled_norm)
        judged = self._judge(plan, model, solver)
        model, onward = self._arrive(plan, model, judged)

        onward, request = self._request(onward, model, judged)
        found = solver.solve(model, judged.survey, memory.scaling, request)
        onward = self._advance(
            onward.remember(scaling=found.scaling), model, found, request, budget
        )

        is_wild = judged.is_leap & leaps.is_wild(model, memory.scaling, found.scaling)
        # A point where no derivative can be had is as bad as one outside the domain.
        is_rough = judged.accepted & request.active & ~request.estimates & ~found.finite
        model = model._replace(trial=trial._replace(finite=trial.finite & ~is_rough))
        back = self._retreat(plan, model, judged, found, is_wild)
        failure = jnp.where(is_rough, Cause.NONFINITE_DERIVATIVE, Cause.NONFINITE_START)
        accepted = judged.accepted & ~is_rough & ~is_wild
        following = select(accepted, onward, back.with_cause(trial.move.stays, failure))
        if found.refusal is not None:
            following = following.with_cause(found.refusal > 0, found.refusal)
        products = jnp.where(
            self._is_met(judged.record), 0, judged.survey.products + found.products
        )
        return accepted, following._replace(products=following.products + products)

    # 1. Judge

    def _judge(self, plan: Plan, model: Model, solver: LinearSolver) -> Judgement:
        memory, trial, move = plan.memory, model.trial, model.trial.move
        progress = progress_of(self.problem, trial)
        lengths = convergence.lengths_of(model, memory.record, memory.scaling)
        is_sufficient = self.search.accepts(model, progress, lengths)
        pace = convergence.pace_of(model, memory.record, lengths, is_sufficient)
        corrects = is_leap = jnp.asarray(False)
        if memory.correction is not None:
            corrects = correction.is_wanted(
                memory.correction, memory.search, model, progress, lengths
            )
        if memory.scaling.column_sizes is not None:
            is_bounded = leaps.damping_bounds_steps(solver, move.step)
            is_leap = leaps.is_leap(memory.search, model, lengths, is_bounded)

        # The rest needs the derivative at the trial, which a plain failure is spared.
        is_open = trial.finite & ~move.probes
        wanted = move.stays | is_sufficient | pace.may_converge | corrects | is_leap
        may_end = pace.is_negligible | (trial.reached.residual_norm <= self.tol.value)
        may_end |= move.stays & (memory.record.stage != Stage.SEARCHING)
        survey = solver.survey(
            model,
            memory.scaling,
            is_open & wanted,
            pace.is_in_doubt,
            may_end,
        )
        converges, record = convergence.assess(
            model, memory.record, memory.scaling, self.tol, progress, lengths, pace, survey
        )
        record = convergence.note_residual(
            select(move.stays, memory.record, record), model, self.tol
        )
        accepted = is_open & (move.stays | ((is_sufficient | converges) & ~corrects))
        return Judgement(accepted, corrects, is_leap, progress, lengths, survey, record)

    def _arrive(self, plan: Plan, model: Model, judged: Judgement) -> tuple[Model, Plan]:
        """The model and the plan at the trial's point, should that be accepted."""
        trial, search, natural = model.trial, plan.memory.search, judged.survey.natural
        learnt = self.search.learn(search, model, judged.progress, judged.lengths)
        if natural is not None:
            scaled_norm = model.norm.refined(trial.reached.value, trial.origin.value, natural)
            model = model._replace(norm=scaled_norm)
        plan = plan.remember(
            extent=model.norm.extent,
            search=select(trial.move.stays, search, learnt),
            record=judged.record,
            correction=None if plan.memory.correction is None else jnp.zeros_like(trial.step),
        )
        return model, self._end_on_arrival(plan, model)

    def _end_on_arrival(self, plan: Plan, model: Model) -> Plan:
        """A convex problem needs no certificate, and none makes up for a `tol` that is missed."""
        record = plan.memory.record
        misses_tol = self.tol.given & ~(model.iterate.residual_norm <= self.tol.value)
        cause = jnp.where(misses_tol, Cause.ROUNDING, record.converged_cause(is_regular=True))
        return plan.with_cause(record.has_arrived & (misses_tol | self.problem.convex), cause)

    def _is_met(self, record: Record) -> Array:
        """A zero that meets `tol` is solved. Its estimate only tells whether it is regular."""
        return self.tol.given & record.has_arrived & (self.problem.goal != "minimum")

    # 2. Solve

    def _request(self, plan: Plan, model: Model, judged: Judgement) -> tuple[Plan, StepRequest]:
        record, active = plan.memory.record, judged.accepted & plan.running
        estimates = active & (record.stage != Stage.SEARCHING) & (not self.problem.convex)
        region = self.search.region(plan.memory.search, model)
        request = StepRequest(active, estimates, *region, self.tol.value)
        if plan.memory.correction is not None:
            request = correction.requested(request, model, judged.lengths, judged.corrects)
        if record.ignores_phase is None:
            return plan, request
        size, no = plan.memory.scaling.derivative_norm(), jnp.asarray(False)
        ignores = when(
            estimates, lambda: phase.ignores_phase(self.problem, model.iterate, size), no
        )
        direction = phase.turning_direction(self.problem.coordinates, model.iterate.frame)
        plan = plan.remember(record=record._replace(ignores_phase=ignores))
        plan = plan._replace(evaluations=plan.evaluations + estimates * jnp.int32(phase.TURNS))
        return plan, request._replace(ignored=jnp.where(ignores, direction, 0))

    # 3. Advance or retreat

    def _advance(
        self, plan: Plan, model: Model, found: Step, request: StepRequest, budget: Budget
    ) -> Plan:
        steps = request.active & ~request.estimates
        steps = steps if found.retry is None else steps & ~found.retry
        following = self._step(plan, model, found, steps, budget)
        if not self.problem.convex:
            certified = self._certify(plan, model, found, budget)
            following = select(request.estimates, certified, following)
        if found.retry is not None:
            # In new units the search may find more to do.
            record = plan.memory.record.with_stage(model.norm.flat.any(), Stage.SEARCHING)
            again = self._anew(plan, found.scaling.has_fallen_back()).remember(record=record)
            again = again.with_cause(jnp.asarray(not self.has_fallbacks), Cause.NEEDS_FALLBACK)
            following = select(found.retry & ~self._is_met(plan.memory.record), again, following)
        return select(plan.running, following, plan)

    def _anew(self, plan: Plan, forgets: Array | bool) -> Plan:
        """Solve again at the same point. The radius was in another solver's units."""
        search = select(forgets, self.search.restart(plan.memory.search), plan.memory.search)
        return plan.remember(search=search)._replace(move=plan.move.staying())

    def _step(self, plan: Plan, model: Model, found: Step, active: Array, budget: Budget) -> Plan:
        is_needless = convergence.needs_no_step(model, found, self.tol, budget.is_last)
        choice = self.search.aim(plan.memory.search, model, found, active & ~is_needless)
        arrived = plan.remember(record=plan.memory.record.with_stage(True, Stage.ARRIVED))
        arrived = self._end_on_arrival(arrived._replace(move=choice.move.staying()), model)
        return select(is_needless, arrived, self._follow(plan, choice))

    def _certify(self, plan: Plan, model: Model, found: Step, budget: Budget) -> Plan:
        record = plan.memory.record
        return _obey(plan, certify.read_estimate(record, model, found, self.tol, budget.has_moved))

    def _retreat(
        self, plan: Plan, model: Model, judged: Judgement, found: Step, is_wild: Array
    ) -> Plan:
        """A probe is never accepted, so it is read here too."""
        memory, move = plan.memory, model.trial.move
        choice = self.search.retreat(memory.search, model, judged.progress, judged.lengths)
        if memory.scaling.column_sizes is not None:
            solver = self.linear_solver(model.trial.origin.frame)
            is_bounded = leaps.damping_bounds_steps(solver, move.step)
            tamed = leaps.tamed(memory.search, move, judged.lengths, is_bounded)
            choice = select(is_wild, Choice(*tamed, jnp.int32(Cause.RUNNING)), choice)
        back = self._follow(plan, choice)
        if memory.correction is not None:
            term, is_usable = correction.from_step(model, found)
            corrects = judged.corrects & is_usable & ~is_wild
            back = select(corrects, plan.remember(correction=term), back)
        if self.problem.convex:
            return back
        probed = _obey(plan, certify.read_probe(memory.record, model, self.tol))
        return select(move.probes, probed, back)

    def _follow(self, plan: Plan, choice: Choice) -> Plan:
        """Do as the search says. If it is exhausted, the diagnosis may yet find a way on."""
        plan = plan.remember(search=choice.state)
        plan = plan._replace(move=choice.move, products=plan.products + choice.products)
        ended = plan.with_cause(choice.cause != Cause.RUNNING, choice.cause)
        is_stuck = (choice.cause == Cause.NO_DESCENT) & self.search.escapes
        if self.problem.convex:
            return ended.with_cause(is_stuck, Cause.UNSURE)
        stuck = plan.remember(record=plan.memory.record.with_stage(True, Stage.STUCK))
        return select(is_stuck, stuck._replace(move=plan.move.staying()), ended)

    # Outside the loop

    def diagnose(
        self, plan: Plan, current: Iterate, x0: Point, has_moved: Array, active: Array
    ) -> Plan:
        problem, memory = self.problem, plan.memory
        iterate, derivative = self.linearize(current.frame, memory)
        move, ratio = plan.move.staying(), jnp.ones_like(plan.move.size)
        trial = Trial(move, iterate, iterate, derivative, active, move.step, ratio)
        model = Model(
            problem, trial, ScaledNorm.at(problem.coordinates, current.frame, memory.extent)
        )
        # The certificate has left the weakest direction in the move.
        meets_tol = self.tol.given & (iterate.residual_norm <= self.tol.value)
        doubt = Doubt(active, move.step, memory.record.slow_steps.last, meets_tol)
        solver = self.linear_solver(current.frame)
        analysis = solver.analyse(model, memory.scaling, doubt)
        found = diagnose(analysis, memory.record, self.tol, active)
        cause = blame_edge(found.cause, problem.coordinates, x0, current.frame)
        is_at_edge = cause != found.cause
        # Along an edge there is always some slight fall, and a search has crept that way before.
        is_final = is_at_edge & ~memory.record.has_arrived & memory.record.slow_steps.is_long
        # Nor is a search that has crept to the bottom of the residual restarted for so little.
        has_crept = has_moved & ~memory.record.has_arrived & (problem.goal != "minimum")
        least = has_crept * model.precision.sqrt_eps * iterate.residual_norm
        escapes = (found.fall > least) & self.search.escapes & ~is_final
        plan = plan._replace(
            move=Move.along(Kind.ESCAPE, found.escape, jnp.zeros_like(found.escape)),
            cause=jnp.where(escapes, Cause.RUNNING, cause).astype(jnp.int32),
            evaluations=plan.evaluations + found.evaluations,
        )
        if not (self.search.escapes and (fallback := solver.last_fallback(memory.scaling))):
            return plan
        has_fallback, scaling = fallback
        has_fallback &= (plan.cause == Cause.ILL_CONDITIONED) | (plan.cause == Cause.NO_DESCENT)
        again = plan.remember(
            scaling=scaling, record=memory.record.with_stage(True, Stage.SEARCHING)
        )
        return select(
            has_fallback,
            self._anew(again, has_fallback).with_cause(has_fallback, Cause.RUNNING),
            plan,
        )


def _obey(plan: Plan, ruling: certify.Ruling) -> Plan:
    plan = plan.remember(record=ruling.record)._replace(move=ruling.move)
    return plan.with_cause(ruling.cause != Cause.RUNNING, ruling.cause)
