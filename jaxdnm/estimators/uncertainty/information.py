"""A square root of the covariance in the tangent space, for a fit and for a likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import when
from jaxdnm.derivatives.implicit import SINGULAR_POWER
from jaxdnm.estimators.uncertainty.held import Held, find_held
from jaxdnm.estimators.uncertainty.local import Local
from jaxdnm.estimators.uncertainty.redundancy import (
    has_flat_directions,
    has_redundant_columns,
    hidden_curvature,
)
from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import identity_like, matvec, nonzero, norm
from jaxdnm.linalg.triangular import row_norms, triangularise
from jaxdnm.linear.equilibration import diagonal_scales
from jaxdnm.linear.tolerances import SLIGHT
from jaxdnm.problem.modes import NoDerivativeError

# A point is no minimum if Newton's step from it is longer than this many standard errors.
FARTHEST = 0.3
# The derivatives of an ODE solver are right only to its tolerance, which may be as loose as this.
ADJOINT_ERROR = 1e-3


class Information(NamedTuple):
    """In the basis, the covariance is `variance` RᵀR, and is infinite along the unfelt axes."""

    root: Array  # R.
    variance: Array
    axes: Array  # As rows.
    is_felt: Array
    blur: Array  # How far rounding may have turned an unfelt axis toward each of the others.
    is_minimum: Array
    # Rounding has hidden a direction, or no residual is left over to estimate the variance.
    is_unresolved: Array
    has_holds: bool


def of_fit(local: Local) -> Information:
    precision, weighted = local.precision, local.statement.residuals
    assert weighted is not None
    residuals, columns = local.slopes(lambda x, parameters: weighted(x, parameters).values)
    fixed = lax.stop_gradient(columns)
    scales = nonzero(local.basis.pool(row_norms(fixed)))
    # A row that is zero, and stays so as the point moves, is no observation.
    count = jnp.sum((residuals != 0) | jnp.any(fixed != 0, axis=0), dtype=scales.dtype)
    spread = norm(residuals) / jnp.sqrt(jnp.maximum(count, 1))
    spread = spread if local.noise is None else jnp.maximum(spread, lax.stop_gradient(local.noise))
    columns /= scales[:, None]
    gradient, freedom = matvec(columns, residuals), count
    if (held := find_held(local, scales, gradient, spread)) is not None:
        # What is held gets residuals of its own, so that it does not look undetermined.
        rest = identity_like(held.projector) - held.projector
        columns = jnp.hstack([held.projector @ columns, rest])
        freedom += held.dimensions.astype(freedom.dtype)

    fixed = lax.stop_gradient(columns)
    lower = triangularise(jnp.pad(fixed, ((0, 1), (0, 0))))[0]
    axes, values, _ = basic.svd(lower)
    is_felt = values > precision.rounding * values[0]
    inverse_factor = axes.T / jnp.where(is_felt, values, jnp.inf)[:, None]
    whitened = inverse_factor @ columns
    root = _refined(inverse_factor, whitened @ whitened.T, is_felt, held)
    freedom -= jnp.sum(is_felt, dtype=freedom.dtype)
    # The rank cannot exceed the number of residuals, so at that rank nothing is hidden.
    has_lost_rank = when(
        ~jnp.all(is_felt) & (freedom > 0),
        lambda: ~has_redundant_columns(fixed, lower, axes.T, values),
        jnp.asarray(False),
    )

    variance, is_exhausted = jnp.sum(residuals**2) / jnp.maximum(freedom, 1), freedom <= 0
    if local.noise is not None:
        variance, is_exhausted = local.noise**2 + 0 * variance, jnp.asarray(False)
    is_minimum = _is_stationary(local, matvec(root, gradient), scales, spread, held) | is_exhausted
    is_minimum &= _curves_up(local, scales, held)
    blur = precision.rounding * values[0] / jnp.min(jnp.where(is_felt, values, jnp.inf))
    blur = jnp.broadcast_to(blur, values.shape)
    own = variance, axes.T / scales, is_felt, blur, is_minimum, is_exhausted | has_lost_rank
    return Information(root / scales, *own, held is not None)


def of_likelihood(local: Local) -> Information:
    precision, (value, gradient, hessian) = local.precision, local.expansion()
    scales = nonzero(diagonal_scales(lax.stop_gradient(hessian), local.basis.pool))
    gradient, one = gradient / scales, jnp.ones_like(value)
    held = find_held(local, scales, gradient, one)
    hessian = _reduced(hessian, scales, held)
    slope = lax.stop_gradient(gradient if held is None else matvec(held.projector, gradient))

    fixed = lax.stop_gradient(hessian)
    values, axes = spectra.rare_eigh(fixed)
    largest = nonzero(jnp.max(jnp.abs(values)))
    # Beside the floor of a curved valley, the slope that is left brings a curvature with it.
    lengths = jnp.maximum(scales * local.basis.gather(local.magnitudes), 1)
    explained = jnp.minimum(jnp.max(jnp.abs(slope) / lengths) / SLIGHT, precision.small)
    least = jnp.maximum(precision.eps**SINGULAR_POWER * largest, explained)
    is_felt = values > least
    inverse_factor = axes.T / jnp.sqrt(jnp.where(is_felt, values, jnp.inf))[:, None]
    root = _refined(inverse_factor, inverse_factor @ hessian @ inverse_factor.T, is_felt, held)

    step = matvec(axes.T, slope) / jnp.sqrt(jnp.maximum(values, least))
    is_minimum = _is_stationary(local, step, scales, one, held) & jnp.isfinite(value)
    is_minimum &= jnp.all(values >= -precision.small * largest)
    felt = jnp.where(is_felt, values, jnp.inf)
    # With no gap in the spectrum, the unfelt axes are no symmetry, and any share of them counts.
    has_gap = least < SLIGHT**2 * jnp.min(felt)
    error = jnp.maximum(precision.rounding * largest, explained)

    def is_ill_conditioned() -> Array:
        has_own_gap = has_flat_directions(fixed, axes.T, values, *lax.stop_gradient((least, error)))
        curvature = hidden_curvature(
            lambda step, v: local.hessian_product(step / scales, v / scales) / scales,
            axes.T,
            is_felt,
            lax.stop_gradient(inverse_factor if held is None else inverse_factor @ held.projector),
        )
        # The curvature of the constraints may cancel that of the function.
        bend = 0 if held is None else jnp.max(jnp.abs(lax.stop_gradient(held.bend)))
        return ~has_own_gap | ((curvature > precision.eps**2 * largest) & (bend == 0))

    has_lost_rank = when(~jnp.all(is_felt), is_ill_conditioned, jnp.asarray(False))
    own = one, axes.T / scales, is_felt, has_gap * error / felt, is_minimum, has_lost_rank
    return Information(root / scales, *own, held is not None)


def _reduced(hessian: Array, scales: Array, held: Held | None) -> Array:
    """The scaled Hessian of the Lagrangian. What is held gets a curvature of like size."""
    hessian = hessian / scales[:, None] / scales
    if held is None:
        return hessian
    hessian += held.bend
    size = nonzero(jnp.max(jnp.abs(lax.stop_gradient(hessian))))
    rest = identity_like(hessian) - held.projector
    return basic.congruence(held.projector, hessian) + size * rest


def _refined(inverse_factor: Array, whitened: Array, is_felt: Array, held: Held | None) -> Array:
    """The `whitened` information is near the identity, and is differentiated for the spectrum."""
    root = basic.invert_lower(basic.cholesky(whitened + jnp.diag(~is_felt))) @ inverse_factor
    return root if held is None else root @ held.projector


def _curves_up(local: Local, scales: Array, held: Held | None) -> Array:
    """Whether a fit's whole Hessian is positive semidefinite, if it has one."""
    try:
        hessian = lax.stop_gradient(_reduced(local.expansion()[2], scales, held))
    except NoDerivativeError:
        return jnp.asarray(True)
    error = max(local.precision.small, ADJOINT_ERROR * local.statement.any_mode)
    shift = error * nonzero(jnp.max(jnp.abs(hessian)))
    return jnp.all(jnp.isfinite(basic.cholesky(hessian + shift * identity_like(hessian))))


def _is_stationary(
    local: Local, step: Array, scales: Array, spread: Array, held: Held | None
) -> Array:
    """Newton's `step` is whitened. In an exact fit even rounding is many standard errors."""
    rounding = local.precision.root * norm(scales * local.basis.gather(local.magnitudes))
    most = FARTHEST * spread + rounding
    is_near = norm(step) <= most
    return is_near if held is None else is_near & held.is_feasible & (held.pull <= most)
