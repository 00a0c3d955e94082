"""The mean and the median of positive definite matrices."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.control import repeat
from jaxdnm._kernel import in_one_kernel
from jaxdnm.estimators.common import (
    Call,
    Method,
    estimate,
    goal_of,
    half_variance,
    normalise,
    spoil_unless,
    take_shares,
    weighted_sum,
)
from jaxdnm.estimators.karcher import layouts
from jaxdnm.estimators.karcher.choice import has_fast_path, kernel_for
from jaxdnm.estimators.median import approach_median, median_field
from jaxdnm.estimators.other_metrics import bures_wasserstein_mean, log_euclidean_mean
from jaxdnm.estimators.padding import block_length, capacity_for, sum_blocks
from jaxdnm.inputs.data import take_matrices
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.linalg import basic
from jaxdnm.manifolds.positive_definite import Metric
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution

# Convergence is quadratic, and a start needs only a few digits.
MIDPOINT_ROUNDS = 4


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
        metric: That of the distance: "affine-invariant", "log-euclidean" or "bures-wasserstein".
        x0: A start. The default is near the mean, for most data.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    return definite_mean("mats", mats, weights, metric, x0, options)


def geometric_median(
    mats: ArrayLike, weights: ArrayLike | None = None, *, x0: Any = None, **options: Any
) -> Solution:
    """The Riemannian median: the P that minimises Σ wᵢ dist(P, matsᵢ), with Σ wᵢ = 1.

    It may be one of the matrices, where that sum has no gradient, so it is found as the zero
    of a field and `value` is None. Some Weiszfeld iterations, which `steps` does not count,
    improve the start first. The metric is affine-invariant, and the other arguments are those of
    `karcher_mean`.
    """
    return _average(_median, "mats", mats, weights, "affine-invariant", x0, options)


@warns_once_of_narrowing
def _average(
    method: Method,
    name: str,
    mats: Any,
    weights: Any,
    metric: Any,
    x0: Any,
    options: dict[str, Any],
) -> Solution:
    mats, manifold, mats_valid = take_matrices(name, mats, metric)
    weights, weights_valid = take_shares(weights, mats, "matrix")
    checks, items = (mats_valid, weights_valid), (mats, weights)
    # A block that is read at all must hold only matrices that can be factorised.
    repeats = max(layouts.LANES, block_length(capacity_for(mats), mats))
    return estimate(method, manifold, x0, options, checks, items, repeats=repeats)


def _mean_in_metric(call: Call, mats: Array, weights: Array) -> Solution:
    methods = {"log-euclidean": log_euclidean_mean, "bures-wasserstein": bures_wasserstein_mean}
    return methods.get(vars(call.manifold)["metric"], _mean)(call, mats, weights)


definite_mean = functools.partial(_average, _mean_in_metric)


def _mean(call: Call, mats: Array, weights: Array) -> Solution:
    manifold, settings, limits, _, valid, count = call
    goal, args = goal_of(settings), (mats, normalise(weights, mats))

    def take_fast_path(_: None, mats: Array, shares: Array) -> Solution:
        def solve() -> Solution:
            return layouts.mean(mats, shares, count, _start(call, mats, shares), valid, limits)

        return in_one_kernel(solve, kernel_for(call, mats))

    problem = goal, functools.partial(half_variance, call), manifold
    if has_fast_path(call, mats):
        return solve_own(*problem, None, args, settings, limits, True, take_fast_path)
    return solve_own(*problem, _start(call, *args), args, settings, limits, convex=True)


def _median(call: Call, mats: Array, weights: Array) -> Solution:
    args = mats, normalise(weights, mats)
    start = approach_median(_start(call, *args), *args, call.manifold, call.unpadded)
    field, manifold = functools.partial(median_field, count=call.unpadded), call.manifold
    return solve_own("zero", field, manifold, start, args, call.settings, call.limits, convex=True)


def _start(call: Call, mats: Array, shares: Array) -> Array:
    """By default the midpoint of the arithmetic and harmonic means, right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """
    if call.x0 is not None:
        return spoil_unless(call.valid, call.x0)

    def add_up(mats: Array, shares: Array) -> tuple[Array, Array]:
        sizes = jnp.trace(mats, axis1=1, axis2=2).real
        units, inverses = mats / sizes[:, None, None], _inverse(mats, sizes[:, None, None])
        pair = [weighted_sum(shares, units), weighted_sum(shares, inverses)]
        return jnp.stack(pair), jnp.sum(shares * jnp.log(sizes))

    # A mean and the inverse of a harmonic mean. Averaging both ways closes in on the midpoint.
    pair, log_size = sum_blocks(add_up, call.unpadded, *lax.stop_gradient((mats, shares)))
    closer = repeat(MIDPOINT_ROUNDS, lambda p: (p + _inverse(p)[::-1]) / 2, pair)
    midpoint = jnp.where(jnp.all(jnp.isfinite(closer)), closer[0], pair[0])
    return spoil_unless(call.valid, jnp.exp(log_size) * midpoint)


def _inverse(a: Array, unit: Array | float = 1.0) -> Array:
    """That of `a / unit`. A Cholesky factor needs no pivots, and the input's check has made it."""
    whitener = basic.invert_lower(basic.cholesky(a)) * unit**0.5
    return basic.matmul(basic.adjoint(whitener), whitener)
