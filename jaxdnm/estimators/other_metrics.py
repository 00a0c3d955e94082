"""The means in the log-Euclidean and Bures–Wasserstein metrics."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm import linalg
from jaxdnm._jax.control import when
from jaxdnm.estimators.common import (
    Call,
    goal_of,
    half_variance,
    normalise,
    spoil_unless,
    weighted_sum,
)
from jaxdnm.estimators.karcher import bures
from jaxdnm.estimators.karcher.choice import compiled_whole, takes_own_loop
from jaxdnm.estimators.padding import sum_blocks
from jaxdnm.inputs.options import Part
from jaxdnm.linalg.basic import dot, norm
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.hermitian_coordinates import MATRIX_AXES
from jaxdnm.manifolds.log_euclidean import logarithm_and_error
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution
from jaxdnm.solvers.results import solution_of
from jaxdnm.status import Cause


def log_euclidean_mean(call: Call, mats: Array, weights: Array) -> Solution:
    """expm(Σ wᵢ logm Cᵢ). The loop runs only for a start, a solver or a history of the user's."""
    shares, tol = normalise(weights, mats), call.limits.tol

    def measure() -> tuple[Array, Array, Array]:
        centre, value, error = _log_moments(*lax.stop_gradient((mats, shares)), call.unpadded)
        point = linalg.expm(centre) if call.x0 is None else call.x0
        return point, value, jnp.maximum(norm(logarithm_and_error(point)[0] - centre), error / 4)

    start, value, size = compiled_whole(call, mats, measure)

    def closed_form(point: Array, *_: Array) -> Solution:
        failure = jnp.where(tol.given, Cause.ROUNDING, Cause.ILL_CONDITIONED)
        is_met = size <= jnp.where(tol.given, tol.value, Precision(size).small)
        cause = jnp.where(is_met, Cause.CONVERGED, failure)
        cause = jnp.where(call.valid & call.limits.valid, cause, Cause.INVALID_INPUT)
        return solution_of(
            cause, point, size, jnp.maximum(value, 0), steps=0, evaluations=1, products=0
        )

    is_closed = _records_nothing(call) and call.x0 is None
    return _solve(call, start, mats, shares, closed_form if is_closed else None)


def _log_moments(mats: Array, shares: Array, count: Array | None) -> tuple[Array, Array, Array]:
    """The mean of the logarithms, half their variance, and its error.

    Taken about the first matrix, the variance keeps its digits.
    """
    origin = logarithm_and_error(mats[0])[0]

    def add_up(mats: Array, shares: Array) -> tuple[Array, Array, Array]:
        logs, errors = logarithm_and_error(mats)
        squares = dot(logs - origin, logs - origin, MATRIX_AXES)
        return weighted_sum(shares, logs), jnp.sum(shares * squares), norm(shares * errors)

    centre, square, error = sum_blocks(add_up, count, mats, shares)
    return centre, (square - dot(centre - origin, centre - origin)) / 2, error


def _records_nothing(call: Call) -> bool:
    """Only the general loop keeps a history of these means, or prints their steps."""
    settings = call.settings
    return takes_own_loop(settings.solver) and settings.history is None and not settings.verbose


def bures_wasserstein_mean(call: Call, mats: Array, weights: Array) -> Solution:
    shares = normalise(weights, mats)

    def fast_then_general(start: Array, mats: Array, shares: Array) -> Solution:
        solve = functools.partial(bures.solve, mats, shares, call.unpadded, start, call.limits)
        found = compiled_whole(call, mats, solve)
        is_unsure = found._cause == Cause.NEEDS_FALLBACK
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
    is_fast = _records_nothing(call)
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
