"""Equilibration, so that a badly scaled matrix is not mistaken for a singular one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import repeat
from jaxdnm.linalg.basic import identity_like, inverse, nonzero
from jaxdnm.linalg.probes import Probe, generic_array

# Gives rows that share their rounding one size, so that a row of noise is not scaled up.
Pool = Callable[[Array], Array]

# Each of Ruiz's sweeps halves the exponent of what is left of the imbalance.
SWEEPS = 6
# One product can miss a row's size by cancellation; this many hardly do.
NORM_SAMPLES = 3
PRODUCTS = SWEEPS * NORM_SAMPLES


def row_and_column_scales(matrix: Array, pool: Pool = jnp.asarray) -> tuple[Array, Array]:
    rows = nonzero(pool(jnp.max(jnp.abs(matrix), axis=1)))
    return rows, nonzero(pool(jnp.max(jnp.abs(matrix / rows[:, None]), axis=0)))


def diagonal_scales(matrix: Array, pool: Pool, beside: Array | None = None) -> Array:
    """√|Hᵢᵢ| for a definite H. For an indefinite one, more where its row outweighs that.

    `beside` is the diagonal of another term of H, which may already account for a large entry.
    """
    rows = jnp.max(jnp.abs(matrix), axis=1)
    rows = nonzero(rows if beside is None else jnp.maximum(rows, beside))
    others = jnp.max(
        jnp.where(identity_like(matrix), jnp.abs(matrix), matrix * (matrix / rows)), axis=1
    )
    return jnp.sqrt(pool(others))


def symmetric_scales(matrix: Array, pool: Pool) -> Array:
    """The d for which every row of matrixᵢⱼ / (dᵢ dⱼ) has a largest entry near one."""

    def sweep(scales: Array) -> Array:
        rows = pool(jnp.max(jnp.abs(matrix / scales[:, None] / scales), axis=1))
        return scales * jnp.sqrt(nonzero(rows))

    return repeat(SWEEPS, sweep, jnp.ones_like(matrix[0]))


def sampled_scales(apply: Callable[[Array], Array], like: Array, pool: Pool) -> Array:
    """Roughly the `symmetric_scales` of an operator, from `SWEEPS` × `NORM_SAMPLES` products."""
    samples = generic_array(Probe.SCALING, (NORM_SAMPLES, len(like)), like.dtype)

    def sweep(scales: Array) -> Array:
        rows = pool(jnp.max(jnp.abs(jax.vmap(apply)(samples / scales) / scales), axis=0))
        return scales * jnp.sqrt(nonzero(rows))

    return repeat(SWEEPS, sweep, jnp.ones_like(like))


def sampled_row_and_column_scales(
    apply: Callable[[Array], Array], adjoint: Callable[[Array], Array], like: Array
) -> tuple[Array, Array]:
    """Scales that leave all rows and columns of about one size, from twice as many products."""
    samples = generic_array(Probe.SCALING, (NORM_SAMPLES, len(like)), like.dtype)

    def sizes(operator: Callable[[Array], Array], scales: Array) -> Array:
        return nonzero(jnp.max(jnp.abs(jax.vmap(operator)(samples / scales)), axis=0))

    def sweep(scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = sizes(apply, scales[1])
        return rows, sizes(adjoint, rows)

    return repeat(SWEEPS, sweep, (jnp.ones_like(like),) * 2)


def scaled_inverse(matrix: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The inverse, and an estimate of the condition number that is left after scaling."""
    scaled = inverse(matrix / rows[:, None] / columns)
    return scaled / columns[:, None] / rows, jnp.sum(jnp.abs(scaled)) / len(rows)
