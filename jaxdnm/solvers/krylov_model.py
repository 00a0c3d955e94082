"""Directions from products with the derivative alone, for many unknowns."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.control import when
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import dot, generic_array, nonzero, norm
from jaxdnm.operators import KrylovSystem
from jaxdnm.problem import Derivative, Iterate, Problem
from jaxdnm.solvers.model import Curvature, Direction, Model, Request

# A bent step is a heuristic, and this accuracy gives its shape.
BEND_TOLERANCE = 1e-4
# The model's relative error for each unit of length, until a step has measured it.
FIRST_ERROR = 0.01
# One product can miss a row's size by cancellation; two seldom do.
SAMPLES = 2


class KrylovModel(Model):
    def __init__(
        self, problem: Problem, iterate: Iterate, derivative: Derivative, request: Request
    ) -> None:
        super().__init__(problem, iterate, derivative, request)
        self.size = nonzero(iterate.residual_norm)
        # At the start nothing is known of the derivative, and the residual gives a scale.
        known, self.unit = request.operator_norm, jnp.max(request.units)
        typical = jnp.where(known > 0, known, iterate.residual_norm / self.unit)
        shift = iterate.residual_norm / request.limit
        self.system = KrylovSystem(problem, iterate.frame, derivative, typical, shift)
        self.products, self.sampled = self.system.setup_products, None
        if not problem.coordinates.uniform:
            moves = generic_array((SAMPLES, *request.units.shape), self.unit.dtype) * request.units
            sizes = jnp.max(jnp.abs(jax.vmap(derivative.apply)(moves)), axis=0)
            self.sampled = problem.coordinates.pool(iterate.frame, sizes)
            self.products += SAMPLES

    def newton(self) -> Direction:
        request, residual = self.request, self.iterate.residual
        limits = krylov.Limits(
            self._tolerance, self.system.max_products, request.active & request.wants_step
        )
        if self.problem.goal == "minimum":
            result, exit = krylov.cg(
                self.derivative.apply, -residual, self.system.precondition, limits, request.radius
            )
            beyond = jnp.maximum(request.reach, norm(result.solution))
            radius = jnp.where(exit.curvature > 0, request.radius, beyond)
            step, image = _leave(result, exit, -residual, radius)
        else:
            result = self.system.solve(-residual, limits)
            step, image = result.solution, -residual - result.residual
        # A small residual can hide an unsolved coordinate whose units make it look smaller.
        sensitivity = self._sensitivity(result.operator_norm)
        length = jnp.maximum(norm(step / request.units), self.precision.negligible)
        explained = jnp.abs(result.residual) <= length * sensitivity
        exact = result.solved & ((length > self.precision.short) | jnp.all(explained))
        # A residual that is all rounding calls for no step, whatever the solve made of it.
        spent = request.troubled & jnp.all(jnp.abs(residual) <= request.noise * sensitivity)
        return Direction(
            jnp.where(spent, 0, step),
            jnp.where(spent, 0, image),
            exact | spent,
            result.products + self.products,
            result.operator_norm,
            jnp.full_like(self.size, jnp.inf),
        )

    def _sensitivity(self, operator_norm: Array) -> Array:
        """How much each entry of the residual changes when the point moves by its own length."""
        if self.sampled is not None:
            return self.sampled
        remembered = jnp.where(self.request.troubled, self.request.operator_norm, 0)
        return jnp.maximum(operator_norm, remembered) * self.unit

    def _tolerance(self, operator_norm: Array) -> Array:
        """No tighter than the model is true, and of the order of the step, to stay quadratic."""
        request, length = self.request, self.size / operator_norm / self.unit
        error = jnp.where(jnp.isnan(request.model_error), FIRST_ERROR * length, request.model_error)
        forcing = jnp.minimum(request.forcing, jnp.minimum(length, error))
        rounding = request.noise * jnp.min(self._sensitivity(operator_norm))
        floor = jnp.maximum(request.enough, rounding) / self.size
        return jnp.maximum(jnp.maximum(forcing, floor), self.precision.negligible**0.75)

    def bend(self, newton: Direction, radius: Array, active: Array) -> Direction:
        """Conjugate gradients on the merit's quadratic model, stopped at `radius`."""
        if self.problem.goal == "minimum":
            # `newton` was found in just this way, within the request's radius.
            return newton._replace(exact=jnp.asarray(False))
        apply, adjoint = self.derivative.apply, self.derivative.adjoint
        scale = nonzero(jnp.maximum(self.request.operator_norm, newton.operator_norm))
        descent = -adjoint(self.iterate.residual / scale) / scale
        limits = krylov.Limits(lambda _: BEND_TOLERANCE, self.system.max_products, active)
        result, exit = krylov.cg(
            lambda s: adjoint(apply(s) / scale) / scale, descent, lambda s: s, limits, radius
        )
        step, _ = _leave(result, exit, descent, radius)
        return newton._replace(
            step=step, image=apply(step), exact=jnp.asarray(False), products=2 * result.products + 2
        )

    def lowest_curvature(self, active: Array) -> Curvature:
        """CG cannot solve for a generic right-hand side without meeting any negative curvature."""
        system, flat = self.system, self.precision.flat

        def probe() -> Curvature:
            limits = krylov.Limits(lambda _: system.probe_tolerance, system.max_products, active)
            known = self.request.operator_norm
            b = system.generic_vector(self.iterate.residual)
            result, exit = krylov.cg(
                self.derivative.apply, b, system.precondition, limits, 1 / (flat**1.5 * known)
            )
            negative = exit.taken & (exit.curvature < -flat * result.operator_norm)
            direction = jnp.where(exit.taken, exit.direction, result.solution)
            return Curvature(direction, negative, ~result.solved & ~negative, result.products)

        return when(active, probe, Curvature.positive(self.iterate.residual))


def _leave(
    result: krylov.Result, exit: krylov.Exit, b: Array, radius: Array
) -> tuple[Array, Array]:
    """CG's solution and its image, carried along the exit direction to length `radius`."""
    inside = result.solution / radius
    along = dot(inside, exit.direction)
    stride = radius * (jnp.sqrt(jnp.maximum(along**2 + 1 - dot(inside, inside), 0)) - along)
    stride = jnp.where(exit.taken, stride, 0)
    return result.solution + stride * exit.direction, b - result.residual + stride * exit.image
