"""The loop that every solver runs on.

Each trip evaluates the function once, at a trial point. The line search is part of this
loop, not one nested inside it, so under `vmap` no instance waits for another's search.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.arrays import real_dtype
from jaxdnm.control import all_finite, select, while_loop, zeros_like_result
from jaxdnm.manifolds.coordinates import Frame, Path, Point
from jaxdnm.problem import Iterate, Problem
from jaxdnm.solution import Cause, History, Solution


class Plan(NamedTuple):
    """The next trial. A step size of zero asks for the current point's derivative again."""

    path: Path
    step_size: Array
    fallback: Array
    cause: Array
    products: Array
    memory: Any

    def end(self, condition: Array, cause: Cause | Array) -> "Plan":
        return self._replace(cause=jnp.where(condition, cause, self.cause).astype(jnp.int32))


class Trial(NamedTuple):
    """A point just evaluated, beside the one that it may replace."""

    origin: Iterate
    reached: Iterate
    derivative: Any  # A `Derivative`, if the method asks for one.
    active: Array  # If not, the answer is discarded, and costly work should be skipped.


class Method(abc.ABC):
    """A solver's rules for one problem. A negative `tol` asks for the default stop."""

    linearizes: ClassVar[bool] = True

    def __init__(self, problem: Problem, tol: Array, geodesic: bool) -> None:
        self.problem, self.coordinates = problem, problem.coordinates
        self.tol, self.has_tol, self.geodesic = tol, tol >= 0, geodesic

    def own_evaluations(self, plan: Plan) -> Array | int:
        """Evaluations that the method made apart from the loop's."""
        return 0

    @abc.abstractmethod
    def initial_memory(self, frame: Frame) -> Any: ...

    @abc.abstractmethod
    def judge(self, plan: Plan, trial: Trial) -> tuple[Array, Plan]:
        """Whether to accept a finite trial, and the plan with what the trial taught."""

    @abc.abstractmethod
    def advance(self, plan: Plan, trial: Trial, last: Array) -> Plan:
        """Stop at an accepted trial, or plan from it. After the `last` step none is left."""

    @abc.abstractmethod
    def retreat(self, plan: Plan, finite: Array) -> Plan:
        """Plan again after a rejected trial."""


class Solver(abc.ABC):
    """Immutable settings that make a `Method`."""

    _minimizes: ClassVar[bool] = True

    @abc.abstractmethod
    def _method(self, problem: Problem, tol: Array) -> Method: ...


class _State(NamedTuple):
    current: Iterate
    plan: Plan
    steps: Array
    evaluations: Array
    history: History | None


def run(
    method: Method,
    x0: Point,
    valid: Array,
    max_steps: Array,
    history_length: int | None,
    verbose: bool,
) -> Solution:
    """Solve from `x0`. The first trip evaluates the start, so the function is compiled once."""
    coordinates = method.coordinates

    def trip(state: _State) -> _State:
        current, plan = state.current, state.plan
        running, first = plan.cause == Cause.RUNNING, state.evaluations == 0
        moving = plan.step_size != 0
        frame = coordinates.walk(current.frame, plan.path, plan.step_size, method.geodesic)
        # The user's function never sees an overflow: LAPACK can spin on one.
        representable = ~moving | all_finite(coordinates.point(frame))
        frame = select(moving & representable, frame, current.frame)
        problem = method.problem
        reached, derivative = (
            problem.linearize(frame) if method.linearizes else (problem.visit(frame), None)
        )
        finite = representable & all_finite((reached.value, reached.residual_norm))

        trial = Trial(current, reached, derivative, running & finite & moving)
        approved, judged = method.judge(plan, trial)
        accepted = running & finite & (approved | ~moving)
        judged = select(trial.active, judged, plan)
        last = state.steps + moving >= max_steps
        onward = method.advance(judged, trial._replace(active=accepted), last)
        # A point where no derivative can be had is as bad as one outside the domain.
        finite &= ~(accepted & moving & (onward.cause == Cause.NONFINITE_DERIVATIVE))
        accepted &= finite
        onward = onward.end(last & (onward.cause == Cause.RUNNING), Cause.MAX_STEPS)
        following = select(accepted, onward, method.retreat(judged, finite))
        following = following.end(~moving & ~finite, Cause.NONFINITE_START)

        steps, noted = state.steps + (accepted & moving), first | (accepted & moving)
        value = (
            reached.value if method.problem.is_gradient else jnp.full_like(reached.value, jnp.nan)
        )
        entry = History(reached.residual_norm, value, jnp.abs(plan.step_size), plan.fallback)
        if verbose:
            jax.debug.callback(_print_step, running & noted, steps, entry)
        history = jax.tree.map(
            lambda log, item: log.at[steps].set(jnp.where(noted, item, log[steps])),
            state.history,
            None if state.history is None else entry,
        )
        current = select(accepted | first, reached, current)
        return _State(current, following, steps, state.evaluations + 1, history)

    start = _initial_state(method, x0, valid, history_length)
    end = while_loop(lambda state: state.plan.cause == Cause.RUNNING, trip, start)
    status = end.plan.cause // 10
    return Solution(
        point=select(valid, coordinates.point(end.current.frame), x0),
        status=status,
        success=status == Cause.CONVERGED,
        residual_norm=end.current.residual_norm,
        value=end.current.value if method.problem.is_gradient else None,
        steps=end.steps,
        evaluations=end.evaluations + method.own_evaluations(end.plan),
        products=end.plan.products,
        history=end.history,
        _cause=end.plan.cause,
    )


def _initial_state(method: Method, x0: Point, valid: Array, history_length: int | None) -> _State:
    coordinates, dtype = method.coordinates, real_dtype(x0)
    frame = coordinates.frame(x0)
    residual, unknown = jnp.zeros(coordinates.size(frame), dtype), jnp.full((), jnp.nan, dtype)
    plan = Plan(
        path=zeros_like_result(lambda: coordinates.path(frame, residual, method.geodesic)),
        step_size=jnp.zeros((), dtype),
        fallback=jnp.asarray(False),
        cause=jnp.int32(Cause.RUNNING),
        products=jnp.int32(0),
        memory=method.initial_memory(frame),
    ).end(~valid, Cause.INVALID_INPUT)
    history = None
    if history_length is not None:
        blank = jnp.full(history_length, jnp.nan, dtype)
        history = History(blank, blank, blank, jnp.zeros(history_length, bool))
    start = Iterate(frame, unknown, residual, unknown)
    return _State(start, plan, jnp.int32(0), jnp.int32(0), history)


def _print_step(noted: Array, step: Array, entry: History) -> None:
    if noted:
        value = "" if np.isnan(entry.value) else f"  value {float(entry.value):+.9e}"
        size = f"  step size {float(entry.step_size):.3g}" if step else ""
        fallback = "  fallback" if entry.fallback else ""
        residual = float(entry.residual_norm)
        print(f"step {int(step):3d}  residual {residual:.3e}{value}{size}{fallback}", flush=True)
