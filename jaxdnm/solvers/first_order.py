"""Optax optimisers on a manifold."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import select, when
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.tolerances import Precision, Tolerance
from jaxdnm.linear.trial import Kind, Move, Trial
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.messages import Context
from jaxdnm.problem.field import Problem
from jaxdnm.solvers.loop import Budget, Method, Plan, Solver
from jaxdnm.solvers.optax_adapter import Keywords, Optimiser, check_optimiser
from jaxdnm.status import Cause

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class FirstOrder(Solver):
    """Runs an Optax optimiser on the gradient, or on a field as if it were a gradient.

    It needs no second derivative, and so it can stop at a saddle. In flat space the optimiser sees
    the point itself. Elsewhere it works in orthonormal coordinates of the tangent space, and its
    momentum is transported from point to point. Weight decay would move the solution, so it is not
    applied.

    Without `tol`, it stops when the residual has fallen by a factor of √eps: 1.5e-8 in float64, and
    3.5e-4 in float32.
    """

    optax_optimizer: "optax.GradientTransformation"
    _context = Context.FIRST_ORDER

    def __post_init__(self) -> None:
        check_optimiser("optax_optimizer", self.optax_optimizer)

    @property
    def _compiler(self) -> str:
        """Adam's steps depend on a factorisation's phases, and must be those of `riemannian`."""
        return "xla"

    def _method(self, problem: Problem, tol: Tolerance, has_fallbacks: bool) -> Method:
        return _FirstOrder(problem, tol, self.optax_optimizer)


class _Memory(NamedTuple):
    optimiser: Any  # Optax's state.
    initial_norm: Array


class _FirstOrder(Method):
    geodesic = diagnoses = False

    def __init__(
        self, problem: Problem, tol: Tolerance, optimizer: "optax.GradientTransformation"
    ) -> None:
        self.problem, self.tol, self.optimizer = problem, tol, optimizer

    def start(self, frame: Frame) -> _Memory:
        zero = jnp.zeros((), real_dtype(frame))
        with self._explaining_a_missing_value():
            return _Memory(self._optimiser(frame, vary_like(zero, frame)).start(), zero)

    def respond(self, plan: Plan, trial: Trial, budget: Budget) -> tuple[Array, Plan]:
        frame, value, gradient, size = trial.reached
        initial = jnp.where(trial.move.stays, size, plan.memory.initial_norm)
        arrived = size <= jnp.where(
            self.tol.given, self.tol.value, Precision(size).sqrt_eps * initial
        )
        with self._explaining_a_missing_value():
            optimiser = self._optimiser(frame, value)
            state = optimiser.carry(plan.memory.optimiser, trial.origin.frame, frame)

        def advance() -> tuple[Array, Any, Any]:
            step, later = optimiser.step(state, frame, gradient, optimiser.keywords)
            return step, later, optimiser.trials(later)

        step, state, searches = when(
            trial.finite & ~arrived & ~budget.is_last, advance, (gradient, state, jnp.int32(0))
        )
        onward = plan._replace(
            move=Move.along(Kind.DESCENT, step, plan.move.image),
            memory=_Memory(state, initial),
            evaluations=plan.evaluations + searches,
        ).with_cause(arrived, Cause.UNCERTIFIED)
        failure = jnp.where(trial.move.stays, Cause.NONFINITE_START, Cause.NONFINITE_STEP)
        return trial.finite, select(trial.finite, onward, plan.with_cause(~trial.finite, failure))

    def _optimiser(self, frame: Frame, value: Array) -> Optimiser:
        coordinates, keywords = self.problem.coordinates, self._keywords(value)
        return Optimiser(self.optimizer, coordinates, frame, keywords, seeks_zero=True)

    @contextlib.contextmanager
    def _explaining_a_missing_value(self) -> Iterator[None]:
        try:
            yield
        except TypeError as error:
            if self.problem.is_gradient or "'value" not in str(error):
                raise
            raise TypeError(
                "This optimiser reads the objective's value, and a field has none. Use minimize, "
                "or an optimiser that needs only gradients, such as optax.adam."
            ) from error

    def _keywords(self, current: Array) -> Keywords:
        """Those of Optax's `update`. The adapter fills in `grad`."""
        if not self.problem.is_gradient:
            return {"grad": None}

        # A line search gets the gradient that the problem gives, in whichever mode it has.
        @jax.custom_jvp
        def value(x: Any) -> Array:
            return self.problem.evaluate(x)[0]

        @value.defjvp
        def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
            result, differential = self.problem.evaluate(*primals)
            terms = jax.tree.map(lambda a, b: jnp.sum(a * b).real, differential, *tangents)
            return result, jnp.asarray(sum(jax.tree.leaves(terms)))

        return {"grad": None, "value": current, "value_fn": lambda x: value(x)}
