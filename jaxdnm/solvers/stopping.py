"""How long a step is, and how short it must be to end a solve, in any units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import epsilon, norm


class Precision:
    """Thresholds that follow from the precision of an array."""

    def __init__(self, like: Array) -> None:
        self.eps = eps = epsilon(like)
        # What a modest amount of arithmetic loses.
        self.rounding = 16 * eps
        # What an ill-conditioned function loses; assumed only once progress has stopped.
        self.coarse_rounding = eps**0.7
        # A step this short is not worth an evaluation.
        self.invisible = eps**0.85
        # A step this short leaves nothing but rounding.
        self.negligible = eps**0.6
        # The longest step that may count as converged, once it proves to be rounding.
        self.small = min(eps ** (1 / 3), 2e-3)
        # Below this, the change in an objective is lost in its rounding before the residual's.
        self.short = eps ** (1 / 6)
        # Curvature below this share of the largest is taken for none.
        self.flat = eps**0.5


class Ruler(NamedTuple):
    """Measures steps against the point: each coordinate against its own magnitude."""

    magnitudes: Array
    floor: Array  # Lets a coordinate converge to zero.

    @classmethod
    def at(cls, magnitudes: Array, initial: Array, extent: Array, reduction: Array) -> "Ruler":
        """`initial` is the start's largest magnitude, and `extent` each one's largest so far.

        The floor is 1, or less for a coordinate that has lived on a smaller scale. Growth
        counts only after a real `reduction` of the residual: far enough out, every step of
        a runaway iterate looks small.
        """
        trusted = reduction <= epsilon(magnitudes) ** 0.25
        capped = jnp.where(trusted, magnitudes, jnp.minimum(magnitudes, 1 + initial))
        tiny = jnp.finfo(magnitudes.dtype).tiny ** 0.5
        return cls(capped, jnp.clip(extent, tiny, 1))

    def strict(self, step: Array) -> Array:
        return norm(step / self.units)

    def lenient(self, step: Array) -> Array:
        """For steps that are rounding, which spreads from large coordinates to small ones."""
        spread = epsilon(step) ** 0.5 * jnp.max(self.magnitudes)
        return norm(step / (self.magnitudes + 1 + spread))

    @property
    def units(self) -> Array:
        return self.magnitudes + self.floor
