"""What one Krylov solve hands to the next, since it has no matrix to read it from."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from jaxdnm.linear.scaling import Scaling


class Effort(enum.IntEnum):
    """The fallback that a solve takes once plain iteration has failed. It lasts."""

    PLAIN = 0
    AIDED = 1  # Equilibration, and the manifold's preconditioner.
    FACTORISED = 2


class Estimate(NamedTuple):
    """The diagnosis has no matrix to decompose, and works from this."""

    last_step: Array
    condition: Array  # Infinite unless the derivative was found regular.
    is_inaccurate: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KrylovScaling(Scaling):
    """What a problem has no use for is None."""

    operator_norm: Array  # That of the scaled derivative; zero at the start.
    effort: Array
    is_stale: Array | None = None  # That norm may have fallen, and is to be sampled.
    # The residual's relative noise, where the point is coarsely rounded.
    noise: Array | None = None
    estimate: Estimate | None = None

    def derivative_norm(self) -> Array:
        return self.operator_norm

    def relative_noise(self) -> Array | float:
        return 0 if self.noise is None else self.noise

    def has_fallen_back(self) -> Array:
        return self.effort > Effort.PLAIN
