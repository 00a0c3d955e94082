"""What one linear solve hands to the next: the scaling of the trust region."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import norm
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.problem.field import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaling:
    """The diagonal D of the trust region ‖D s‖ ≤ Δ (Moré, 1978). A solver may add to it."""

    columns: Array  # D. It may be one number, if the coordinates are uniform.
    # For a minimum in flat space, the largest that each column of the derivative has been.
    peak: Array | None
    # For a fit in flat space, a measure of each column of J at the last point.
    column_sizes: Array | None

    @staticmethod
    def first(problem: Problem, scaled_norm: ScaledNorm) -> "Scaling":
        zeros, is_flat = jnp.zeros_like(scaled_norm.magnitudes), scaled_norm.flat.any()
        return Scaling(
            columns=zeros[0] if problem.coordinates.uniform else zeros,
            peak=zeros if problem.goal == "minimum" and is_flat else None,
            column_sizes=zeros if problem.is_fit and is_flat else None,
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def length(self, step: Array) -> Array:
        return norm(self.columns * step)

    def derivative_norm(self) -> Array | float:
        """Roughly the norm of the scaled derivative."""
        return 1

    def relative_noise(self) -> Array | float:
        """That of the residual, if the solver has found the point to be coarsely rounded."""
        return 0

    def has_fallen_back(self) -> Array | bool:
        """Whether the solver has changed its method, and with it the units of D."""
        return False

    def stiff_change(self, length: Array, order: int) -> Array:
        """What a step of this `length` would do to the merit along the stiffest direction."""
        return length**order * self.derivative_norm()


OwnScaling = TypeVar("OwnScaling", bound=Scaling)
