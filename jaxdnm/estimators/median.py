"""The field whose zero is the median of positive definite matrices, and a start near it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm import linalg
from jaxdnm._jax.control import while_loop
from jaxdnm.estimators.common import weighted_sum
from jaxdnm.estimators.padding import map_blocks
from jaxdnm.manifolds import Manifold

# The median's start gets so many iterations to reach this residual; then Newton is faster.
WEISZFELD_ITERATIONS = 200
NEAR_A_SAMPLE = 0.02
# A residual that a step changes by less than this share is on a plateau.
LEVEL = 1e-3


class _Approach(NamedTuple):
    point: Array
    residual: Array
    stride: Array
    rounds: Array
    unfinished: Array


def approach_median(
    start: Array, mats: Array, shares: Array, manifold: Manifold, count: Array | None
) -> Array:
    """Weiszfeld's iteration, until the residual is small and still falling.

    Along a line of matrices the residual is piecewise constant, and gives Newton no lead.
    There the stride doubles until the residual changes.
    """
    start, mats, shares = lax.stop_gradient((start, mats, shares))
    mats, shares = mats.astype(start.dtype), shares.astype(start.real.dtype)
    # A matrix with over half of the weight is the median, however slight its majority.
    start = jnp.where(jnp.max(shares) > 0.5, mats[jnp.argmax(shares)] + 0 * start, start)

    def improve(state: _Approach) -> _Approach:
        field, stiffness = _proximal_gradient(state.point, mats, shares, count)
        residual = manifold.norm(state.point, field)
        level = jnp.abs(residual - state.residual) < LEVEL * residual
        stride = jnp.where(level, 2 * state.stride, 1)
        point = manifold.retract(state.point, -stride / stiffness * field)
        unfinished = (residual > 0) & (
            level | (jnp.maximum(residual, state.residual) > NEAR_A_SAMPLE)
        )
        return _Approach(point, residual, stride, state.rounds + 1, unfinished)

    one = jnp.ones((), start.real.dtype)
    end = while_loop(
        lambda state: state.unfinished & (state.rounds < WEISZFELD_ITERATIONS),
        improve,
        _Approach(start, one, one, jnp.int32(0), jnp.asarray(True)),
    )
    return jnp.where(manifold.contains(end.point), end.point, start)


def median_field(p: Array, mats: Array, shares: Array, count: Array | None) -> Array:
    return _proximal_gradient(p, mats, shares, count)[0]


def _proximal_gradient(
    p: Array, mats: Array, shares: Array, count: Array | None
) -> tuple[Array, Array]:
    """A gradient of Σ wᵢ dist(P, Cᵢ) that treats the nearest Cᵢ exactly, and 1 / its step size.

    The other matrices pull with unit vectors, and alone they would take Weiszfeld's step.
    The nearest draws that step toward itself, all the way if its weight allows. The field
    vanishes just at the median, and is smooth there even when that is one of the matrices.
    """
    factor = jnp.linalg.cholesky(p)
    inverse_factor = jax.scipy.linalg.solve_triangular(
        factor, jnp.eye(len(p), dtype=p.dtype), lower=True
    )
    logs = map_blocks(
        lambda block: linalg.logm(inverse_factor @ block @ inverse_factor.conj().T), count, mats
    )
    squares = jnp.sum((logs.conj() * logs).real, axis=(1, 2))

    nearest = jnp.argmin(jnp.where(shares > 0, squares, jnp.inf))
    gaps = jnp.sum(jnp.abs(logs - logs[nearest]) ** 2, axis=(1, 2))
    # Copies of the nearest matrix, equal up to rounding, hold on together.
    tied = gaps <= jnp.finfo(p.dtype).eps ** 1.5
    hold = jnp.sum(jnp.where(tied, shares, 0))
    anchor = weighted_sum(jnp.where(tied, shares, 0) / hold, logs)
    free = ~tied & (squares > 0)
    pulls = jnp.where(free, shares * lax.rsqrt(jnp.where(free, squares, 1)), 0)
    stiffness = jnp.where(jnp.sum(pulls) > 0, jnp.sum(pulls), 1)

    strain = weighted_sum(pulls, logs) - stiffness * anchor
    load = jnp.sum((strain.conj() * strain).real)
    slips = load > hold**2
    slip = jnp.where(slips, 1 - hold * lax.rsqrt(jnp.where(slips, load, 1)), 0)
    force = stiffness * anchor + slip * strain
    # Where the median is not unique the pulls cancel, and their rounding has no zero nearby.
    balanced = jnp.max(jnp.abs(force)) < 8 * jnp.finfo(p.dtype).eps
    force -= lax.stop_gradient(jnp.where(balanced, force, 0))
    return -factor @ force @ factor.conj().T, stiffness
