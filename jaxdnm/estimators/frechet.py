"""The mean on any manifold that has a logarithm."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import is_at_hand, real_dtype
from jaxdnm._jax.control import all_finite, is_traced, select
from jaxdnm.estimators.common import (
    Call,
    estimate,
    goal_of,
    half_variance,
    normalise,
    spoil_unless,
    take_shares,
)
from jaxdnm.estimators.means import definite_mean
from jaxdnm.estimators.padding import block_length, capacity_for, count_of, pad, sum_blocks
from jaxdnm.inputs.data import take_stack
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.points import arrange_point, refuse_closed_cones, take_point
from jaxdnm.manifolds import HPD, SPD, Manifold, Power
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution

# On a compact manifold the variance can have many minima, so several starts are compared.
CANDIDATES = 16


@warns_once_of_narrowing
def frechet_mean(
    manifold: Manifold,
    points: Any,
    weights: ArrayLike | None = None,
    *,
    x0: Any = None,
    **options: Any,
) -> Solution:
    """The point x that minimises ½ Σ wᵢ dist²(x, pointsᵢ), with Σ wᵢ = 1.

    Points that are spread over a compact manifold can have several local means.

    Args:
        manifold: Any manifold that has `log`.
        points: k points, stacked on a leading axis. For a `Product`, stack each array.
        weights: k numbers, none negative and not all zero. Only their ratios matter.
        x0: A start. The default is one averaging step from the most central of 16 of the points.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    refuse_closed_cones("frechet_mean", manifold)
    manifold, points = take_stack("points", manifold, points)
    if type(manifold) in (SPD, HPD):
        return definite_mean("points", points, weights, vars(manifold)["metric"], x0, options)
    if x0 is not None:
        points = _in_precision_of(arrange_point("x0", manifold, x0)[1], points)
    capacity, checked = capacity_for(points), points
    if not is_traced(points) and all(map(is_at_hand, jax.tree.leaves(points))):
        checked = pad(points, capacity, repeats=capacity)
    _, _, nearest, valid = take_point("points", Power(manifold, count_of(checked)), checked)
    points = jax.tree.map(_unpadded, nearest, checked, points)
    shares, shares_valid = take_shares(weights, points, "point")
    checks, items = (valid, shares_valid), (points, shares)
    repeats = block_length(capacity, points)
    return estimate(_mean, manifold, x0, options, checks, items, repeats=repeats)


def _in_precision_of(x0: Any, points: Any) -> Any:
    """Points in float32 are off the manifold by far more than a solve in float64 can ignore."""
    real = real_dtype(x0)

    def widen(leaf: Any) -> Any:
        dtype = np.result_type(leaf.dtype, real)
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(widen, points)


def _unpadded(nearest: Any, padded: Any, given: Any) -> Any:
    if nearest is padded:
        return given
    return nearest if len(nearest) == len(given) else nearest[: len(given)]


def _mean(call: Call, points: Any, weights: Array) -> Solution:
    leaves, structure = jax.tree.flatten(points)
    shares = normalise(weights, points)
    if call.x0 is None:
        start = _start(call, *lax.stop_gradient((points, shares)))
    else:
        start = jax.tree.map(
            _with_field_of, jax.tree.unflatten(structure, jax.tree.leaves(call.x0)), points
        )

    def objective(x: Any, shares: Array, *leaves: Array) -> Array:
        return half_variance(call, x, jax.tree.unflatten(structure, leaves), shares)

    goal, start = goal_of(call.settings), spoil_unless(call.valid, start)
    args = shares, *leaves
    return solve_own(goal, objective, call.manifold, start, args, call.settings, call.limits)


def _with_field_of(array: Array, like: Array) -> Array:
    return array + 0j if jnp.iscomplexobj(like) else array


def _start(call: Call, points: Any, shares: Array) -> Any:
    """A user's `log` may be NaN at its own point, so that is left out, and the start is off it."""
    manifold, count = call.manifold, call.unpadded
    # Evenly through the weight, so that no padding is picked, and a heavy point always is.
    levels = (jnp.arange(CANDIDATES, dtype=shares.dtype) + 0.5) / CANDIDATES
    picks = jnp.sum(jnp.cumsum(shares) < levels[:, None], axis=1)
    candidates = jax.tree.map(lambda leaf: leaf[picks], points)

    def mean_of(function: Any, x: Any) -> Any:
        def add_up(block: Any, shares: Array) -> Any:
            values = jax.vmap(functools.partial(function, x))(block)
            return jax.tree.map(lambda a: jnp.tensordot(shares, jnp.nan_to_num(a), 1), values)

        return sum_blocks(add_up, count, points, shares)

    variances = lax.map(functools.partial(mean_of, manifold.squared_dist), candidates)
    central = jax.tree.map(lambda leaf: leaf[jnp.argmin(variances)], candidates)
    moved = manifold.retract(central, mean_of(manifold.log, central))
    moved = jax.tree.map(lambda new, old: new.astype(old.dtype), moved, central)
    return select(all_finite(moved) & jnp.all(manifold.contains(moved)), moved, central)
