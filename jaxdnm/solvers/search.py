"""A search says whether a trial did well enough, and which to try next. Here are the paper's."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm.linalg.basic import norm
from jaxdnm.linear.interface import Step
from jaxdnm.linear.model import Model
from jaxdnm.linear.trial import Kind, Move
from jaxdnm.solvers.convergence import Lengths
from jaxdnm.solvers.merit import Progress
from jaxdnm.status import Cause


class Choice(NamedTuple):
    """The next move, unless `cause` says that there is none."""

    move: Move
    state: Any
    cause: Array
    products: Array | int = 0


class Search(abc.ABC):
    """The defaults suit a search that has no state, and takes Newton's step as it comes."""

    # Whether the diagnosis may look for a way on, where it has none.
    escapes: ClassVar[bool] = False

    def start(self, like: Array) -> Any:
        return None

    def restart(self, state: Any) -> Any:
        """The state with which to search in other units."""
        return state

    def region(self, state: Any, model: Model) -> tuple[Array, float, Array | None]:
        """The radius, the slack and the reach of a `StepRequest`."""
        return jnp.full_like(model.trial.ratio, jnp.inf), 1, None

    @abc.abstractmethod
    def accepts(self, model: Model, progress: Progress, lengths: Lengths) -> Array: ...

    def learn(self, state: Any, model: Model, progress: Progress, lengths: Lengths) -> Any:
        """The state after an accepted trial."""
        return state

    @abc.abstractmethod
    def aim(self, state: Any, model: Model, found: Step, active: Array) -> Choice:
        """The first trial from the model's point."""

    @abc.abstractmethod
    def retreat(self, state: Any, model: Model, progress: Progress, lengths: Lengths) -> Choice:
        """The trial after a rejected one."""


def ending(condition: Array, cause: Cause | Array) -> Array:
    return jnp.where(condition, cause, Cause.RUNNING).astype(jnp.int32)


def dead_end(model: Model) -> Array:
    return jnp.where(model.trial.finite, Cause.NO_DESCENT, Cause.NONFINITE_STEP).astype(jnp.int32)


class FullSteps(Search):
    """The undamped method."""

    def accepts(self, model: Model, progress: Progress, lengths: Lengths) -> Array:
        return jnp.asarray(True)

    def aim(self, state: Any, model: Model, found: Step, active: Array) -> Choice:
        move = Move.along(Kind.NEWTON, found.step, found.image)
        # An overshoot can leave the derivative singular to rounding, and the equation solvable.
        left = norm(model.iterate.residual + found.image)
        is_solved = found.exact | (left <= model.precision.small * model.iterate.residual_norm)
        return Choice(move, state, ending(~is_solved, Cause.SINGULAR))

    def retreat(self, state: Any, model: Model, progress: Progress, lengths: Lengths) -> Choice:
        return Choice(model.trial.move, state, dead_end(model))


@dataclass(frozen=True)
class Armijo(Search):
    """Newton's direction if there is one, else −grad φ; then halving."""

    sigma: float | Array

    def accepts(self, model: Model, progress: Progress, lengths: Lengths) -> Array:
        return progress.is_sufficient(self.sigma)

    def aim(self, state: Any, model: Model, found: Step, active: Array) -> Choice:
        def steepest_descent() -> Move:
            step = -model.derivative.adjoint(model.iterate.residual)
            return Move.along(Kind.DESCENT, step, model.derivative.apply(step))

        falls_back, newton = active & ~found.exact, Move.along(Kind.NEWTON, found.step, found.image)
        move = when(falls_back, steepest_descent, newton)
        length = norm(move.step)
        cause = jnp.where(length == 0, Cause.NO_DESCENT, Cause.NONFINITE_STEP)
        cause = ending((length == 0) | ~jnp.isfinite(length), cause)
        return Choice(move, state, cause, 2 * falls_back)

    def retreat(self, state: Any, model: Model, progress: Progress, lengths: Lengths) -> Choice:
        move = model.trial.move._replace(size=model.trial.move.size / 2)
        return Choice(move, state, ending(lengths.is_lost(move.size), dead_end(model)))
