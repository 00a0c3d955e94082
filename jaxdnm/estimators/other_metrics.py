"""The means in the log-Euclidean and Bures–Wasserstein metrics."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm import linalg
from jaxdnm._jax.control import when
from jaxdnm._kernel import in_one_kernel
from jaxdnm.estimators.common import (
    Call,
    goal_of,
    half_variance,
    normalise,
    spoil_unless,
    takes_shortcuts,
    weighted_sum,
)
from jaxdnm.estimators.karcher import layouts
from jaxdnm.estimators.karcher.choice import has_fast_path, kernel_for
from jaxdnm.estimators.padding import sum_blocks
from jaxdnm.inputs.options import Part
from jaxdnm.linalg.basic import dot, norm
from jaxdnm.manifolds.hermitian_coordinates import MATRIX_AXES
from jaxdnm.manifolds.log_euclidean import logarithm_and_error
from jaxdnm.numerics.tolerances import Precision
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution, solution_of
from jaxdnm.status import Cause


def log_euclidean_mean(call: Call, mats: Array, weights: Array) -> Solution:
    """expm(Σ wᵢ logm Cᵢ). The loop runs only for a start, a solver or a history of the user's."""
    shares, tol = normalise(weights, mats), call.limits.tol
    moments = layouts.log_moments if _suits_rotations(call, mats) else _log_moments

    def measure() -> tuple[Array, Array, Array]:
        centre, value, error = moments(*lax.stop_gradient((mats, shares)), call.unpadded)
        point = linalg.expm(centre) if call.x0 is None else call.x0
        return point, value, jnp.maximum(norm(logarithm_and_error(point)[0] - centre), error / 4)

    start, value, size = in_one_kernel(measure, kernel_for(call, mats))

    def closed_form(point: Array, *_: Array) -> Solution:
        failure = jnp.where(tol.given, Cause.ROUNDING, Cause.ILL_CONDITIONED)
        is_met = size <= jnp.where(tol.given, tol.value, Precision(size).small)
        cause = jnp.where(is_met, Cause.CONVERGED, failure)
        cause = jnp.where(call.valid & call.limits.valid, cause, Cause.INVALID_INPUT)
        return solution_of(
            cause, point, size, jnp.maximum(value, 0), steps=0, evaluations=1, products=0
        )

    is_closed = takes_shortcuts(call, mats) and call.x0 is None
    return _solve(call, start, mats, shares, closed_form if is_closed else None)


def _log_moments(mats: Array, shares: Array, count: Array | None) -> tuple[Array, Array, Array]:
    """As `layouts.log_moments`. Taken about the first, the variance keeps its digits."""
    origin = logarithm_and_error(mats[0])[0]

    def add_up(mats: Array, shares: Array) -> tuple[Array, Array, Array]:
        logs, errors = logarithm_and_error(mats)
        squares = dot(logs - origin, logs - origin, MATRIX_AXES)
        return weighted_sum(shares, logs), jnp.sum(shares * squares), norm(shares * errors)

    centre, square, error = sum_blocks(add_up, count, mats, shares)
    return centre, (square - dot(centre - origin, centre - origin)) / 2, error


def _suits_rotations(call: Call, mats: Array) -> bool:
    return has_fast_path(call, mats) and layouts.is_rotated(mats)


def bures_wasserstein_mean(call: Call, mats: Array, weights: Array) -> Solution:
    shares = normalise(weights, mats)

    def fast_then_general(start: Array, mats: Array, shares: Array) -> Solution:
        solve = functools.partial(
            layouts.bures_mean, mats, shares, call.unpadded, start, call.limits
        )
        found = in_one_kernel(solve, kernel_for(call, mats))
        is_unsure = found._cause == Cause.PAUSED
        if call.settings.part != Part.WHOLE:
            return found
        return when(is_unsure, lambda: _solve(call, start, mats, shares), found)

    def add_up(mats: Array, shares: Array) -> tuple[Array, Array]:
        sizes = jnp.sqrt(jnp.trace(mats, axis1=1, axis2=2).real)
        return weighted_sum(shares / sizes, mats), jnp.sum(shares * sizes)

    start = call.x0
    if start is None:
        # This is exact for multiples of one matrix.
        start = jnp.multiply(*sum_blocks(add_up, call.unpadded, *lax.stop_gradient((mats, shares))))
    is_fast = _suits_rotations(call, mats)
    return _solve(call, start, mats, shares, fast_then_general if is_fast else None)


def _solve(
    call: Call,
    start: Array,
    mats: Array,
    shares: Array,
    shortcut: Callable[..., Solution] | None = None,
) -> Solution:
    goal, objective = goal_of(call.settings), functools.partial(half_variance, call)
    problem = goal, objective, call.manifold, spoil_unless(call.valid, start), (mats, shares)
    return solve_own(*problem, call.settings, call.limits, shortcut=shortcut)
