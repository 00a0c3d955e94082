"""What the three Newton solvers share: the linear model, and knowing when to stop.

Without `tol`, a short Newton step alone proves nothing: it is short beside a pole, too.
So the step is tried. The solve has converged if the residual then falls as it should, or if
it does not though the derivative is the same at both ends, which only rounding explains.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.arrays import real_dtype
from jaxdnm.control import select, when
from jaxdnm.linalg.basic import norm
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.operators import wants_dense
from jaxdnm.problem import Problem
from jaxdnm.solution import Cause
from jaxdnm.solvers.dense_model import DenseModel
from jaxdnm.solvers.krylov_model import KrylovModel
from jaxdnm.solvers.line_search import descent_slope, value_rounding
from jaxdnm.solvers.loop import Method, Plan, Trial
from jaxdnm.solvers.model import Direction, Model, Request
from jaxdnm.solvers.stopping import Precision, Ruler

# Near a zero of any multiplicity, a full step leaves at most 1/e of the residual.
CONTRACTION = 0.4
# Near a multiple zero it leaves at least a quarter.
SLOW_CONTRACTION = 0.2
# Steps that rounding drives do not keep shrinking by this factor.
SHRINKAGE = 0.9
# The derivative counts as unchanged over a step if its image moves by less than this share.
CONSISTENCY = 0.1
# This many full steps in a row that shrink only linearly betray a singular solution.
CREEPING_STEPS = 3
# A step may move a Hessian by this share of its least curvature and leave it definite.
DEFINITE_MARGIN = 0.01
# A step that leaves more than this share of the residual has made no headway on it.
IDLE_RATIO = 1 - 1e-5


class Heading(NamedTuple):
    """The direction being searched."""

    step: Array
    image: Array
    slope: Array
    exact: Array
    length: Array
    strict_length: Array
    lenient_length: Array
    condition: Array


class Progress(NamedTuple):
    """What the steps so far have shown."""

    initial_norm: Array
    initial_extent: Array
    extent: Array
    operator_norm: Array
    last_length: Array
    idle: Array  # Steps in a row without headway.
    creeping: Array  # Full steps in a row that shrank linearly.
    settled: Array  # The last trial confirmed convergence.
    stuck: Array  # The last trial showed that rounding bars the way.


class Memory(NamedTuple):
    heading: Heading
    progress: Progress
    search: Any  # The line search's own.


class NewtonMethod(Method):
    # The loosest relative residual for an iterative solve; zero asks for a tight one.
    forcing = 0.0

    def __init__(self, problem: Problem, tol: Array, geodesic: bool) -> None:
        super().__init__(problem, tol, geodesic)
        self.precision = Precision(tol)
        self.minimizing = problem.goal == "minimum"

    @abc.abstractmethod
    def sufficient(self, plan: Plan, trial: Trial) -> Array:
        """The line search's test."""

    @abc.abstractmethod
    def backtrack(self, plan: Plan, finite: Array) -> Plan:
        """The line search's answer to a rejection."""

    @abc.abstractmethod
    def aim(self, plan: Plan, model: Model, newton: Direction, ruler: Ruler) -> Plan:
        """Choose the direction and the first trial, unless `plan` has ended."""

    def initial_search(self, zero: Array) -> Any:
        return None

    def review(self, plan: Plan, trial: Trial, request: Request) -> tuple[Plan, Request]:
        """Let the line search learn from an accepted trial, and shape the request."""
        return plan, request

    def initial_memory(self, frame: Frame) -> Memory:
        zero, no, count = jnp.zeros((), real_dtype(frame)), jnp.asarray(False), jnp.int32(0)
        zeros = jnp.zeros(self.coordinates.size(frame), zero.dtype)
        extent = self.coordinates.magnitudes(frame)
        return Memory(
            Heading(zeros, zeros, zero, no, zero, zero, zero, zero + jnp.inf),
            Progress(zero, jnp.max(extent), extent, zero, zero + jnp.inf, count, count, no, no),
            self.initial_search(zero),
        )

    def head(self, plan: Plan, model: Model, direction: Direction, ruler: Ruler) -> Plan:
        """The plan to take the whole of `direction`."""
        step, iterate = direction.step, model.iterate
        heading = Heading(
            step,
            direction.image,
            descent_slope(self.problem, iterate, step, direction.image),
            direction.exact,
            norm(step),
            ruler.strict(step),
            ruler.lenient(step),
            direction.condition,
        )
        return plan._replace(
            path=self.coordinates.path(iterate.frame, step, self.geodesic),
            step_size=jnp.ones_like(plan.step_size),
            fallback=~direction.exact,
            memory=plan.memory._replace(heading=heading),
        )

    def judge(self, plan: Plan, trial: Trial) -> tuple[Array, Plan]:
        heading, progress, precision = plan.memory.heading, plan.memory.progress, self.precision
        before, after = trial.origin.residual_norm, trial.reached.residual_norm
        full = heading.exact & (plan.step_size == 1)
        short = full & (heading.lenient_length <= precision.short)
        negligible = full & (heading.strict_length <= precision.negligible)
        contracted = after <= CONTRACTION * before
        vanished = (after == 0) & ~negligible & ~self.has_tol

        def compare_derivatives() -> tuple[Array, Array]:
            step, image = (self.carry(trial, v) for v in (heading.step, heading.image))
            new_image = trial.derivative.apply(step)
            return norm(new_image - image) <= CONSISTENCY * norm(image), norm(new_image) == 0

        doubtful, no = (
            trial.active & (vanished | (short & (after > SLOW_CONTRACTION * before))),
            jnp.asarray(False),
        )
        consistent, level = when(doubtful, compare_derivatives, (no, no))
        underflowed, rounding = vanished & level, consistent & ~contracted
        shrinking = heading.length < SHRINKAGE * progress.last_length
        at_rest = rounding & ((heading.lenient_length <= precision.negligible) | ~shrinking)
        small = heading.lenient_length <= precision.small
        settled = ~self.has_tol & ((negligible & contracted) | (at_rest & small))

        approved = self.sufficient(plan, trial) | rounding | (short & contracted & self.minimizing)
        accepted = jnp.where(at_rest, after < before, approved & ~underflowed)
        progress = progress._replace(settled=settled, stuck=at_rest & ~settled)
        # A derivative that changes much over a short step is about to vanish.
        singular = doubtful & short & contracted & ~consistent
        progress = progress._replace(creeping=progress.creeping + CREEPING_STEPS * singular)
        memory = plan.memory._replace(progress=progress)
        return accepted, plan._replace(products=plan.products + doubtful, memory=memory)

    def carry(self, trial: Trial, s: Array) -> Array:
        return self.coordinates.carry(trial.origin.frame, trial.reached.frame, s, parallel=False)

    def retreat(self, plan: Plan, finite: Array) -> Plan:
        progress = plan.memory.progress
        revisit = plan._replace(step_size=jnp.zeros_like(plan.step_size))
        shorter = self.backtrack(plan, finite).end(progress.stuck, Cause.ROUNDING)
        return select(progress.settled & finite, revisit, shorter)

    def advance(self, plan: Plan, trial: Trial, last: Array) -> Plan:
        iterate, precision = trial.reached, self.precision
        magnitudes = self.coordinates.magnitudes(iterate.frame)
        progress = self._record(plan, trial, magnitudes)
        plan = plan._replace(memory=plan.memory._replace(progress=progress))
        reduction = iterate.residual_norm / progress.initial_norm
        ruler = Ruler.at(magnitudes, progress.initial_extent, progress.extent, reduction)
        arrived = (iterate.residual_norm <= jnp.maximum(self.tol, 0)) | progress.settled
        plan, request = self.review(plan, trial, self._request(plan, trial, ruler, arrived))
        success = jnp.where(progress.creeping >= CREEPING_STEPS, Cause.DEGENERATE, Cause.CONVERGED)
        plan = plan.end(arrived, success)

        def consult_model() -> Plan:
            dense = wants_dense(self.problem, iterate.frame)
            model = (DenseModel if dense else KrylovModel)(
                self.problem, iterate, trial.derivative, request
            )
            newton = model.newton()
            invisible = jnp.all(jnp.abs(newton.step) <= precision.invisible * ruler.magnitudes)
            final = last & (ruler.strict(newton.step) <= precision.negligible)
            done = (
                newton.exact
                & ~arrived
                & jnp.where(self.has_tol, norm(newton.step) == 0, invisible | final)
            )
            known = jnp.where(
                newton.operator_norm > 0, newton.operator_norm, progress.operator_norm
            )
            kept = progress._replace(operator_norm=known, settled=jnp.asarray(False))
            informed = plan._replace(
                products=plan.products + newton.products,
                memory=plan.memory._replace(progress=kept),
            ).end(done, jnp.where(self.has_tol, Cause.ROUNDING, success))
            broken = ~arrived & ~jnp.isfinite(newton.operator_norm)
            informed = informed.end(broken, Cause.NONFINITE_DERIVATIVE)
            return self.aim(informed, model, newton, ruler)

        # A minimum must still show that it is no saddle, unless the Hessian one short step
        # back was too definite to have changed its sign.
        heading = plan.memory.heading
        definite = heading.condition * heading.strict_length < DEFINITE_MARGIN
        suspect = self.minimizing & ~(definite & (success == Cause.CONVERGED))
        return when(trial.active & (suspect | ~arrived), consult_model, plan)

    def _record(self, plan: Plan, trial: Trial, magnitudes: Array) -> Progress:
        heading, progress = plan.memory.heading, plan.memory.progress
        ratio = trial.reached.residual_norm / trial.origin.residual_norm
        headway = ratio < IDLE_RATIO
        if self.minimizing:
            descended = trial.origin.value - trial.reached.value > value_rounding(trial)
            headway = descended | (ratio < 0.9)
        length = jnp.abs(plan.step_size) * heading.length
        linear = heading.exact & (ratio > SLOW_CONTRACTION) & (ratio <= CONTRACTION)
        linear &= length < 0.99 * progress.last_length
        moved = progress._replace(
            extent=jnp.maximum(progress.extent, magnitudes),
            last_length=length,
            idle=jnp.where(headway, 0, progress.idle + 1),
            creeping=jnp.where(linear, progress.creeping + 1, 0),
        )
        progress = select(plan.step_size != 0, moved, progress)
        initial = progress.initial_norm
        return progress._replace(
            initial_norm=jnp.where(initial > 0, initial, trial.reached.residual_norm),
            stuck=jnp.asarray(False),
        )

    def _request(self, plan: Plan, trial: Trial, ruler: Ruler, arrived: Array) -> Request:
        progress, precision = plan.memory.progress, self.precision
        revisited = (plan.step_size == 0) & ~jnp.isnan(trial.origin.residual_norm)
        troubled = (revisited & ~arrived) | (progress.idle >= 2)
        # While steps leave the residual as it was, none of it is put down to rounding.
        steady = trial.reached.residual_norm > trial.origin.residual_norm / 2
        noise = jnp.where(
            troubled, precision.coarse_rounding, jnp.where(steady, 0, precision.rounding)
        )
        # Nor is it far out on an unbounded problem, where any residual is small beside the point.
        growth = jnp.max(progress.extent) / (1 + progress.initial_extent)
        reduced = trial.reached.residual_norm <= precision.flat * progress.initial_norm
        runaway = growth > jnp.where(reduced, 1 / precision.eps, 1 / precision.short)
        # The last step showed the error of the linear model, which is quadratic in the residual.
        predicted = trial.origin.residual + plan.step_size * plan.memory.heading.image
        miss = norm(trial.reached.residual - predicted) / trial.origin.residual_norm
        return Request(
            active=trial.active,
            wants_step=~arrived,
            forcing=self.forcing,
            model_error=miss * (trial.reached.residual_norm / trial.origin.residual_norm),
            enough=jnp.maximum(self.tol, 0) / 4 if self.forcing else jnp.zeros_like(miss),
            units=ruler.units,
            noise=jnp.where(runaway, 0, noise).astype(miss.dtype),
            troubled=troubled,
            operator_norm=progress.operator_norm,
            radius=jnp.full_like(miss, jnp.inf),
            limit=jnp.full_like(miss, jnp.inf),
            reach=norm(self.coordinates.magnitudes(trial.reached.frame)) + 1,
        )
