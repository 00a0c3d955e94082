"""Tells redundant parameters from ill conditioning, where a matrix is numerically singular.

If parameters are redundant, the model has fewer dimensions than it has parameters, and whatever
does not move along the null space has a finite variance. If the matrix is only ill conditioned,
rounding has hidden a direction that the model does have, and a variance without it is too small.

The spectrum of an ill-conditioned matrix, such as that of a polynomial's powers, falls gradually
to the level of rounding. That of redundant parameters has a gap. The gap is sought only among the
parameters that take part in the null space, since the scaling of the others is beside the point.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import matvec, nonzero, norm
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linalg.tolerances import SLIGHT, Precision
from jaxdnm.linalg.triangular import row_norms

# A curvature is measured at the estimate, and at so many points near it. Rounding is unlikely to
# give the same value at all of them.
NEIGHBOURS = 5


def has_redundant_columns(columns: Array, lower: Array, axes: Array, values: Array) -> Array:
    """For a scaled Jᵀ, a square factor of JᵀJ, and its singular vectors (as rows) and values."""
    precision = Precision(values)
    is_resolved = values > (least := precision.rounding * values[0])
    resolved = jnp.where(is_resolved, values, jnp.inf)
    is_involved = _in_null_space(axes, is_resolved, least / jnp.min(resolved))
    own_values = basic.svd(jnp.where(is_involved[:, None], lower, 0))[1]

    # The factorisation's error in a null vector has an image in the range of J. What is left
    # without that part is no more than the rounding of J's entries, if the vector is truly null.
    images = axes @ columns
    span, null_images = images / resolved[:, None], jnp.where(is_resolved[:, None], 0, images)
    left = row_norms(null_images - (null_images @ span.T) @ span)
    return _has_gap(own_values, least, values[0]) & jnp.all(left <= precision.eps * values[0])


def has_flat_directions(
    hessian: Array, axes: Array, values: Array, least: Array, error: Array
) -> Array:
    """For a scaled Hessian that is right to `error`, whose eigenvalues count from `least` up."""
    is_resolved = values > least
    turn = error / jnp.min(jnp.where(is_resolved, values, jnp.inf))
    is_involved = _in_null_space(axes, is_resolved, turn)
    own_values = spectra.rare_eigh(jnp.where(is_involved & is_involved[:, None], hessian, 0))[0]
    return _has_gap(own_values, least, jnp.max(values))


def hidden_curvature(
    product: Callable[[Array, Array], Array], axes: Array, is_resolved: Array, inverse_factor: Array
) -> Array:
    """The curvature along the null space of a scaled Hessian, or zero if it has none.

    The matrix loses a curvature below its rounding error. A product with a null vector v often
    does not: for XᵀX it forms Xv first, and so keeps twice the digits. The result may instead be
    rounding, or come from the slope beside the floor of a curved valley. Neither of those is the
    same at points a tenth of a standard error away, as a true curvature is.

    `product(step, v)` is Hv at the end of the step, and the rows of `inverse_factor` are one
    standard error long.
    """
    generic = generic_array(Probe.HIDDEN_CURVATURE, (NEIGHBOURS + 1, len(axes)), axes.dtype)
    null = matvec(axes.T, jnp.where(is_resolved, 0, generic[0]))
    null /= nonzero(norm(null))
    steps = SLIGHT * (generic / row_norms(generic)[:, None]).at[0].set(0) @ inverse_factor
    # Other lengths round differently, even where the Hessian is constant.
    lengths = np.geomspace(1, 1.9, NEIGHBOURS + 1, dtype=axes.dtype)

    def curvature(trial: tuple[Array, Array]) -> Array:
        """A Schur complement, which is free of the null vector's own error."""
        step, length = trial
        image = product(step, length * null) / length
        return jnp.sum(null * image) - jnp.sum(matvec(inverse_factor, image) ** 2)

    found = lax.map(curvature, (steps, lengths))
    return jnp.where(jnp.all(jnp.abs(found - found[0]) < 2 * SLIGHT * found[0]), found[0], 0)


def _in_null_space(axes: Array, is_resolved: Array, turn: Array) -> Array:
    """Which parameters move along the null space by more than rounding may `turn` it."""
    shares = row_norms(jnp.where(is_resolved, 0, axes.T))
    return shares > jnp.minimum(turn, SLIGHT**2)


def _has_gap(values: Array, least: Array, largest: Array) -> Array:
    """A geometric sequence that falls below `least` has a term in the lower half of its range.

    The exception is one that falls there in a single step.
    """
    return ~jnp.any((values > least) & (values < jnp.sqrt(least * largest)))
