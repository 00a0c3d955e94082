"""The mean and the median of positive definite matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import linalg
from jaxdnm.arrays import real_dtype
from jaxdnm.control import repeat, while_loop
from jaxdnm.estimators.common import Method, estimate, goal_of, spoil_unless
from jaxdnm.inputs.data import take_matrices, take_weights
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import Limits, Settings
from jaxdnm.manifolds import HPD, SPD
from jaxdnm.solution import Solution
from jaxdnm.solve import solve_own

# Convergence is quadratic, and a start needs only a few digits.
MIDPOINT_ROUNDS = 4
# The median's start gets so many iterations to reach this residual; then Newton is faster.
WEISZFELD_ITERATIONS = 200
NEAR = 0.02
# A residual that a step changes by less than this share is on a plateau.
LEVEL = 1e-3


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
    if isinstance(weights, np.ndarray):
        # On the host this keeps float64 out of a float32 program.
        weights = (weights / weights.max()).astype(real_dtype(mats))
    checks = mats_valid, weights_valid
    return estimate(method, manifold, x0, options, checks, mats, weights)


def _mean(
    settings: Settings, limits: Limits, x0: Any, valid: Array, mats: Array, weights: Any
) -> Solution:
    start, shares = _prepare(mats, weights, x0, valid)
    # The objective is strictly convex, so a solver that minimises it needs no rescue.
    goal, manifold = goal_of(settings), _manifold_of(mats)
    settings = settings._replace(rescues=settings.rescues and goal != "minimum")
    return solve_own(
        goal, _half_variance, manifold, start, (mats, shares), settings, limits, convex=True
    )


def _median(
    settings: Settings, limits: Limits, x0: Any, valid: Array, mats: Array, weights: Any
) -> Solution:
    start, shares = _prepare(mats, weights, x0, valid)
    start = _approach_median(start, mats, shares)
    manifold, args = _manifold_of(mats), (mats, shares)
    return solve_own("zero", _median_field, manifold, start, args, settings, limits, convex=True)


def _prepare(mats: Array, weights: Any, x0: Any, valid: Array) -> tuple[Array, Array]:
    if weights is None:
        shares = jnp.full(len(mats), 1 / len(mats), mats.real.dtype)
    else:
        weights = jnp.where(valid, weights, 1)
        weights = jnp.ldexp(weights, -jnp.frexp(lax.stop_gradient(jnp.max(weights)))[1])
        shares = (weights / jnp.sum(weights)).astype(mats.real.dtype)
    start = _first_guess(*lax.stop_gradient((mats, shares))) if x0 is None else x0
    return spoil_unless(valid, start), shares


def _first_guess(mats: Array, shares: Array) -> Array:
    """The midpoint of the arithmetic and harmonic means, which is right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """
    sizes = jnp.trace(mats, axis1=1, axis2=2).real
    units = mats / sizes[:, None, None]
    # A mean and the inverse of a harmonic mean. Averaging both ways closes in on the midpoint.
    pair = jnp.stack([_weighted_sum(shares, units), _weighted_sum(shares, linalg.inv(units))])
    closer = repeat(MIDPOINT_ROUNDS, lambda p: (p + linalg.inv(p)[::-1]) / 2, pair)
    midpoint = jnp.where(jnp.all(jnp.isfinite(closer)), closer[0], pair[0])
    return jnp.exp(jnp.sum(shares * jnp.log(sizes))) * midpoint


def _manifold_of(mats: Array) -> SPD | HPD:
    return (HPD if jnp.iscomplexobj(mats) else SPD)(mats.shape[-1])


def _weighted_sum(weights: Array, mats: Array) -> Array:
    return jnp.sum(weights[:, None, None] * mats, axis=0)


def _half_variance(p: Array, mats: Array, shares: Array) -> Array:
    squares = _manifold_of(p).squared_dist(p, mats)
    return jnp.sum(shares * squares) / 2


class _Approach(NamedTuple):
    point: Array
    residual: Array
    stride: Array
    rounds: Array
    unfinished: Array


def _approach_median(start: Array, mats: Array, shares: Array) -> Array:
    """Weiszfeld's iteration, until the residual is small and still falling.

    Along a line of matrices the residual is piecewise constant, and gives Newton no lead.
    There the stride doubles until the residual changes.
    """
    start, mats, shares = lax.stop_gradient((start, mats, shares))
    mats, shares = mats.astype(start.dtype), shares.astype(start.real.dtype)
    manifold = _manifold_of(mats)

    def improve(state: _Approach) -> _Approach:
        field, stiffness = _proximal_gradient(state.point, mats, shares)
        residual = manifold.norm(state.point, field)
        level = jnp.abs(residual - state.residual) < LEVEL * residual
        stride = jnp.where(level, 2 * state.stride, 1)
        point = manifold.retract(state.point, -stride / stiffness * field)
        unfinished = (residual > 0) & (level | (jnp.maximum(residual, state.residual) > NEAR))
        return _Approach(point, residual, stride, state.rounds + 1, unfinished)

    one = jnp.ones((), start.real.dtype)
    end = while_loop(
        lambda state: state.unfinished & (state.rounds < WEISZFELD_ITERATIONS),
        improve,
        _Approach(start, one, one, jnp.int32(0), jnp.asarray(True)),
    )
    return jnp.where(manifold.contains(end.point), end.point, start)


def _median_field(p: Array, mats: Array, shares: Array) -> Array:
    return _proximal_gradient(p, mats, shares)[0]


def _proximal_gradient(p: Array, mats: Array, shares: Array) -> tuple[Array, Array]:
    """A gradient of Σ wᵢ dist(P, Cᵢ) that treats the nearest Cᵢ exactly, and 1 / its step size.

    The other matrices pull with unit vectors, and alone they would take Weiszfeld's step.
    The nearest draws that step toward itself, all the way if its weight allows. The field
    vanishes just at the median, and is smooth there even when that is one of the matrices.
    """
    factor = jnp.linalg.cholesky(p)
    whitener = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(p), dtype=p.dtype), lower=True)
    logs = linalg.logm(whitener @ mats @ whitener.conj().T)
    squares = jnp.sum((logs.conj() * logs).real, axis=(1, 2))

    nearest = jnp.argmin(jnp.where(shares > 0, squares, jnp.inf))
    gaps = jnp.sum(jnp.abs(logs - logs[nearest]) ** 2, axis=(1, 2))
    # Copies of the nearest matrix, equal up to rounding, hold on together.
    tied = gaps <= jnp.finfo(p.dtype).eps ** 1.5
    hold = jnp.sum(jnp.where(tied, shares, 0))
    anchor = _weighted_sum(jnp.where(tied, shares, 0) / hold, logs)
    free = ~tied & (squares > 0)
    pulls = jnp.where(free, shares * lax.rsqrt(jnp.where(free, squares, 1)), 0)
    stiffness = jnp.where(jnp.sum(pulls) > 0, jnp.sum(pulls), 1)

    strain = _weighted_sum(pulls, logs) - stiffness * anchor
    load = jnp.sum((strain.conj() * strain).real)
    slips = load > hold**2
    slip = jnp.where(slips, 1 - hold * lax.rsqrt(jnp.where(slips, load, 1)), 0)
    pull = stiffness * anchor + slip * strain
    # Where the median is not unique the pulls cancel, and their rounding has no zero nearby.
    balanced = jnp.max(jnp.abs(pull)) < 8 * jnp.finfo(p.dtype).eps
    pull -= lax.stop_gradient(jnp.where(balanced, pull, 0))
    return -factor @ pull @ factor.conj().T, stiffness
