"""A square root of the covariance in the tangent space, for a fit and for a likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import when
from jaxdnm.derivatives.implicit import SINGULAR_POWER
from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import identity_like, matvec, nonzero, norm
from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linalg.triangular import row_norms, triangularise
from jaxdnm.linear.equilibration import diagonal_scales
from jaxdnm.manifolds.semidefinite import has_closed_cone
from jaxdnm.problem.modes import NoDerivativeError
from jaxdnm.uncertainty.free_directions import FreeDirections, free_directions
from jaxdnm.uncertainty.local import Local
from jaxdnm.uncertainty.redundancy import (
    has_flat_directions,
    has_redundant_columns,
    hidden_curvature,
)

# A point is no minimum if Newton's step from it is longer than this many standard errors.
FARTHEST = 0.3
# The derivatives of an ODE solver are right only to its tolerance, which may be as loose as this.
ADJOINT_ERROR = 1e-3


class Information(NamedTuple):
    """In the basis, the covariance is `variance` RᵀR, and is infinite along the null axes."""

    root: Array  # R.
    variance: Array
    axes: Array  # As rows.
    is_determined: Array  # For each axis: it is within the numerical rank.
    blur: Array  # How far rounding may have turned a null axis toward each of the others.
    is_minimum: Array
    # Rounding has hidden a direction, or no residual is left over to estimate the variance.
    is_unresolved: Array
    has_holds: bool


def of_fit(local: Local) -> Information:
    precision, weighted = local.precision, local.statement.residuals
    assert weighted is not None
    residuals, columns = local.slopes(lambda x, parameters: weighted(x, parameters).values)
    fixed = lax.stop_gradient(columns)
    scales = row_norms(fixed)
    if has_face := has_closed_cone(local.statement.manifold):
        # On the null space J is zero or rounding, which is no scale.
        is_on_cone = basic.diagonal(lax.stop_gradient(local.face_curvature(None))) != 0
        largest = jnp.max(is_on_cone * scales)
        scales = jnp.where(is_on_cone & (scales <= precision.rounding * largest), largest, scales)
    scales = nonzero(local.basis.pool(scales))
    # A row that is zero, and stays so as the point moves, is no observation.
    count = jnp.sum((residuals != 0) | jnp.any(fixed != 0, axis=0), dtype=scales.dtype)
    spread = norm(residuals) / jnp.sqrt(jnp.maximum(count, 1))
    spread = spread if local.noise is None else jnp.maximum(spread, lax.stop_gradient(local.noise))
    columns /= scales[:, None]
    gradient, freedom = matvec(columns, residuals), count
    if (free := free_directions(local, scales, gradient, spread)) is not None:
        # What is held gets residuals of its own, so that it does not look undetermined.
        rest = identity_like(free.projector) - free.projector
        columns = jnp.hstack([free.projector @ columns, rest])
        freedom += free.dimensions.astype(freedom.dtype)

    fixed, face = lax.stop_gradient(columns), None
    if has_face:
        face = local.face_curvature(free and free.multipliers) / scales[:, None] / scales
        face = face if free is None else basic.congruence(free.projector, face)
        curvatures, directions = spectra.rare_eigh(lax.stop_gradient(face))
        rows = directions * jnp.sqrt(jnp.where(curvatures > precision.noise, curvatures, 0))
        fixed = jnp.hstack([fixed, rows])
        # The value is without the rounding of an exact fit's multiplier, but the derivative is not.
        face += rows @ rows.T - lax.stop_gradient(face)
    lower = triangularise(jnp.pad(fixed, ((0, 1), (0, 0))))[0]
    axes, values, _ = basic.svd(lower)
    is_determined = values > precision.rounding * values[0]
    inverse_factor = axes.T / jnp.where(is_determined, values, jnp.inf)[:, None]
    whitened = inverse_factor @ columns
    information = whitened @ whitened.T
    if face is not None:
        # The directions that only the face holds use up no residual.
        shares = spectra.rare_eigh(lax.stop_gradient(information))[0]
        freedom += jnp.sum(shares < precision.short, dtype=freedom.dtype) - jnp.sum(~is_determined)
        information += basic.congruence(inverse_factor, face)
    root = _refined(inverse_factor, information, is_determined, free)
    freedom -= jnp.sum(is_determined, dtype=freedom.dtype)
    # The rank cannot exceed the number of residuals, so at that rank nothing is hidden.
    has_lost_rank = when(
        ~jnp.all(is_determined) & (freedom > 0),
        lambda: ~has_redundant_columns(fixed, lower, axes.T, values),
        jnp.asarray(False),
    )

    variance, is_exhausted = jnp.sum(residuals**2) / jnp.maximum(freedom, 1), freedom <= 0
    if local.noise is not None:
        variance, is_exhausted = local.noise**2 + 0 * variance, jnp.asarray(False)
    is_minimum = _is_stationary(local, matvec(root, gradient), scales, spread, free) | is_exhausted
    is_minimum &= _curves_up(local, scales, free)
    blur = precision.rounding * values[0] / jnp.min(jnp.where(is_determined, values, jnp.inf))
    blur = jnp.broadcast_to(blur, values.shape)
    return Information(
        root=root / scales,
        variance=variance,
        axes=axes.T / scales,
        is_determined=is_determined,
        blur=blur,
        is_minimum=is_minimum,
        is_unresolved=is_exhausted | has_lost_rank,
        has_holds=free is not None,
    )


def of_likelihood(local: Local) -> Information:
    precision, (value, gradient, hessian) = local.precision, local.expansion()
    scales = nonzero(diagonal_scales(lax.stop_gradient(hessian), local.basis.pool))
    gradient, one = gradient / scales, jnp.ones_like(value)
    free = free_directions(local, scales, gradient, one)
    hessian = _reduced(hessian, scales, free)
    slope = lax.stop_gradient(gradient if free is None else matvec(free.projector, gradient))

    fixed = lax.stop_gradient(hessian)
    values, axes = spectra.rare_eigh(fixed)
    largest = nonzero(jnp.max(jnp.abs(values)))
    # Beside the floor of a curved valley, the slope that is left brings a curvature with it.
    lengths = jnp.maximum(scales * local.basis.gather(local.magnitudes), 1)
    explained = jnp.minimum(jnp.max(jnp.abs(slope) / lengths) / SLIGHT, precision.small)
    least = jnp.maximum(precision.eps**SINGULAR_POWER * largest, explained)
    is_determined = values > least
    inverse_factor = axes.T / jnp.sqrt(jnp.where(is_determined, values, jnp.inf))[:, None]
    root = _refined(
        inverse_factor, inverse_factor @ hessian @ inverse_factor.T, is_determined, free
    )

    step = matvec(axes.T, slope) / jnp.sqrt(jnp.maximum(values, least))
    is_minimum = _is_stationary(local, step, scales, one, free) & jnp.isfinite(value)
    is_minimum &= jnp.all(values >= -precision.small * largest)
    determined = jnp.where(is_determined, values, jnp.inf)
    # With no gap in the spectrum, the null axes are no symmetry, and any share of them counts.
    has_gap = least < SLIGHT**2 * jnp.min(determined)
    error = jnp.maximum(precision.rounding * largest, explained)

    def is_ill_conditioned() -> Array:
        has_own_gap = has_flat_directions(fixed, axes.T, values, *lax.stop_gradient((least, error)))
        curvature = hidden_curvature(
            lambda step, v: local.hessian_product(step / scales, v / scales) / scales,
            axes.T,
            is_determined,
            lax.stop_gradient(inverse_factor if free is None else inverse_factor @ free.projector),
        )
        # The curvature of the constraints may cancel that of the function.
        from_constraints = (
            0 if free is None else jnp.max(jnp.abs(lax.stop_gradient(free.constraint_hessian)))
        )
        return ~has_own_gap | ((curvature > precision.eps**2 * largest) & (from_constraints == 0))

    has_lost_rank = when(~jnp.all(is_determined), is_ill_conditioned, jnp.asarray(False))
    return Information(
        root=root / scales,
        variance=one,
        axes=axes.T / scales,
        is_determined=is_determined,
        blur=has_gap * error / determined,
        is_minimum=is_minimum,
        is_unresolved=has_lost_rank,
        has_holds=free is not None,
    )


def _reduced(hessian: Array, scales: Array, free: FreeDirections | None) -> Array:
    """The scaled Hessian of the Lagrangian. What is held gets a curvature of like size."""
    hessian = hessian / scales[:, None] / scales
    if free is None:
        return hessian
    hessian += free.constraint_hessian
    size = nonzero(jnp.max(jnp.abs(lax.stop_gradient(hessian))))
    rest = identity_like(hessian) - free.projector
    return basic.congruence(free.projector, hessian) + size * rest


def _refined(
    inverse_factor: Array, whitened: Array, is_determined: Array, free: FreeDirections | None
) -> Array:
    """The `whitened` information is near the identity, and is differentiated for the spectrum."""
    root = basic.invert_lower(basic.cholesky(whitened + jnp.diag(~is_determined))) @ inverse_factor
    return root if free is None else root @ free.projector


def _curves_up(local: Local, scales: Array, free: FreeDirections | None) -> Array:
    """Whether a fit's whole Hessian is positive semidefinite, if it has one."""
    try:
        hessian = lax.stop_gradient(_reduced(local.expansion()[2], scales, free))
    except NoDerivativeError:
        return jnp.asarray(True)
    error = max(local.precision.small, ADJOINT_ERROR * local.statement.one_mode_only)
    shift = error * nonzero(jnp.max(jnp.abs(hessian)))
    return jnp.all(jnp.isfinite(basic.cholesky(hessian + shift * identity_like(hessian))))


def _is_stationary(
    local: Local, step: Array, scales: Array, spread: Array, free: FreeDirections | None
) -> Array:
    """Newton's `step` is whitened. In an exact fit even rounding is many standard errors."""
    rounding = local.precision.sqrt_eps * norm(scales * local.basis.gather(local.magnitudes))
    most = FARTHEST * spread + rounding
    is_near = norm(step) <= most
    return is_near if free is None else is_near & free.is_feasible & (free.inward_slope <= most)
