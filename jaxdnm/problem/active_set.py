"""The active set of constraints c(x) ≤ 0, of which the first few are equalities.

The crossover, the optimality check, the derivative of a solution and the covariance all decide by
these definitions (Nocedal and Wright, sections 12.2 and 12.3). Each brings its own tolerances.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm.linalg.basic import matvec
from jaxdnm.linalg.tolerances import SLIGHT, Precision


class ConstraintKinds(NamedTuple):
    total: int
    equalities: int

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.total) < self.equalities

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_equality, values, jnp.maximum(values, 0))

    def active(self, values: Array, margin: Array) -> Array:
        """The equalities, and the inequalities that are broken or within `margin` of that."""
        return self.is_equality | (values >= -margin)

    def binding(self, multipliers: Array, least: Array | float = 0) -> Array:
        """The equalities, and the inequalities whose multipliers are above `least`."""
        return self.is_equality | (multipliers > least)


class IndependentRows(NamedTuple):
    """A largest set of linearly independent rows. It has a place for as many as there could be."""

    selection: Array  # Each row picks one of them, or is zero.
    axes: Array  # Orthonormal rows that span the same space, by Gram–Schmidt, or zeros.

    @property
    def is_filled(self) -> Array:
        return jnp.any(self.selection, axis=1)

    @property
    def is_chosen(self) -> Array:
        return jnp.any(self.selection, axis=0)


def independent_rows(normals: Array) -> IndependentRows:
    """`normals` are the active constraints' gradients, each of length one at most.

    Of rows that are redundant the earlier ones are kept, and so the equalities first.
    """

    def choose(rest: Array, _: None) -> tuple[Array, IndependentRows]:
        lengths = jnp.sqrt(jnp.sum(rest**2, axis=1))
        index = jnp.argmax(lengths >= SLIGHT * jnp.max(lengths))
        is_new = lengths[index] > Precision(rest).sqrt_eps
        axis = jnp.where(is_new, rest[index] / lengths[index], 0)
        picked = is_new & (jnp.arange(len(rest)) == index)
        return rest - matvec(rest, axis)[:, None] * axis, IndependentRows(picked, axis)

    return lax.scan(choose, lax.stop_gradient(normals), length=min(normals.shape))[1]
