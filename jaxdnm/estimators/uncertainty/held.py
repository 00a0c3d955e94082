"""The bounds and constraints that are active at a point, and the directions that they leave.

Vectors here are scaled, so that a move by `spread` along any axis is about one standard error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.estimators.uncertainty.local import Local
from jaxdnm.linalg import basic
from jaxdnm.linalg.basic import identity_like, matvec, nonzero
from jaxdnm.linalg.triangular import row_norms
from jaxdnm.linear.tolerances import SLIGHT

# An estimate this many standard errors from a bound is on it, and one this many beyond is outside.
TOUCHING, OUTSIDE = 1e-3, SLIGHT


class Held(NamedTuple):
    projector: Array  # Onto the directions that are left.
    dimensions: Array  # How many are taken.
    bend: Array  # What the constraints add to the Hessian.
    pull: Array  # The greatest slope inward, off a bound or an inequality.
    is_feasible: Array


def find_held(local: Local, scales: Array, gradient: Array, spread: Array) -> Held | None:
    if local.statement.bounds is None and local.statement.constraints is None:
        return None
    is_lower, is_upper, is_feasible = _active_bounds(local, spread / local.basis.spread(scales))
    is_free, signs = ~is_lower & ~is_upper, is_upper.astype(scales.dtype) - is_lower
    projector, count = jnp.diag(is_free.astype(scales.dtype)), jnp.sum(~is_free)
    if local.statement.constraints is None:
        pull = jnp.max(jnp.where(signs == 0, 0, signs * gradient))
        return Held(projector, count, jnp.zeros_like(projector), pull, is_feasible)

    values, columns = local.slopes(local.statement.constraints)
    is_equality = jnp.arange(len(values)) < local.statement.equalities
    fixed, normals = lax.stop_gradient(columns.T), columns.T / scales
    lengths, magnitudes = row_norms(fixed / scales), local.basis.gather(local.magnitudes)
    sizes = spread * lengths, row_norms(fixed * magnitudes), row_norms(fixed)
    excess = jnp.where(is_equality, jnp.abs(values), values)
    is_active, is_outside = _judge(local, excess, *sizes, local.precision.noise)
    normals = jnp.where(is_active[:, None], normals / nonzero(lengths)[:, None], 0)

    within = jnp.where(is_free, normals, 0)
    mixer, is_new = _orthonormaliser(local, within)
    axes = mixer @ within
    multipliers = -matvec(mixer.T, matvec(axes, jnp.where(is_free, gradient, 0)))
    pulls = signs * (gradient + matvec(normals.T, multipliers))
    pulls = jnp.append(jnp.where(signs == 0, 0, pulls), jnp.where(is_equality, 0, -multipliers))
    # Redundant constraints have many multipliers, and others may have the right signs.
    pull = jnp.where(jnp.sum(is_new) == jnp.sum(is_active), jnp.max(pulls), 0)
    weights = jnp.where(is_active, multipliers / nonzero(lengths), 0)
    return Held(
        projector - axes.T @ axes,
        count + jnp.sum(is_new),
        local.bend(weights) / scales[:, None] / scales,
        pull,
        is_feasible & ~jnp.any(is_outside),
    )


def _active_bounds(local: Local, errors: Array) -> tuple[Array, Array, Array]:
    """For each row of the basis, whether its lower and its upper bound hold; and if all are met."""
    if (box := local.statement.pose(local.parameters).box) is None:
        none = jnp.zeros(len(local.basis.rows), bool)
        return none, none, jnp.asarray(True)
    down, up = box.gaps(local.basis.frame)
    sizes = errors, local.magnitudes, 1, local.precision.rounding
    is_active, is_outside = _judge(local, jnp.stack([down, -up]), *sizes)
    lower, upper = is_active.astype(errors.dtype) @ (local.basis.rows**2).T > 0.5
    return lower, upper, ~jnp.any(is_outside)


def _judge(
    local: Local, values: Array, errors: Array, magnitudes: Array, slopes: Array | int, noise: float
) -> tuple[Array, Array]:
    """Whether each of `values` ≤ 0 is active, and whether it is broken.

    The sizes are how much each changes with a standard error, the point's magnitudes, and one.
    The values are right to a relative `noise`.
    """
    precision = local.precision
    # What the data hardly determines is within a standard error of everything.
    near = jnp.minimum(TOUCHING * errors, precision.small * (magnitudes + slopes))
    is_active = values >= -jnp.nan_to_num(near + noise * magnitudes, posinf=0)
    return is_active, ~(values <= 0) & ~(values <= OUTSIDE * errors + precision.root * magnitudes)


def _orthonormaliser(local: Local, rows: Array) -> tuple[Array, Array]:
    """The M for which M `rows` has orthonormal rows, or zeros; and which are not zeros."""
    left, values, _ = basic.svd(rows)
    is_new = values > local.precision.root
    # The SVD is held, and this Gram matrix, which is near the identity, is differentiated.
    mixer = left.T / jnp.where(is_new, values, jnp.inf)[:, None]
    axes = mixer @ rows
    gram = axes @ axes.T
    factor = basic.cholesky(gram + identity_like(gram) * ~is_new)
    return basic.invert_lower(factor) @ mixer, is_new
