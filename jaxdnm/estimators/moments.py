"""Weighted moments of padded samples, and the starts that reweighting gives."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import log_sizes, real_dtype, typical_sizes
from jaxdnm._jax.control import repeat, select
from jaxdnm._jax.linear_map import linear_map
from jaxdnm.estimators.padding import fill_blocks, sum_blocks
from jaxdnm.linalg.basic import identity_like
from jaxdnm.linalg.definite import Definite
from jaxdnm.manifolds.positive_definite import definite_like

# A reweighting leaves up to a half of the error, always on the same side, so each goes further.
OVERSHOOT = 0.25
# A Gaussian row is seldom this many times the typical size.
FAR_ROW = 3.0


def quadratic_forms(a: Array, x: Array, count: Array | None) -> Array:
    """xᵢᴴ a xᵢ for each row."""

    def forms(fixed: tuple[Any, Array], a: Array) -> Array:
        return fill_blocks(lambda x: jnp.sum((x.conj() @ a) * x, axis=1).real, *fixed)

    def moment(fixed: tuple[Any, Array], weights: Array) -> Array:
        return sum_blocks(_moment, *fixed, weights).conj().astype(dtype)

    dtype = a.dtype
    return forms((None, x), a) if count is None else linear_map(forms, moment, (count, x), a)


def _moment(x: Array, weights: Array) -> Array:
    return (x.T * weights) @ x.conj()


def column_sizes(x: Array, shares: Array, count: Array | None) -> Array:
    return typical_sizes(*sum_blocks(log_sizes, count, x, shares[:, None]))


def tempered_moment(x: Array, shares: Array, count: Array | None) -> Array:
    """A second moment in which far rows count as if they were near, and so keep its rank."""
    sizes = column_sizes(x, shares, count)

    def moment(x: Array, shares: Array) -> Array:
        near = x / jnp.maximum(jnp.mean(jnp.abs(x) / sizes, axis=1, keepdims=True) / FAR_ROW, 1)
        return _moment(near, shares)

    return sum_blocks(moment, count, x, shares)


def first_guess(
    x: Array,
    shares: Array,
    count: Array | None,
    dof: Array | float,
    rounds: int,
    shrinkage: Array | None = None,
) -> Array:
    """A few rounds of reweighting, each a fraction of the cost of a Newton step.

    Dividing by the sum of the new weights corrects the scale at once.
    """
    dof = jnp.asarray(dof, real_dtype(x))
    x, shares, dof, shrinkage = lax.stop_gradient((x, shares, dof, shrinkage))

    def reweight(state: tuple[Array, Array]) -> tuple[Array, Array]:
        p, last = state
        inverse = Definite.of(p).inverse

        def add_up(x: Array, shares: Array) -> tuple[Array, Array]:
            weights = jnp.where(shares > 0, shares / (dof + quadratic_forms(inverse, x, None)), 0)
            return _moment(x, weights), jnp.sum(weights)

        moment, total = sum_blocks(add_up, count, x, shares)
        plain = moment / total
        if shrinkage is not None:
            # Tyler's equation, in a form that holds at any scale.
            target = identity_like(p) / jnp.trace(inverse).real
            plain = len(p) * ((1 - shrinkage) * moment + shrinkage * target)
        # An overshoot can leave the matrix indefinite, which then costs one round.
        return select(jnp.isfinite(total), (plain + OVERSHOOT * (plain - p), plain), (last, last))

    moment = tempered_moment(x, shares, count)
    if shrinkage is not None:
        moment = (1 - shrinkage) * moment + shrinkage * identity_like(moment)
    refined = repeat(rounds, reweight, (moment, moment))[1]
    return jnp.where(definite_like(moment).contains(refined), refined, moment)
