"""The bounds and constraints that are active at a point, and the directions that they leave.

Vectors here are scaled, so that a move by `spread` along any axis is about one standard error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.linalg import basic
from jaxdnm.linalg.basic import matvec, nonzero
from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linalg.triangular import row_norms
from jaxdnm.problem.active_set import independent_rows
from jaxdnm.uncertainty.local import Local

# An estimate this many standard errors from a bound is on it, and one this many beyond is outside.
TOUCHING, OUTSIDE = 1e-3, SLIGHT


class FreeDirections(NamedTuple):
    projector: Array  # Onto the directions that are left.
    dimensions: Array  # How many are taken.
    constraint_hessian: Array  # What the constraints add to the Hessian.
    multipliers: Array | None  # Those of the constraints.
    inward_slope: Array  # The greatest slope inward, off a bound or an inequality.
    is_feasible: Array


def free_directions(
    local: Local, scales: Array, gradient: Array, spread: Array
) -> FreeDirections | None:
    if local.statement.bounds is None and local.statement.constraints is None:
        return None
    is_lower, is_upper, is_feasible = _active_bounds(local, spread / local.basis.spread(scales))
    is_free, signs = ~is_lower & ~is_upper, is_upper.astype(scales.dtype) - is_lower
    projector, count = jnp.diag(is_free.astype(scales.dtype)), jnp.sum(~is_free)
    if local.statement.constraints is None:
        inward_slope = jnp.max(jnp.where(signs == 0, 0, signs * gradient))
        return FreeDirections(
            projector, count, jnp.zeros_like(projector), None, inward_slope, is_feasible
        )

    values, columns = local.slopes(local.statement.constraints)
    kinds = local.statement.constraint_kinds
    fixed, normals = lax.stop_gradient(columns.T), columns.T / scales
    lengths, magnitudes = row_norms(fixed / scales), local.basis.gather(local.magnitudes)
    sizes = spread * lengths, row_norms(fixed * magnitudes), row_norms(fixed)
    excess = jnp.abs(kinds.violations(values))
    margin, is_outside = _judge(local, excess, *sizes, local.precision.noise)
    is_active = kinds.active(values, margin)
    normals = jnp.where(is_active[:, None], normals / nonzero(lengths)[:, None], 0)

    within = jnp.where(is_free, normals, 0)
    mixer, is_new = _orthonormaliser(within)
    axes = mixer @ within
    multipliers = -matvec(mixer.T, matvec(axes, jnp.where(is_free, gradient, 0)))
    inward_slopes = signs * (gradient + matvec(normals.T, multipliers))
    inward_slopes = jnp.append(
        jnp.where(signs == 0, 0, inward_slopes), jnp.where(kinds.is_equality, 0, -multipliers)
    )
    # Redundant constraints have many multipliers, and others may have the right signs.
    inward_slope = jnp.where(jnp.sum(is_new) == jnp.sum(is_active), jnp.max(inward_slopes), 0)
    weights = jnp.where(is_active, multipliers / nonzero(lengths), 0)
    return FreeDirections(
        projector - axes.T @ axes,
        count + jnp.sum(is_new),
        local.constraint_hessian(weights) / scales[:, None] / scales,
        weights,
        inward_slope,
        is_feasible & ~jnp.any(is_outside),
    )


def _active_bounds(local: Local, errors: Array) -> tuple[Array, Array, Array]:
    """For each row of the basis, whether its lower and its upper bound hold; and if all are met."""
    if (box := local.statement.pose(local.parameters).box) is None:
        none = jnp.zeros(len(local.basis.rows), bool)
        return none, none, jnp.asarray(True)
    down, up = box.gaps(local.basis.frame)
    sizes = errors, local.magnitudes, 1, local.precision.rounding
    values = jnp.stack([down, -up])
    margin, is_outside = _judge(local, values, *sizes)
    lower, upper = (values >= -margin).astype(errors.dtype) @ (local.basis.rows**2).T > 0.5
    return lower, upper, ~jnp.any(is_outside)


def _judge(
    local: Local, values: Array, errors: Array, magnitudes: Array, slopes: Array | int, noise: float
) -> tuple[Array, Array]:
    """The margin within which each of `values` ≤ 0 is active, and whether it is broken.

    The sizes are how much each changes with a standard error, the point's magnitudes, and one.
    The values are right to a relative `noise`.
    """
    precision = local.precision
    # What the data hardly determines is within a standard error of everything.
    near = jnp.minimum(TOUCHING * errors, precision.small * (magnitudes + slopes))
    margin = jnp.nan_to_num(near + noise * magnitudes, posinf=0)
    return margin, ~(values <= 0) & ~(values <= OUTSIDE * errors + precision.sqrt_eps * magnitudes)


def _orthonormaliser(rows: Array) -> tuple[Array, Array]:
    """The M for which M `rows` has orthonormal rows, or zeros; and which are not zeros."""
    found = independent_rows(rows)
    selection, unused = found.selection.astype(rows.dtype), jnp.diag(~found.is_filled)
    lower = jnp.tril(selection @ lax.stop_gradient(rows) @ found.axes.T) + unused
    mixer = basic.invert_lower(lower) @ selection
    # That is a constant. This Gram matrix, which is near the identity, is differentiated.
    axes = mixer @ rows
    return basic.invert_lower(basic.cholesky(axes @ axes.T + unused)) @ mixer, found.is_filled
