"""The default solver: a capped Newton step, halved while that pays, then bent downhill."""

import enum
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.control import select, when
from jaxdnm.linalg.basic import dot, nonzero, norm
from jaxdnm.problem import Problem
from jaxdnm.solution import Cause
from jaxdnm.solvers.line_search import descent_slope, merit_falls, objective_falls, value_rounding
from jaxdnm.solvers.loop import Method, Plan, Solver, Trial
from jaxdnm.solvers.model import Direction, Model, Request
from jaxdnm.solvers.newton_method import NewtonMethod
from jaxdnm.solvers.published import PublishedDampedNewton, checked_sigma
from jaxdnm.solvers.stopping import Ruler

# A Newton step that must be cut below this share points the wrong way.
NEWTON_CUT = 0.01
# A bent step is bent again once cut below this share.
BENT_CUT = 0.2
# A step that is not Newton's must promise to remove this share of the merit.
LEAST_PROMISE = 0.1
# After so many steps without headway, or trials without a step, the solve has stalled.
MAX_IDLE_STEPS = 20
MAX_TRIALS = 200
# How far, as a share of the point's length, to look both ways along a flat direction:
# first near, for a narrow descent, then far, for a shallow one.
NEAR_LOOK, FAR_LOOK = 0.03, 0.5
# A drop that matches the slope to this share is no accident of rounding.
AGREEMENT = 0.05


@dataclass(frozen=True)
class DampedNewton(Solver):
    """The damped Newton method, tuned to converge from anywhere in few evaluations.

    Attributes:
        sigma: The share of the predicted decrease that a step must achieve, in (0, ½).
        linear_solver: "dense" forms the derivative as a matrix, "krylov" uses only its
            products with vectors, and "auto" picks by size.
        retraction: Whether to move by the manifold's `retract`; False follows geodesics.
    """

    _: KW_ONLY
    sigma: float = 1e-4
    linear_solver: Literal["auto", "dense", "krylov"] = "auto"
    retraction: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", checked_sigma(self.sigma))
        if self.linear_solver not in ("auto", "dense", "krylov"):
            raise ValueError(
                f'linear_solver must be "auto", "dense" or "krylov", not {self.linear_solver!r}.'
            )
        if not isinstance(self.retraction, bool):
            raise TypeError(f"retraction must be True or False, not {self.retraction!r}.")

    @staticmethod
    def published(sigma: float = 1e-4) -> Solver:
        """The paper's algorithm to the letter. It seeks zeros, so `minimize` refuses it."""
        return PublishedDampedNewton(checked_sigma(sigma))

    def _method(self, problem: Problem, tol: Array) -> Method:
        return _Damped(problem, tol, self)


class _Move(enum.IntEnum):
    STRAIGHT = 0  # Along the model's first choice.
    BENT = 1  # Toward steepest descent.
    ESCAPE = 2  # From a saddle or a maximum.
    LOOK = 3  # To both sides of a flat critical point, which may be an inflection.


class _Search(NamedTuple):
    move: Array
    first_size: Array
    trials: Array
    radius: Array  # The length of step that recent trials support.
    reach: Array  # The point's own length.
    must_bend: Array
    ending: Array  # The cause to report if this search finds nothing.


def _search(plan: Plan, **changes: Array | float) -> Plan:
    old = plan.memory.search
    typed = {name: jnp.asarray(new, getattr(old, name).dtype) for name, new in changes.items()}
    return plan._replace(memory=plan.memory._replace(search=old._replace(**typed)))


class _Damped(NewtonMethod):
    forcing = 0.25

    def __init__(self, problem: Problem, tol: Array, settings: DampedNewton) -> None:
        super().__init__(problem, tol, not settings.retraction)
        self.sigma = settings.sigma

    def initial_search(self, zero: Array) -> _Search:
        count = jnp.int32(0)
        return _Search(count, zero, count, zero + jnp.inf, zero, jnp.asarray(False), count)

    def review(self, plan: Plan, trial: Trial, request: Request) -> tuple[Plan, Request]:
        search, moved = plan.memory.search, plan.step_size != 0
        taken, uncut = plan.memory.progress.last_length, plan.step_size == search.first_size
        if self.minimizing:
            radius = jnp.where(uncut, jnp.maximum(search.radius, 4 * taken), 2 * taken)
        else:
            radius = jnp.where(search.move == _Move.BENT, jnp.where(uncut, 2, 1) * taken, jnp.inf)
        radius = jnp.where(moved, radius, search.radius)
        plan = _search(
            plan, radius=radius, reach=request.reach, trials=jnp.where(moved, 0, search.trials)
        )
        if self.minimizing and not self.coordinates.flat:
            # Far out an objective can be linear, and its Hessian mere rounding. The cap
            # would shorten such a Newton step, but keep its random direction.
            request = request._replace(limit=request.reach / NEWTON_CUT)
        return plan, request._replace(
            radius=jnp.minimum(radius, request.limit), reach=jnp.minimum(radius, request.reach)
        )

    def aim(self, plan: Plan, model: Model, newton: Direction, ruler: Ruler) -> Plan:
        search, iterate = plan.memory.search, model.iterate
        running = model.request.active & (plan.cause == Cause.RUNNING)
        slope = descent_slope(self.problem, iterate, newton.step, newton.image)
        length = norm(newton.step) * self._cap(model, newton.step)
        promising = slope <= 0 if self.minimizing else newton.exact | (slope < -LEAST_PROMISE)
        trusted = promising & jnp.isfinite(length) & (NEWTON_CUT * length <= search.radius)
        bends = running & (search.must_bend | ~trusted)
        radius = jnp.where(jnp.isfinite(search.radius), search.radius, search.reach)
        unbent = newton._replace(products=jnp.int32(0))
        direction = when(bends, lambda: model.bend(unbent, radius, bends), unbent)

        near = newton.exact & (ruler.lenient(newton.step) <= self.precision.small)
        plan = _search(
            plan._replace(products=plan.products + direction.products),
            move=jnp.where(bends, _Move.BENT, _Move.STRAIGHT),
            must_bend=False,
            ending=jnp.where(near & self.has_tol, Cause.ROUNDING, Cause.NO_DESCENT),
        )
        stalled = (plan.memory.progress.idle >= MAX_IDLE_STEPS) | ~(norm(direction.step) > 0)
        plan = plan.end(running & stalled, plan.memory.search.ending)
        if self.minimizing:
            plan, direction = self._challenge(plan, model, direction)
        size = self._cap(model, direction.step)
        plan = self.head(plan, model, direction, ruler)._replace(step_size=size)
        return _search(plan, first_size=size)

    def _cap(self, model: Model, step: Array) -> Array:
        return 1 / jnp.maximum(self.coordinates.overreach(model.iterate.frame, step), 1)

    def _challenge(self, plan: Plan, model: Model, direction: Direction) -> tuple[Plan, Direction]:
        """Reopen a converged solve if the curvature does not show its point to be a minimum."""
        degenerate = plan.cause == Cause.DEGENERATE
        converged = model.request.active & ((plan.cause == Cause.CONVERGED) | degenerate)
        lowest = model.lowest_curvature(converged)
        escapes = converged & lowest.negative
        looks = converged & ~escapes & (lowest.flat | (degenerate & ~self.has_tol))

        way = jnp.where(looks & degenerate, plan.memory.heading.step, lowest.direction)
        way = jnp.where(dot(way, model.iterate.residual) > 0, -way, way) / nonzero(norm(way))
        look = NEAR_LOOK * nonzero(jnp.max(plan.memory.progress.extent))
        step = way * jnp.where(escapes, plan.memory.search.reach, look)
        challenge = direction._replace(
            step=step, exact=jnp.asarray(False), condition=look * jnp.inf
        )
        reopened = _search(
            plan.end(jnp.asarray(True), Cause.RUNNING),
            move=jnp.where(escapes, _Move.ESCAPE, _Move.LOOK),
            ending=jnp.where(escapes, Cause.NO_DESCENT, plan.cause),
            radius=jnp.inf,
        )
        plan, direction = select(escapes | looks, (reopened, challenge), (plan, direction))
        return plan._replace(products=plan.products + lowest.products), direction

    def sufficient(self, plan: Plan, trial: Trial) -> Array:
        heading = plan.memory.heading
        if not self.minimizing:
            return merit_falls(trial, plan.step_size, heading.slope, self.sigma)
        end_slope = dot(trial.reached.residual, self.carry(trial, heading.step))
        falls = objective_falls(trial, plan.step_size, heading.slope, end_slope, self.sigma)
        # Along a flat valley the value is all rounding, on the scale that the Hessian sets.
        scale = plan.memory.progress.operator_norm * jnp.max(plan.memory.progress.extent) ** 2
        margin = value_rounding(trial) + self.precision.rounding * scale
        drop, promised = trial.origin.value - trial.reached.value, -plan.step_size * heading.slope
        as_promised = jnp.abs(drop - promised) < AGREEMENT * promised
        clearly_lower = drop > jnp.where(as_promised, value_rounding(trial), margin)
        return jnp.where(plan.memory.search.move == _Move.LOOK, clearly_lower, falls)

    def backtrack(self, plan: Plan, finite: Array) -> Plan:
        heading, search = plan.memory.heading, plan.memory.search
        size, move = plan.step_size / 2, search.move
        lost = size * heading.strict_length <= self.precision.eps
        if not self.minimizing:
            futile = (size * -heading.slope < self.precision.eps) & (heading.length <= search.reach)
            lost |= (move == _Move.BENT) & futile
        cut = jnp.where(move == _Move.BENT, BENT_CUT, NEWTON_CUT)
        bends = (move <= _Move.BENT) & (lost | (size < cut * search.first_size))
        # A wildly long step is brought back by halving its exponent.
        length = size * heading.length
        radius = jnp.minimum(length, jnp.sqrt(length) * jnp.sqrt(search.reach))

        looking = move == _Move.LOOK
        far = FAR_LOOK * jnp.maximum(1 / NEAR_LOOK, 1 / heading.length)
        look = jnp.where(plan.step_size > 0, -plan.step_size, far)
        size = jnp.where(looking, look, jnp.where(bends, 0, size))
        exhausted = jnp.where(looking, plan.step_size < -1, lost & (move != _Move.STRAIGHT))
        plan = _search(
            plan._replace(step_size=size),
            must_bend=bends,
            radius=jnp.where(bends, radius, search.radius),
            trials=search.trials + 1,
        )
        cause = jnp.where(finite | looking, search.ending, Cause.NONFINITE_STEP)
        return plan.end(exhausted | (search.trials >= MAX_TRIALS), cause)
