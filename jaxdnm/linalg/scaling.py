"""Equilibration, so that a badly scaled matrix is not mistaken for a singular one."""

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import inverse, nonzero


def row_scales(matrix: Array, separable: bool) -> Array:
    """The size of each row, or of the whole matrix if rounding passes between rows."""
    rows = jnp.max(jnp.abs(matrix), axis=1)
    return rows if separable else jnp.full_like(rows, jnp.max(rows))


def column_scales(matrix: Array, separable: bool) -> Array:
    return nonzero(row_scales(matrix.T, separable))


def equilibrated_inverse(matrix: Array, separable: bool) -> tuple[Array, Array]:
    """The inverse, and an estimate of the condition number that scaling cannot remove."""
    rows = nonzero(row_scales(matrix, separable))
    columns = column_scales(matrix / rows[:, None], separable)
    scaled = inverse(matrix / rows[:, None] / columns)
    return scaled / columns[:, None] / rows, jnp.sum(jnp.abs(scaled)) / len(rows)
