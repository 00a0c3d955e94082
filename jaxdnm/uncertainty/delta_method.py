"""From the tangent space to the quantities of interest, by their first derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten, split, unflatten
from jaxdnm.linalg.basic import hermitian_part, safe_sqrt
from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.uncertainty import information
from jaxdnm.uncertainty.local import Local


class _Spread(NamedTuple):
    """The covariance is `variance` RᵀR̄, but for the entries that are flagged."""

    root: Array  # R.
    variance: Array
    is_unknown: Array
    is_unusable: Array


def covariance(local: Local) -> Array:
    root, variance, is_unknown, is_unusable = _spread(local)
    matrix = variance * hermitian_part(root.T @ root.conj())
    matrix = jnp.where(is_unknown | is_unknown[:, None], jnp.inf, matrix)
    return jnp.where(is_unusable | is_unusable[:, None], jnp.nan, matrix)


def errors(local: Local) -> Any:
    root, variance, is_unknown, is_unusable = _spread(local)
    sizes = safe_sqrt(variance * jnp.sum((root * root.conj()).real, axis=0))
    sizes = jnp.where(is_unusable, jnp.nan, jnp.where(is_unknown, jnp.inf, sizes))
    leaves, structure = jax.tree.flatten(jax.eval_shape(local.of, local.point))
    pieces = zip(split(sizes, (leaf.size for leaf in leaves)), leaves, strict=True)
    return jax.tree.unflatten(structure, [piece.reshape(leaf.shape) for piece, leaf in pieces])


def _spread(local: Local) -> _Spread:
    is_fit, like = local.statement.residuals is not None, jax.eval_shape(local.of, local.point)
    known = information.of_fit(local) if is_fit else information.of_likelihood(local)

    def entries(parts: Array) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(unflatten(parts, like))])

    values, slopes = local.slopes(lambda x, _: flatten(local.of(x)))
    slopes = jax.vmap(entries)(slopes)
    root = known.root @ slopes

    # An entry is undetermined if it moves along a null axis by more than rounding would.
    shares = jnp.abs(known.axes @ lax.stop_gradient(slopes))
    least = jnp.max(
        jnp.clip(known.blur, local.precision.noise, SLIGHT**2)[:, None] * shares, axis=0
    )
    is_unknown = jnp.any(~known.is_determined[:, None] & (shares > least), axis=0)
    is_held = known.has_holds & jnp.all(root == 0, axis=0)
    is_usable = known.is_minimum & jnp.isfinite(known.variance) & jnp.isfinite(entries(values))
    is_usable &= jnp.all(jnp.isfinite(root), axis=0)
    return _Spread(root, known.variance, is_unknown | (known.is_unresolved & ~is_held), ~is_usable)
