"""The cost of residuals under a robust loss: ½ Σ c² ρ(|r|² / c²)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten


def _huber(z: Array) -> Array:
    is_near = z <= 1
    return jnp.where(is_near, z, 2 * jnp.sqrt(jnp.where(is_near, 1, z)) - 1)


# Each ρ is written so that it keeps its digits near zero.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def _squares(r: Array, scale: Array | float = 1) -> Array:
    """The parts are divided one by one, as a complex division is slow."""
    return (
        (r.real / scale) ** 2 + (r.imag / scale) ** 2 if jnp.iscomplexobj(r) else (r / scale) ** 2
    )


def cost(residuals: Any, loss: str, scale: Array) -> Array:
    def of_leaf(r: Array) -> Array:
        if loss == "linear":
            return jnp.sum(_squares(r))
        return scale**2 * jnp.sum(LOSSES[loss](_squares(r, scale)))

    first, *others = map(of_leaf, jax.tree.leaves(residuals))
    return sum(others, first) / 2


class Residuals(NamedTuple):
    """The gradient of the `cost` is Jᵀ(`weights` · `values`)."""

    values: Array  # A real vector.
    weights: Array  # ρ′, which is one number for the linear loss.
    cost: Array
    rest: Any = None  # A part of the cost that is no sum of squares, and adds its own gradient.


def weighted(residuals: Any, loss: str, scale: Array) -> Residuals:
    def of_leaf(r: Array) -> Array:
        slopes = jax.grad(lambda z: jnp.sum(LOSSES[loss](z)))(_squares(r, scale))
        return lax.complex(slopes, slopes) if jnp.iscomplexobj(r) else slopes

    values = flatten(residuals)
    weights = jnp.ones((), values.dtype)
    if loss != "linear":
        weights = flatten(jax.tree.map(of_leaf, residuals))
    return Residuals(values, weights, cost(residuals, loss, scale))
