"""The damped Newton method for the mean alone, on every lane at once.

The Hessian is never below one, so the gradient's norm bounds the distance to the mean. That is
all the verdict that is needed, and the merit too.

The Hessian's own change is bounded too, so a last short step needs no evaluation at its end. With
φ(h) = h / tanh h, whose slope is under one, the gradient's second derivative along S is at most
‖S‖² times the mean of each matrix's largest φ, and that mean is under 1 + √value.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import repeat, select, while_loop
from jaxdnm.estimators.karcher.variance import Variance
from jaxdnm.inputs.options import Limits
from jaxdnm.linalg import lanes
from jaxdnm.numerics.tolerances import Precision
from jaxdnm.solution import Solution, solution_of
from jaxdnm.status import Cause

# The exponential is a quadratic, squared so many times. That sets the longest step.
SQUARINGS = 3
# After a longer step, the spectra that are carried along would have lost digits.
LONGEST_CARRIED = 2.0
# The loosest relative residual for a step; the share of a step at which the search gives up.
FORCING, SHORTEST = 0.01, 1e-3
# The longest step whose end is foretold instead of evaluated.
LONGEST_FORETOLD = 0.01
# With fewer steps left, none is risked on rotations that stop early.
FEW_STEPS = 5


class _Point(NamedTuple):
    factor: Array
    value: Array
    size: Array  # A bound on the gradient's norm.
    is_exact: Array  # That bound is the norm itself.
    step: Array  # Newton's.
    foretold: Array  # A bound on the gradient's norm after that step, if it meets `tol`; or zero.
    gain: Array  # Of that step.


class _State(NamedTuple):
    point: _Point
    share: Array  # Of the step, to try next.
    spectra: Any  # Those of the last trial.
    cause: Array
    steps: Array
    evaluations: Array
    products: Array


def solve(variance: Variance, x0: Array, valid: Array, limits: Limits) -> Solution:
    """Each field of the result has the lanes last."""
    precision, tol = Precision(variance.unit), limits.tol

    def trip(state: _State) -> _State:
        last, is_first = state.point, state.evaluations == 0
        running = state.cause == Cause.RUNNING
        change, length = _half_exponential(jnp.where(running, state.share * last.step, 0))
        factor = lanes.matmul(last.factor, change)
        afresh = running & (is_first | (state.share < 1) | (length > LONGEST_CARRIED))
        # The error here is about the square of the last, and the next step will square it again.
        allowed = jnp.fmin(jnp.maximum(last.size**4 * FORCING**3, tol.value / 16), FORCING)
        is_pressed = (state.share < 1) | (limits.max_steps - state.steps < FEW_STEPS)
        spectra, value, gradient, error, spread = variance.evaluate(
            state.spectra, factor, change, afresh, jnp.where(is_pressed, 0, allowed)
        )
        size = jnp.sqrt(lanes.dot(gradient, gradient)) + error
        # A bound that was only rough must not bar an exact reading near the mean.
        is_better = (size < last.size) | (~last.is_exact & (size <= precision.negligible))
        accepted = running & (is_first | is_better)
        steps = state.steps + (accepted & ~is_first)

        floor = 2 * precision.eps * (len(factor) + jnp.sqrt(2 * value))
        goal = jnp.maximum(floor, tol.value)
        # So near the mean, only rounding can keep a whole step from halving the gradient.
        is_noisy = (last.size <= precision.small) & ~(size < last.size / 2)
        is_done = is_noisy | (~tol.given & (last.size <= precision.negligible))
        has_arrived = (accepted & (size <= goal)) | (is_done & last.is_exact & (error == 0))
        cause = jnp.where(state.share < SHORTEST, Cause.UNSURE, Cause.RUNNING)
        cause = jnp.where(steps >= limits.max_steps, Cause.MAX_STEPS, cause)
        cause = jnp.where(has_arrived, Cause.CONVERGED, cause)
        cause = jnp.where(is_first & ~jnp.isfinite(size), Cause.NONFINITE_START, cause)

        enough = jnp.maximum(FORCING * size * jnp.minimum(size, 1), goal / 2)
        enough = jnp.where(accepted & (cause == Cause.RUNNING), enough, jnp.inf)
        step, left, products = variance.newton_step(spectra, gradient, enough)

        square, gain = lanes.dot(step, step), -lanes.dot(gradient, step) / 2
        # Half of the second-order term is the gradient's, and half is from moving in a line.
        foretold = left + (1 + jnp.sqrt(value)) * square + 2 * error + precision.eps * spread
        suffices = (foretold <= tol.value) & (square <= LONGEST_FORETOLD**2)
        suffices &= accepted & (cause == Cause.RUNNING)
        cause = jnp.where(suffices, Cause.CONVERGED, cause)
        foretold = jnp.where(suffices, foretold, 0)
        return _State(
            select(accepted, _Point(factor, value, size, error == 0, step, foretold, gain), last),
            jnp.where(accepted, 1, state.share / 2),
            spectra,
            jnp.where(running, cause, state.cause).astype(jnp.int32),
            steps,
            state.evaluations + running,
            state.products + products,
        )

    start = x0 / variance.unit
    unknown, count = jnp.full_like(variance.unit, jnp.nan), jnp.zeros_like(variance.unit, jnp.int32)
    zero, stay = jnp.zeros_like(unknown), jnp.zeros_like(start)
    point = _Point(lanes.cholesky(start), unknown, unknown, count > 0, stay, zero, zero)
    cause = jnp.where(valid & limits.valid, Cause.RUNNING, Cause.INVALID_INPUT) + count
    ones = jnp.ones_like(unknown)
    state = _State(point, ones, variance.blank(), cause.astype(jnp.int32), count, count, count)
    state = while_loop(lambda state: jnp.any(state.cause == Cause.RUNNING), trip, state)
    return _report(state, variance, valid, limits)


def _half_exponential(s: Array) -> tuple[Array, Array]:
    """A lower triangular root of exp(s), and the length of the step.

    The scale moves exactly and by any amount. The shape moves by a polynomial, and only so far.
    """
    identity = lanes.identity_like(s)
    scale = lanes.dot(s, identity) / len(s)
    shape = s - scale * identity
    length = jnp.sqrt(lanes.dot(shape, shape))
    shape /= jnp.maximum(length, 2**SQUARINGS)
    root = identity + shape + lanes.matmul(shape, shape) / 2
    power = repeat(SQUARINGS, lambda a: lanes.matmul(a, a), root)
    return jnp.exp(scale / 2) * lanes.cholesky(power), length


def _report(state: _State, variance: Variance, valid: Array, limits: Limits) -> Solution:
    factor, value, size, _, step, foretold, gain = state.point
    precision, goes_on = Precision(variance.unit), foretold > 0
    moved = factor + lanes.matmul(factor, jnp.where(goes_on, step, 0))
    point = lanes.hermitian_part(lanes.matmul(moved, lanes.adjoint(factor)))
    size, value = jnp.where(goes_on, foretold, size), value - jnp.where(goes_on, gain, 0)
    # Spectra that are carried along hide rounding, so the gradient alone would claim too much.
    rounding = precision.eps / 4 * variance.condition(state.spectra, factor)
    size = jnp.fmax(size, jnp.where(state.cause == Cause.CONVERGED, rounding, jnp.nan))
    allowed = jnp.where(limits.tol.given, limits.tol.value, precision.small)
    failure = jnp.where(limits.tol.given, Cause.ROUNDING, Cause.ILL_CONDITIONED)
    is_rough = (state.cause == Cause.CONVERGED) & ~(size <= allowed)
    cause = jnp.where(is_rough, failure, state.cause).astype(jnp.int32)
    point = jnp.where(valid, variance.unit * point, jnp.nan)
    counts = state.steps + goes_on, state.evaluations, state.products
    return solution_of(cause, point, size, jnp.maximum(value, 0), *counts)
