"""Optax optimisers on a manifold."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.arrays import real_dtype
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem import Problem
from jaxdnm.solution import Cause
from jaxdnm.solvers.loop import Method, Plan, Solver, Trial
from jaxdnm.solvers.stopping import Precision

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class FirstOrder(Solver):
    """Runs an Optax optimiser on the gradient, or on the field as if it were one.

    The optimiser works in orthonormal coordinates of the tangent space, where the current
    point is the origin, and its momentum is transported from point to point. Without `tol`
    it stops at a residual of √eps times the first: 1.5e-8 in float64, 3.5e-4 in float32.
    It sees no curvature, so it can stop at a saddle.
    """

    optax_optimizer: "optax.GradientTransformation"

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optax_optimizer, f, None)) for f in ("init", "update")):
            raise TypeError(
                "optax_optimizer must be an Optax optimiser such as optax.adam(0.1), "
                f"not {self.optax_optimizer!r}."
            )

    def _method(self, problem: Problem, tol: Array) -> Method:
        return _FirstOrder(problem, tol, self.optax_optimizer)


class _Memory(NamedTuple):
    state: Any
    is_vector: Any  # For each leaf of the state, whether it is a tangent vector.
    initial_norm: Array


class _FirstOrder(Method):
    def __init__(
        self, problem: Problem, tol: Array, optimizer: "optax.GradientTransformation"
    ) -> None:
        super().__init__(problem, tol, geodesic=False)
        self.optimizer = optimizer

    def initial_memory(self, frame: Frame) -> _Memory:
        origin = jnp.zeros(self.coordinates.size(frame), real_dtype(frame))
        state = self.optimizer.init(origin)
        # Momentum changes sign with the gradient. Second moments and counters do not.
        plus, minus = (self.optimizer.update(origin + g, state, origin)[1] for g in (1, -1))
        is_vector = jax.tree.map(lambda a, b: jnp.any(a != b), plus, minus)
        state = jax.tree.map(lambda old, new: jnp.asarray(old, new.dtype), state, plus)
        return _Memory(state, is_vector, jnp.zeros((), origin.dtype))

    def judge(self, plan: Plan, trial: Trial) -> tuple[Array, Plan]:
        return jnp.asarray(True), plan

    def retreat(self, plan: Plan, finite: Array) -> Plan:
        return plan.end(jnp.asarray(True), Cause.NONFINITE_STEP)

    def advance(self, plan: Plan, trial: Trial, last: Array) -> Plan:
        memory, (frame, _, gradient, size) = plan.memory, trial.reached

        def carry(leaf: Array, is_vector: Array) -> Array:
            if leaf.shape != gradient.shape:
                return leaf
            vector = leaf.astype(gradient.dtype)
            moved = self.coordinates.carry(trial.origin.frame, frame, vector, parallel=True)
            return jnp.where(is_vector, moved.astype(leaf.dtype), leaf)

        state = jax.tree.map(carry, memory.state, memory.is_vector)
        update, state = self.optimizer.update(gradient, state, jnp.zeros_like(gradient))
        initial = jnp.where(plan.step_size == 0, size, memory.initial_norm)
        target = jnp.where(self.has_tol, self.tol, Precision(size).flat * initial)
        return plan._replace(
            path=self.coordinates.path(frame, update.astype(gradient.dtype), self.geodesic),
            step_size=jnp.ones_like(plan.step_size),
            memory=_Memory(state, memory.is_vector, initial),
        ).end(size <= target, Cause.CONVERGED)
