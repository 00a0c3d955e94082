"""Newton's method for the Bures–Wasserstein mean.

With P = L Lᴴ and Lᴴ Cᵢ L = Vᴴ Σ² V, the gradient of ½ Σ wᵢ dist² along L S Lᴴ is half of
G = LᴴL − Σ wᵢ Vᴴ Σ V. The Hessian multiplies the entry (j, k) of V S Vᴴ by σⱼ σₖ / (σⱼ + σₖ).

It takes whole steps only. If one does not pay, it ends as `NEEDS_FALLBACK`, for the general loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import batched_alike, while_loop
from jaxdnm.estimators.karcher.stack import (
    MOST_PRODUCTS,
    Decomposed,
    Spectra,
    can_carry,
    composed,
    decompose,
    factorise,
    newton_step,
    stack_of,
)
from jaxdnm.inputs.options import Limits
from jaxdnm.linalg import basic, krylov
from jaxdnm.linalg.basic import adjoint, dot, hermitian_part, matmul, norm
from jaxdnm.linalg.stacks import across_stack
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.solution import Solution
from jaxdnm.solvers.results import solution_of
from jaxdnm.status import Cause

# The loosest relative residual for a step, and the largest cosine that rotations may leave.
BURES_FORCING = 0.01


class _State(NamedTuple):
    factor: Array
    change: Array  # The next factor is this one times it.
    spectra: Spectra
    value: Array
    size: Array  # Of the gradient, in the metric.
    length: Array  # Of the next step, relative to the point.
    cause: Array
    steps: Array
    products: Array


@across_stack
def _prepare(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    return *factorise(item[0]), jnp.trace(item[0]).real


def _measure(matrix: Decomposed) -> tuple[Array, tuple[Array, Array]]:
    """The terms are Vᴴ Σ V, and the error in its norm from rotations that stopped early."""
    roots = matrix.size * jnp.sqrt(matrix.squares)
    terms = composed(roots, matrix.vectors), matrix.cosine * jnp.sum(roots)
    return 1 / (1 / roots[:, None] + 1 / roots), terms


def solve(mats: Array, shares: Array, count: Array | None, x0: Array, limits: Limits) -> Solution:
    tol, unit, identity = limits.tol, jnp.trace(x0).real / len(x0), basic.identity_like(x0)
    precision, (stack, mean_trace) = Precision(unit), stack_of(mats, shares, count, _prepare)
    stack, mean_trace = stack._replace(sizes=stack.sizes / jnp.sqrt(unit)), mean_trace / unit

    def take_step(state: _State) -> _State:
        factor, steps = matmul(state.factor, state.change), state.steps + 1
        # The error is about the square of the last step, and the next will square it again.
        allowed = BURES_FORCING * jnp.minimum(state.length, 1) ** 4
        matrix = state.change if can_carry(stack) else factor
        spectra, (root, error) = decompose(
            stack, state.spectra, matrix, steps == 0, allowed, _measure
        )
        gram = matmul(adjoint(factor), factor)
        gradient, inverse_factor = (
            hermitian_part(gram - root),
            basic.invert_lower(basic.cholesky(gram)),
        )
        inverse, trace = matmul(adjoint(inverse_factor), inverse_factor), dot(factor, factor)
        # Spectra that are carried along hide rounding, so the gradient alone would claim too much.
        error += precision.eps * trace
        size = (norm(matmul(inverse_factor, gradient)) + error * norm(inverse_factor)) * jnp.sqrt(
            unit
        )

        has_arrived = jnp.where(tol.given, size <= tol.value, state.length <= precision.negligible)
        is_lost = ~(size < state.size) | (steps >= limits.max_steps)
        is_coarse = (
            ~(error * dot(inverse_factor, inverse_factor) <= precision.negligible) & ~tol.given
        )
        cause = jnp.where(is_lost, Cause.NEEDS_FALLBACK, Cause.RUNNING)
        cause = jnp.where(
            has_arrived, jnp.where(is_coarse, Cause.NEEDS_FALLBACK, Cause.CONVERGED), cause
        )

        def precondition(s: Array) -> Array:
            """The step of the fixed-point iteration, which is exact if the matrices commute."""
            return 2 * hermitian_part(matmul(inverse, s))

        rough = norm(precondition(gradient))
        floor = jnp.where(tol.given, tol.value / size, precision.eps / rough) / 4
        wanted = jnp.clip(
            jnp.maximum(BURES_FORCING * rough, floor), precision.sqrt_eps, BURES_FORCING
        )
        request = krylov.Stopping(wanted, MOST_PRODUCTS, cause == Cause.RUNNING)
        newton = newton_step(stack, spectra, gradient, request, precondition)
        cause = jnp.where((cause == Cause.RUNNING) & ~newton.solved, Cause.NEEDS_FALLBACK, cause)
        return _State(
            factor=factor,
            # This retraction makes the step exact for multiples of one matrix.
            change=basic.inverse(identity - newton.solution / 2, not jnp.iscomplexobj(x0)),
            spectra=spectra,
            value=unit * jnp.maximum(trace + mean_trace - 2 * jnp.trace(root).real, 0) / 2,
            size=size,
            length=norm(newton.solution) + error * jnp.sqrt(dot(inverse, inverse)),
            cause=cause.astype(jnp.int32),
            steps=steps,
            products=state.products + newton.products,
        )

    cause = jnp.where(jnp.isnan(unit) | ~limits.valid, Cause.INVALID_INPUT, Cause.RUNNING)
    start = _State(
        factor=identity,
        change=basic.cholesky(x0 / unit),
        spectra=Spectra.blank(stack),
        value=unit * jnp.inf,
        size=unit * jnp.inf,
        length=unit * jnp.inf,
        cause=jnp.int32(cause),
        steps=jnp.int32(-1),
        products=jnp.int32(0),
    )
    end = while_loop(lambda state: state.cause == Cause.RUNNING, take_step, batched_alike(start))
    point, steps = unit * hermitian_part(matmul(end.factor, adjoint(end.factor))), end.steps
    return solution_of(
        end.cause, point, end.size, end.value, jnp.maximum(steps, 0), steps + 1, end.products
    )
