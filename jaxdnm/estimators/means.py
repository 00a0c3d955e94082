"""The mean and the median of positive definite matrices."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import linalg
from jaxdnm.arrays import real_dtype
from jaxdnm.control import repeat
from jaxdnm.estimators.common import Call, Method, estimate, goal_of, spoil_unless, weighted_sum
from jaxdnm.estimators.karcher import layouts
from jaxdnm.estimators.median import approach_median, median_field
from jaxdnm.estimators.padding import block_length, capacity_for, map_blocks, sum_blocks
from jaxdnm.inputs.data import take_matrices, take_weights
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import DEFAULT_SOLVER, Settings
from jaxdnm.manifolds import HPD, SPD
from jaxdnm.solution import Solution
from jaxdnm.task import solve_own

# Convergence is quadratic, and a start needs only a few digits.
MIDPOINT_ROUNDS = 4


def karcher_mean(
    mats: ArrayLike, weights: ArrayLike | None = None, *, x0: Any = None, **options: Any
) -> Solution:
    """The Riemannian mean: the P that minimises ½ Σ wᵢ dist²(P, matsᵢ), with Σ wᵢ = 1.

    Args:
        mats: k × n × n, positive definite, real or complex.
        weights: k numbers, none negative and not all zero. Only their ratios matter.
        x0: A start. The default lies between the arithmetic and the harmonic mean.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    return _average(_mean, mats, weights, x0, options)


def geometric_median(
    mats: ArrayLike, weights: ArrayLike | None = None, *, x0: Any = None, **options: Any
) -> Solution:
    """The Riemannian median: the P that minimises Σ wᵢ dist(P, matsᵢ), with Σ wᵢ = 1.

    It may be one of the matrices, where that sum has no gradient, so it is found as the zero
    of a field and `value` is None. Some Weiszfeld iterations, which `steps` does not count,
    improve the start first. The arguments are those of `karcher_mean`.
    """
    return _average(_median, mats, weights, x0, options)


@warns_once_of_narrowing
def _average(method: Method, mats: Any, weights: Any, x0: Any, options: dict[str, Any]) -> Solution:
    mats, manifold, mats_valid = take_matrices("mats", mats)
    weights, weights_valid = take_weights(weights, len(mats))
    if weights is None:
        weights = np.ones(len(mats), real_dtype(mats))
    elif isinstance(weights, np.ndarray):
        # On the host this keeps float64 out of a float32 program.
        weights = (weights / weights.max()).astype(real_dtype(mats))
    checks, items = (mats_valid, weights_valid), (mats, weights)
    # A block that is read at all must hold only matrices that can be factorised.
    repeats = max(layouts.LANES, block_length(capacity_for(mats)))
    return estimate(method, manifold, x0, options, checks, items, repeats=repeats)


def _mean(call: Call, mats: Array, weights: Array) -> Solution:
    settings, limits, x0, valid, count = call
    goal, args = goal_of(settings), (mats, _shares(weights, valid, mats))

    def take_fast_path(start: Array, mats: Array, shares: Array) -> Solution:
        return layouts.mean(mats, shares, count, start, valid, limits)

    is_default = settings._replace(rescues=True) == Settings(DEFAULT_SOLVER, None, False)
    is_fast = is_default and layouts.has_layout(mats) and (x0 is None or x0.dtype == mats.dtype)
    return solve_own(
        goal,
        functools.partial(_half_variance, count=count),
        _manifold_of(mats),
        _start(call, *args),
        args,
        settings,
        limits,
        convex=True,
        shortcut=take_fast_path if is_fast else None,
    )


def _median(call: Call, mats: Array, weights: Array) -> Solution:
    args = mats, _shares(weights, call.valid, mats)
    start = approach_median(_start(call, *args), *args, _manifold_of(mats), call.unpadded)
    field, manifold = functools.partial(median_field, count=call.unpadded), _manifold_of(mats)
    return solve_own("zero", field, manifold, start, args, call.settings, call.limits, convex=True)


def _shares(weights: Array, valid: Array, mats: Array) -> Array:
    weights = jnp.where(valid, weights, 1)
    # Their sum may overflow, and the reciprocal of the largest may underflow.
    weights *= lax.rsqrt(lax.stop_gradient(jnp.max(weights)))
    return (weights / jnp.sum(weights)).astype(mats.real.dtype)


def _start(call: Call, mats: Array, shares: Array) -> Array:
    """By default the midpoint of the arithmetic and harmonic means, right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """
    if call.x0 is not None:
        return spoil_unless(call.valid, call.x0)

    def add_up(mats: Array, shares: Array) -> tuple[Array, Array]:
        sizes = jnp.trace(mats, axis1=1, axis2=2).real
        units = mats / sizes[:, None, None]
        pair = [weighted_sum(shares, units), weighted_sum(shares, linalg.inv(units))]
        return jnp.stack(pair), jnp.sum(shares * jnp.log(sizes))

    # A mean and the inverse of a harmonic mean. Averaging both ways closes in on the midpoint.
    pair, log_size = sum_blocks(add_up, call.unpadded, *lax.stop_gradient((mats, shares)))
    closer = repeat(MIDPOINT_ROUNDS, lambda p: (p + linalg.inv(p)[::-1]) / 2, pair)
    midpoint = jnp.where(jnp.all(jnp.isfinite(closer)), closer[0], pair[0])
    return spoil_unless(call.valid, jnp.exp(log_size) * midpoint)


def _manifold_of(mats: Array) -> SPD | HPD:
    return (HPD if jnp.iscomplexobj(mats) else SPD)(mats.shape[-1])


def _half_variance(p: Array, mats: Array, shares: Array, count: Array | None) -> Array:
    squares = map_blocks(functools.partial(_manifold_of(p).squared_dist, p), count, mats)
    return jnp.sum(shares * squares) / 2
