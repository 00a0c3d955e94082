"""The mean and the median of positive definite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import inputs, linalg
from jaxdnm.estimators.common import spoil_unless
from jaxdnm.manifolds import HPD, SPD
from jaxdnm.solution import Solution
from jaxdnm.solve import find_stationary, find_zero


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
    of a field and `value` is None. The arguments are those of `karcher_mean`.
    """
    manifold, start, data = _take(mats, weights, x0)
    return find_zero(_median_field, manifold, start, data, **options)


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
    weights = weights / lax.stop_gradient(jnp.max(weights))
    shares = (weights / jnp.sum(weights)).astype(mats.real.dtype)
    start = _first_guess(*lax.stop_gradient((mats, shares))) if x0 is None else x0
    return spoil_unless(mats_valid & weights_valid, start), shares


def _first_guess(mats: Array, shares: Array) -> Array:
    """The midpoint of the arithmetic and harmonic means, which is right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """
    manifold = _manifold_of(mats)
    sizes = jnp.trace(mats, axis1=1, axis2=2).real
    units = mats / sizes[:, None, None]
    arithmetic = _weighted_sum(shares, units)
    harmonic = linalg.inv(_weighted_sum(shares, linalg.inv(units)))
    midpoint = manifold.exp(arithmetic, manifold.log(arithmetic, harmonic) / 2)
    return jnp.exp(jnp.sum(shares * jnp.log(sizes))) * midpoint


def _manifold_of(mats: Array) -> SPD | HPD:
    return (HPD if jnp.iscomplexobj(mats) else SPD)(mats.shape[-1])


def _weighted_sum(weights: Array, mats: Array) -> Array:
    return jnp.sum(weights[:, None, None] * mats, axis=0)


def _half_variance(p: Array, mats: Array, shares: Array) -> Array:
    squares = _manifold_of(p).squared_dist(p, mats)
    return jnp.sum(shares * squares) / 2


def _median_field(p: Array, mats: Array, shares: Array) -> Array:
    """The proximal gradient of Σ wᵢ dist(P, Cᵢ), which treats the nearest Cᵢ exactly.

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
    return -factor @ (stiffness * anchor + slip * strain) @ factor.conj().T
