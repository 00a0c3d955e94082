"""The two methods of Bortoloti, Fernandes, Ferreira and Yuan, with geodesics and tight solves."""

import numbers
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm.control import when
from jaxdnm.problem import Problem
from jaxdnm.solution import Cause
from jaxdnm.solvers.line_search import merit_falls
from jaxdnm.solvers.loop import Method, Plan, Solver, Trial
from jaxdnm.solvers.model import Direction, Model
from jaxdnm.solvers.newton_method import NewtonMethod
from jaxdnm.solvers.stopping import Ruler


def checked_sigma(sigma: float) -> float:
    if not isinstance(sigma, numbers.Real):
        raise TypeError(f"sigma must be a number, not {sigma!r}.")
    if not 0 < float(sigma) < 0.5:
        raise ValueError(f"sigma must lie strictly between 0 and 0.5, not {sigma}.")
    return float(sigma)


@dataclass(frozen=True)
class Newton(Solver):
    """The undamped method: always the full Newton step, along the geodesic.

    It converges only from near a zero, and is here for comparison. `minimize` refuses it.
    """

    _minimizes = False

    def _method(self, problem: Problem, tol: Array) -> Method:
        return _Undamped(problem, tol, geodesic=True)


@dataclass(frozen=True, repr=False)
class PublishedDampedNewton(Solver):
    """What `DampedNewton.published` returns."""

    sigma: float
    _minimizes = False

    def __repr__(self) -> str:
        return f"DampedNewton.published(sigma={self.sigma})"

    def _method(self, problem: Problem, tol: Array) -> Method:
        return _Published(problem, tol, self.sigma)


class _Undamped(NewtonMethod):
    def aim(self, plan: Plan, model: Model, newton: Direction, ruler: Ruler) -> Plan:
        unsolved = (plan.cause == Cause.RUNNING) & ~newton.exact
        return self.head(plan, model, newton, ruler).end(unsolved, Cause.SINGULAR)

    def sufficient(self, plan: Plan, trial: Trial) -> Array:
        return jnp.asarray(True)

    def backtrack(self, plan: Plan, finite: Array) -> Plan:
        return plan.end(
            jnp.asarray(True), jnp.where(finite, Cause.NO_DESCENT, Cause.NONFINITE_STEP)
        )


class _Published(NewtonMethod):
    """Newton's direction if there is one, else −grad φ; then Armijo's rule by halving."""

    def __init__(self, problem: Problem, tol: Array, sigma: float) -> None:
        super().__init__(problem, tol, geodesic=True)
        self.sigma = sigma

    def aim(self, plan: Plan, model: Model, newton: Direction, ruler: Ruler) -> Plan:
        def steepest_descent() -> Direction:
            step = -model.derivative.adjoint(model.iterate.residual)
            return newton._replace(step=step, image=model.derivative.apply(step))

        running = model.request.active & (plan.cause == Cause.RUNNING)
        falls_back = running & ~newton.exact
        plan = plan._replace(products=plan.products + 2 * falls_back)
        plan = self.head(plan, model, when(falls_back, steepest_descent, newton), ruler)
        length = plan.memory.heading.length
        plan = plan.end(running & (length == 0), Cause.NO_DESCENT)
        return plan.end(running & ~jnp.isfinite(length), Cause.NONFINITE_STEP)

    def sufficient(self, plan: Plan, trial: Trial) -> Array:
        return merit_falls(trial, plan.step_size, plan.memory.heading.slope, self.sigma)

    def backtrack(self, plan: Plan, finite: Array) -> Plan:
        step_size = plan.step_size / 2
        exhausted = ~(step_size * plan.memory.heading.strict_length > self.precision.eps)
        cause = jnp.where(finite, Cause.NO_DESCENT, Cause.NONFINITE_STEP)
        return plan._replace(step_size=step_size).end(exhausted, cause)
