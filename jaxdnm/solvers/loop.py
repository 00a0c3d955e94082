"""The loop that every solver runs on.

Each iteration has one trial point. Newton's line search is part of this
loop, not one nested inside it, so under `vmap` no instance waits for another's search.
The loop counts its own iterations, so it ends whatever a method does.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.compilers import busy_share
from jaxdnm._jax.control import all_finite, select, unless_few, while_loop
from jaxdnm.linalg.tolerances import Tolerance
from jaxdnm.linear.trial import Kind, Move, Trial
from jaxdnm.manifolds.coordinates import Frame, Point
from jaxdnm.messages import Context
from jaxdnm.problem.field import Derivative, Iterate, Problem
from jaxdnm.solution import History, Solution
from jaxdnm.solvers import history
from jaxdnm.solvers.history import HistoryRequest
from jaxdnm.solvers.results import solution_of
from jaxdnm.status import Cause

# A solve has this many iterations for each step that it may take, and as many for its optimality
# check.
ITERATIONS_PER_STEP = 50
NO_STRAGGLERS = np.int32(0)
# With no more than this share of its lanes at work, a vector is idle.
IDLE_SHARE = 0.25


class Plan(NamedTuple):
    """What a method will do next, or why it has stopped."""

    move: Move
    cause: Array
    memory: Any  # The method's own state.
    evaluations: Array
    products: Array

    def with_cause(self, condition: Array, cause: Cause | Array) -> "Plan":
        return self._replace(cause=jnp.where(condition, cause, self.cause).astype(jnp.int32))

    def remember(self, **changes: Any) -> "Plan":
        return self._replace(memory=self.memory._replace(**changes))

    @property
    def running(self) -> Array:
        return self.cause == Cause.RUNNING


class Budget(NamedTuple):
    """How the count of steps will stand if the trial is accepted."""

    has_moved: Array
    is_last: Array


class Method(abc.ABC):
    """A solver's rules for one problem."""

    problem: Problem
    geodesic: bool
    diagnoses: bool

    @abc.abstractmethod
    def start(self, frame: Frame) -> Any:
        """The first memory."""

    def linearize(self, frame: Frame, memory: Any) -> tuple[Iterate, Derivative | None]:
        """The function at a trial, and its derivative if the method uses one."""
        return self.problem.visit(frame), None

    def displacement(self, plan: Plan) -> Array:
        """Where the plan's move leads, in local coordinates."""
        return plan.move.size * plan.move.step

    @abc.abstractmethod
    def respond(self, plan: Plan, trial: Trial, budget: Budget) -> tuple[Array, Plan]:
        """Whether the trial's point becomes the current one, and what to do next."""

    def diagnose(
        self, plan: Plan, current: Iterate, x0: Point, has_moved: Array, active: Array
    ) -> Plan:
        """What to do about a point that is `DOUBTFUL`."""
        return plan


class Solver(abc.ABC):
    """Immutable settings that make a `Method`."""

    _minimizes: ClassVar[bool] = True
    _takes_constraints: ClassVar[bool] = False
    _context: ClassVar[Context] = Context(0)

    @property
    def _compiler(self) -> Any:
        """As the option of `DampedNewton`."""
        return "auto"

    def _with_sigma(self, sigma: Any) -> "Solver":
        """For a solver that has one. None leaves it as it is."""
        settings: Any = self
        return self if sigma is None else dataclasses.replace(settings, sigma=sigma)

    @abc.abstractmethod
    def _method(self, problem: Problem, tol: Tolerance, has_fallbacks: bool) -> Method:
        """Without the fallbacks of a Krylov solve, the method may end as `NEEDS_FALLBACK`."""


class State(NamedTuple):
    current: Iterate
    plan: Plan
    steps: Array
    iterations: Array
    history: History | None
    interior: Any = None  # Under bounds or constraints, that of the interior-point method.


class Reading(NamedTuple):
    """What a real problem gives, at a point of the one that stands in for it."""

    value: Array
    residual_norm: Array
    has_strayed: Array  # The stand-in is no good there.


@dataclasses.dataclass(frozen=True)
class Loop:
    method: Method
    max_steps: Array
    verbose: bool = False
    read: Callable[[Iterate], Reading] | None = None
    most_products: Array | np.int32 | None = None
    # In a kernel, the iterations after which it may leave a vector that is idle.
    patience: Array | None = None

    @property
    def diagnoses(self) -> bool:
        return self.method.diagnoses

    def start(self, x0: Point, valid: Array, asked: HistoryRequest | None) -> State:
        return self.start_at(self.method.problem.coordinates.frame(x0), valid, asked)

    def start_at(self, frame: Frame, valid: Array, asked: HistoryRequest | None) -> State:
        """The first iteration stays at the start, so the function is compiled once."""
        dtype, count = real_dtype(frame), jnp.int32(0)
        zeros = jnp.zeros(self.method.problem.coordinates.size(frame), dtype)
        cause = jnp.where(valid, Cause.RUNNING, Cause.INVALID_INPUT).astype(jnp.int32)
        plan = Plan(
            Move.along(Kind.STAY, zeros, zeros, 0), cause, self.method.start(frame), count, count
        )
        unknown = jnp.full((), jnp.nan, dtype)
        current = Iterate(frame, unknown, zeros, unknown)
        return State(current, plan, count, count, history.blank(asked, dtype, self.point_of(frame)))

    def iterate(self, state: State, few: Any = NO_STRAGGLERS) -> State:
        """Step and certify, until the solve ends, is `DOUBTFUL` or `NEEDS_FALLBACK`.

        A batch stops sooner, when no more than `few` of it are running.
        """
        return while_loop(lambda state: unless_few(state.plan.running, few), self._iteration, state)

    def resume(self, state: State) -> State:
        return state._replace(
            plan=state.plan.with_cause(state.plan.cause == Cause.NEEDS_FALLBACK, Cause.RUNNING)
        )

    def diagnose(self, state: State, x0: Point) -> State:
        is_doubtful = state.plan.cause == Cause.DOUBTFUL
        plan = self.method.diagnose(state.plan, state.current, x0, state.steps > 0, is_doubtful)
        return state._replace(plan=self._within_budget(plan, state.steps, state.iterations))

    def solution(self, state: State, x0: Point, valid: Array) -> Solution:
        problem, (current, plan, steps, _, course, _) = self.method.problem, state
        counts = plan.evaluations, plan.products
        point = select(valid, problem.coordinates.point(current.frame), x0)
        value = current.value if problem.is_gradient else None
        found = solution_of(plan.cause, point, current.residual_norm, value, steps, *counts)
        return dataclasses.replace(found, history=course)

    def point_of(self, frame: Frame) -> Callable[[], Point]:
        """It is traced only for a history of points."""
        return lambda: self.method.problem.coordinates.point(frame)

    def _iteration(self, state: State) -> State:
        plan, move = state.plan, state.plan.move
        trial, steps = self._evaluate(state.current, plan), state.steps + ~move.stays
        budget = Budget(steps > 0, steps >= self.max_steps)
        plan = plan._replace(evaluations=plan.evaluations + 1)
        accepted, plan = self.method.respond(plan, trial, budget)

        stepped, is_first = accepted & ~move.stays, jnp.isnan(state.current.residual_norm)
        steps, iterations = state.steps + stepped, state.iterations + 1
        is_new = state.plan.running & (stepped | (state.iterations == 0))
        current = select(accepted | is_first, trial.reached, state.current)
        plan = self._within_budget(plan, steps, iterations)
        entry = history.entry_of(trial, self.method.problem)
        if self.read is not None:
            value, size, has_strayed = self.read(trial.reached)
            entry = entry._replace(value=value, residual_norm=size)
            plan = plan.with_cause(stepped & has_strayed, Cause.CONSTRAINTS_UNMET)
        plan = plan.with_cause(plan.running & self.holds_up_others(iterations), Cause.DEFERRED)
        point = self.point_of(trial.reached.frame)
        course = history.record(state.history, steps, is_new, entry, point, self.verbose)
        return State(current, plan, steps, iterations, course, state.interior)

    def _evaluate(self, origin: Iterate, plan: Plan) -> Trial:
        method, problem, move = self.method, self.method.problem, plan.move
        frame, in_range = problem.walk(origin.frame, method.displacement(plan), method.geodesic)
        frame = select(move.stays, origin.frame, frame)
        reached, derivative = method.linearize(frame, plan.memory)
        finite = (move.stays | in_range) & all_finite((reached.value, reached.residual_norm))
        step, ratio = move.size * move.step, reached.residual_norm / origin.residual_norm
        if problem.box is not None:
            step = jnp.clip(step, *problem.box.gaps(origin.frame))
        return Trial(move, origin, reached, derivative, finite, step, ratio)

    def _within_budget(self, plan: Plan, steps: Array, iterations: Array) -> Plan:
        wants_step = plan.running & ~plan.move.stays & ~plan.move.probes
        plan = plan.with_cause(wants_step & (steps >= self.max_steps), Cause.MAX_STEPS)
        return plan.with_cause(plan.running & self.is_spent(plan, iterations), Cause.MAX_ITERATIONS)

    def is_spent(self, plan: Plan, iterations: Array) -> Array:
        is_spent = iterations >= self.most_iterations
        return (
            is_spent
            if self.most_products is None
            else is_spent | (plan.products > self.most_products)
        )

    def holds_up_others(self, iterations: Array) -> Array | bool:
        return self.patience is not None and (iterations >= self.patience) & (
            busy_share(iterations) <= IDLE_SHARE
        )

    @property
    def most_iterations(self) -> Array:
        most_steps = np.iinfo(np.int32).max // ITERATIONS_PER_STEP - 1
        return ITERATIONS_PER_STEP * (jnp.minimum(self.max_steps, most_steps) + 1)
