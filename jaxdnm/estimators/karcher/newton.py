"""The damped Newton method for the affine-invariant mean.

The Hessian is never below one, so the gradient's norm bounds the distance to the mean. That norm is
both the termination test and the merit function.

The Hessian's own change is bounded too, so a last short step needs no evaluation at its end. With
φ(h) = h / tanh h, whose slope is under one, the gradient's second derivative along S is at most
‖S‖² times the mean of each matrix's largest φ, and that mean is under 1 + √value.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import batched_alike, repeat, select, while_loop
from jaxdnm.estimators.karcher.stack import MOST_PRODUCTS, Spectra, newton_step, scaled_condition
from jaxdnm.estimators.karcher.variance import Evaluation, Variance, evaluate
from jaxdnm.inputs.options import Limits, Settings
from jaxdnm.linalg import basic, krylov
from jaxdnm.linalg.basic import adjoint, dot, hermitian_part, matmul
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.solution import History, Solution
from jaxdnm.solvers import history
from jaxdnm.solvers.results import solution_of
from jaxdnm.status import Cause

# The exponential is a quadratic, squared so many times. That sets the longest step.
SQUARINGS = 3
# After a longer step, the spectra that are carried along would have lost digits.
LONGEST_CARRIED = 2.0
# The loosest relative residual for a step; the step size at which the search gives up.
MEAN_FORCING, SHORTEST = 0.01, 1e-3
# The longest step whose end is predicted instead of evaluated.
LONGEST_PREDICTED = 0.01
# With fewer steps left, none is risked on rotations that stop early.
FEW_STEPS = 5


class _Iterate(NamedTuple):
    factor: Array
    value: Array
    size: Array  # A bound on the gradient's norm.
    is_exact: Array  # That bound is the norm itself.
    step: Array  # Newton's.
    predicted_size: Array  # That bound after the step, if it meets `tol`; and otherwise zero.
    predicted_gain: Array


class _State(NamedTuple):
    iterate: _Iterate
    step_size: Array  # The share of the step to try next.
    spectra: Spectra  # Those of the last trial.
    cause: Array
    steps: Array
    evaluations: Array
    products: Array
    history: History | None


def solve(
    variance: Variance, x0: Array | None, valid: Array, settings: Settings, limits: Limits
) -> Solution:
    stack, unit, tol = variance.stack, variance.unit, limits.tol
    precision, valid = Precision(unit), valid & variance.is_valid

    def try_step(state: _State) -> _State:
        last, is_first, is_cut = state.iterate, state.evaluations == 0, state.step_size < 1
        change, length = _half_exponential(state.step_size * last.step)
        factor = matmul(last.factor, change)
        afresh = is_first | is_cut | (length > LONGEST_CARRIED)
        # The error here is about the square of the last, and the next step will square it again.
        allowed = jnp.fmin(
            jnp.maximum(last.size**4 * MEAN_FORCING**3, tol.value / 16), MEAN_FORCING
        )
        allowed = jnp.where(is_cut | (limits.max_steps - state.steps < FEW_STEPS), 0, allowed)
        spectra, found = evaluate(stack, state.spectra, factor, change, afresh, allowed)
        size = jnp.sqrt(dot(found.gradient, found.gradient)) + found.error
        # A bound that was only rough must not bar an exact reading near the mean.
        is_better = (size < last.size) | (~last.is_exact & (size <= precision.negligible))
        accepted, steps = is_first | is_better, state.steps + (is_better & ~is_first)

        floor = 2 * precision.eps * (len(factor) + jnp.sqrt(2 * found.value))
        goal = jnp.maximum(floor, tol.value)
        # So near the mean, only rounding can keep a whole step from halving the gradient.
        is_noisy = (last.size <= precision.small) & ~(size < last.size / 2)
        is_done = is_noisy | (~tol.given & (last.size <= precision.negligible))
        has_arrived = (accepted & (size <= goal)) | (is_done & last.is_exact & (found.error == 0))
        cause = jnp.where(state.step_size < SHORTEST, Cause.UNSURE, Cause.RUNNING)
        cause = jnp.where(steps >= limits.max_steps, Cause.MAX_STEPS, cause)
        cause = jnp.where(has_arrived, Cause.CONVERGED, cause)
        cause = jnp.where(is_first & ~jnp.isfinite(size), Cause.NONFINITE_START, cause)

        goes_on = accepted & (cause == Cause.RUNNING)
        forcing = jnp.maximum(MEAN_FORCING * jnp.minimum(size, 1), goal / 2 / size)
        request = krylov.Stopping(forcing, MOST_PRODUCTS, goes_on)
        newton = newton_step(stack, spectra, found.gradient, request)
        predicted = _size_after(newton, found)
        suffices = goes_on & (predicted <= tol.value)
        reached = _Iterate(
            factor=factor,
            value=found.value,
            size=size,
            is_exact=found.error == 0,
            step=newton.solution,
            predicted_size=jnp.where(suffices, predicted, 0),
            predicted_gain=-dot(found.gradient, newton.solution) / 2,
        )
        entry = History(size, found.value, jnp.where(is_first, 0, state.step_size), jnp.bool_(0))
        point = lambda: _point(unit * factor)  # noqa: E731
        return _State(
            iterate=select(accepted, reached, last),
            step_size=jnp.where(accepted, 1, state.step_size / 2),
            spectra=spectra,
            cause=jnp.where(suffices, Cause.CONVERGED, cause).astype(jnp.int32),
            steps=steps,
            evaluations=state.evaluations + 1,
            products=state.products + newton.products,
            history=history.record(state.history, steps, accepted, entry, point, settings.verbose),
        )

    factor = basic.cholesky(variance.start) if x0 is None else basic.cholesky(x0) / unit
    zero, count = jnp.zeros_like(unit), jnp.int32(0)
    start = _State(
        iterate=_Iterate(
            factor=factor,
            value=zero + jnp.nan,
            size=zero + jnp.nan,
            is_exact=jnp.asarray(False),
            step=jnp.zeros_like(factor),
            predicted_size=zero,
            predicted_gain=zero,
        ),
        step_size=zero + 1,
        spectra=Spectra.blank(stack),
        cause=jnp.int32(jnp.where(valid & limits.valid, Cause.RUNNING, Cause.INVALID_INPUT)),
        steps=count,
        evaluations=count,
        products=count,
        history=history.blank(settings.history, unit.dtype, lambda: factor),
    )
    end = while_loop(lambda state: state.cause == Cause.RUNNING, try_step, batched_alike(start))
    return _report(end, variance, valid, settings, limits)


def _point(factor: Array) -> Array:
    return hermitian_part(matmul(factor, adjoint(factor)))


def _half_exponential(s: Array) -> tuple[Array, Array]:
    """A lower triangular root of exp(s), and the length of the step.

    The scale moves exactly and by any amount. The shape moves by a polynomial, and only so far.
    """
    identity = basic.identity_like(s)
    scale = dot(s, identity) / len(s)
    shape = s - scale * identity
    length = jnp.sqrt(dot(shape, shape))
    shape *= 1 / jnp.maximum(length, 2**SQUARINGS)
    root = identity + shape + matmul(shape, shape) / 2
    power = repeat(SQUARINGS, lambda a: matmul(a, a), root)
    return jnp.exp(scale / 2) * basic.cholesky(power), length


def _size_after(newton: krylov.Result, found: Evaluation) -> Array:
    """A bound on the gradient's norm at the end of a short step, taken in a straight line."""
    square, left = dot(newton.solution, newton.solution), dot(newton.residual, newton.residual)
    # Half of the second-order term is the gradient's, and half is from moving in a line.
    size = jnp.sqrt(left) + (1 + jnp.sqrt(found.value)) * square
    size += 2 * found.error + basic.epsilon(size) * found.spread
    return jnp.where(square <= LONGEST_PREDICTED**2, size, jnp.inf)


def _report(
    state: _State, variance: Variance, valid: Array, settings: Settings, limits: Limits
) -> Solution:
    """It takes the last step, if that was predicted to suffice."""
    last, precision = state.iterate, Precision(variance.unit)
    moves, factor = last.predicted_size > 0, variance.unit * last.factor
    moved = factor + matmul(factor, jnp.where(moves, last.step, 0))
    point = jnp.where(valid, hermitian_part(matmul(moved, adjoint(factor))), jnp.nan)
    size, steps = jnp.where(moves, last.predicted_size, last.size), state.steps + moves
    value = jnp.maximum(last.value - jnp.where(moves, last.predicted_gain, 0), 0)

    # Spectra that are carried along hide rounding, so the gradient alone would claim too much.
    own_condition = scaled_condition(last.factor, basic.invert_lower(last.factor))
    rounding = precision.eps / 4 * jnp.hypot(variance.condition, own_condition)
    size = jnp.fmax(size, jnp.where(state.cause == Cause.CONVERGED, rounding, jnp.nan))
    allowed = jnp.where(limits.tol.given, limits.tol.value, precision.small)
    failure = jnp.where(limits.tol.given, Cause.ROUNDING, Cause.ILL_CONDITIONED)
    is_rough = (state.cause == Cause.CONVERGED) & ~(size <= allowed)
    cause = jnp.where(is_rough, failure, state.cause)

    entry = History(size, value, jnp.ones_like(size), jnp.bool_(0))
    course = history.record(state.history, steps, moves, entry, lambda: point, settings.verbose)
    if course is not None:
        course = course._replace(residual_norm=course.residual_norm.at[steps].set(size))
    found = solution_of(cause, point, size, value, steps, state.evaluations, state.products)
    return dataclasses.replace(found, history=course)
