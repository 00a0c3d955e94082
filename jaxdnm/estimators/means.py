"""The mean and the median of positive definite matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import inputs, linalg
from jaxdnm.estimators.common import spoil_unless
from jaxdnm.manifolds import HPD, SPD
from jaxdnm.solution import Solution
from jaxdnm.solve import find_stationary, find_zero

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
    manifold, start, data = _take(mats, weights, x0)
    # The objective is strictly convex, so its one critical point needs no test of curvature.
    return find_stationary(_half_variance, manifold, start, data, **options)


def geometric_median(
    mats: ArrayLike, weights: ArrayLike | None = None, *, x0: Any = None, **options: Any
) -> Solution:
    """The Riemannian median: the P that minimises Σ wᵢ dist(P, matsᵢ), with Σ wᵢ = 1.

    It may be one of the matrices, where that sum has no gradient, so it is found as the zero
    of a field and `value` is None. Some Weiszfeld iterations, which `steps` does not count,
    improve the start first. The arguments are those of `karcher_mean`.
    """
    manifold, start, data = _take(mats, weights, x0)
    return find_zero(_median_field, manifold, _approach_median(start, *data), data, **options)


def _take(mats: Any, weights: Any, x0: Any) -> tuple[SPD | HPD, Array, tuple[Array, Array]]:
    mats, manifold, mats_valid = inputs.take_matrices("mats", mats)
    weights, weights_valid = inputs.take_weights(weights, len(mats))
    if x0 is not None:
        x0, _ = inputs.take_point("x0", manifold, x0)
    start, shares = _prepare(mats, weights, x0, mats_valid, weights_valid)
    return manifold, start, (mats, shares)


@jax.jit
def _prepare(
    mats: Array, weights: Array | None, x0: Array | None, mats_valid: Array, weights_valid: Array
) -> tuple[Array, Array]:
    weights = jnp.where(weights_valid, jnp.ones(len(mats)) if weights is None else weights, 1)
    weights = jnp.ldexp(weights, -jnp.frexp(lax.stop_gradient(jnp.max(weights)))[1])
    shares = (weights / jnp.sum(weights)).astype(mats.real.dtype)
    start = _first_guess(*lax.stop_gradient((mats, shares))) if x0 is None else x0
    return spoil_unless(mats_valid & weights_valid, start), shares


def _first_guess(mats: Array, shares: Array) -> Array:
    """The midpoint of the arithmetic and harmonic means, which is right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """
    sizes = jnp.trace(mats, axis1=1, axis2=2).real
    units = mats / sizes[:, None, None]
    # A mean and the inverse of a harmonic mean. Averaging both ways closes in on the midpoint.
    pair = jnp.stack([_weighted_sum(shares, units), _weighted_sum(shares, linalg.inv(units))])
    closer = lax.fori_loop(0, MIDPOINT_ROUNDS, lambda _, p: (p + linalg.inv(p)[::-1]) / 2, pair)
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


@jax.jit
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
    with jax.default_matmul_precision("highest"):
        end = lax.while_loop(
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
