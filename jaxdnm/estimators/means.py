"""The mean and the median of positive definite matrices."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.control import is_traced
from jaxdnm.estimators.common import (
    Call,
    Estimator,
    estimate,
    goal_of,
    half_variance,
    normalise,
    spoil_unless,
    take_shares,
)
from jaxdnm.estimators.karcher import newton
from jaxdnm.estimators.karcher.choice import compiled_whole, takes_own_loop
from jaxdnm.estimators.karcher.variance import variance_of
from jaxdnm.estimators.median import approach_median, median_field
from jaxdnm.estimators.other_metrics import bures_wasserstein_mean, log_euclidean_mean
from jaxdnm.estimators.padding import block_length, capacity_for
from jaxdnm.inputs.data import arrange_matrices, take_matrices
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import DEFAULT_SOLVER
from jaxdnm.manifolds import Manifold
from jaxdnm.manifolds.positive_definite import Metric
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution
from jaxdnm.solvers.results import read_cause
from jaxdnm.status import Cause


def karcher_mean(
    mats: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    metric: Metric = "affine-invariant",
    x0: Any = None,
    **options: Any,
) -> Solution:
    """The Riemannian mean: the P that minimises ½ Σ wᵢ dist²(P, matsᵢ), with Σ wᵢ = 1.

    Args:
        mats: k × n × n, positive definite, real or complex.
        weights: k numbers, none negative and not all zero. Only their ratios matter.
        metric: The metric of dist: "affine-invariant", "log-euclidean" or "bures-wasserstein".
        x0: A start. The default is near the mean, for most data.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    return definite_mean("mats", mats, weights, metric, x0, options)


@warns_once_of_narrowing
def geometric_median(
    mats: ArrayLike, weights: ArrayLike | None = None, *, x0: Any = None, **options: Any
) -> Solution:
    """The Riemannian median: the P that minimises Σ wᵢ dist(P, matsᵢ), with Σ wᵢ = 1.

    It may be one of the matrices, where that sum has no gradient, so it is found as the zero
    of a field and `value` is None. Some Weiszfeld iterations, which `steps` does not count,
    improve the start first. The metric is affine-invariant, and the other arguments are those of
    `karcher_mean`.
    """
    return _average(_median, *take_matrices("mats", mats), weights, x0, options)


@warns_once_of_narrowing
def definite_mean(
    name: str, mats: Any, weights: Any, metric: Any, x0: Any, options: dict[str, Any]
) -> Solution:
    mats, manifold = arrange_matrices(name, mats, metric)
    if metric != "affine-invariant" or not takes_own_loop(options.get("solver", DEFAULT_SOLVER)):
        return _average(_mean_in_metric, *take_matrices(name, mats, metric), weights, x0, options)
    # This loop checks the matrices as it factorises them. Only a fault needs a second look.
    found = _average(_mean_in_metric, mats, manifold, np.True_, weights, x0, options)
    if not is_traced(mats) and (is_traced(found) or read_cause(found) == Cause.INVALID_INPUT):
        take_matrices(name, mats, metric)
    return found


def _average(
    method: Estimator,
    mats: Array,
    manifold: Manifold,
    mats_valid: Any,
    weights: Any,
    x0: Any,
    options: dict[str, Any],
) -> Solution:
    weights, weights_valid = take_shares(weights, mats, "matrix")
    checks, items = (mats_valid, weights_valid), (mats, weights)
    # A block that is read at all must hold only matrices that can be factorised.
    repeats = block_length(capacity_for(mats), mats)
    return estimate(
        method, manifold, x0, options, checks, items, repeats=repeats, fast_compile=True
    )


def _mean_in_metric(call: Call, mats: Array, weights: Array) -> Solution:
    methods = {"log-euclidean": log_euclidean_mean, "bures-wasserstein": bures_wasserstein_mean}
    if call.x0 is not None:
        dtype = jnp.result_type(mats, call.x0)
        call, mats = call._replace(x0=call.x0.astype(dtype)), mats.astype(dtype)
    return methods.get(vars(call.manifold)["metric"], _mean)(call, mats, weights)


def _mean(call: Call, mats: Array, weights: Array) -> Solution:
    manifold, settings, limits, x0, valid, count = call
    goal, args = goal_of(settings), (mats, normalise(weights, mats))

    def own_loop(x0: Array | None, mats: Array, shares: Array) -> Solution:
        def solve() -> Solution:
            return newton.solve(variance_of(mats, shares, count), x0, valid, settings, limits)

        return compiled_whole(call, mats, solve)

    problem = goal, functools.partial(half_variance, call), manifold
    if takes_own_loop(settings.solver):
        return solve_own(*problem, x0, args, settings, limits, convex=True, shortcut=own_loop)
    return solve_own(*problem, _start(call, *args), args, settings, limits, convex=True)


def _median(call: Call, mats: Array, weights: Array) -> Solution:
    args = mats, normalise(weights, mats)
    start = approach_median(_start(call, *args), *args, call.manifold, call.unpadded)
    field, manifold = functools.partial(median_field, count=call.unpadded), call.manifold
    return solve_own("zero", field, manifold, start, args, call.settings, call.limits, convex=True)


def _start(call: Call, mats: Array, shares: Array) -> Array:
    if call.x0 is not None:
        return spoil_unless(call.valid, call.x0)
    variance = variance_of(*lax.stop_gradient((mats, shares)), call.unpadded)
    return spoil_unless(call.valid, variance.unit * variance.start * variance.unit)
