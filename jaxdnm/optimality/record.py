"""What a solve remembers of its steps, for the optimality check."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.tolerances import Precision
from jaxdnm.status import Cause

# So many whole steps in a row that converge only linearly betray a singular solution.
LINEAR_STEPS = 3


class Stage(enum.IntEnum):
    """At any stage but the first, the next linear solve is a condition estimate."""

    SEARCHING = 0
    ARRIVED = 1  # Newton's step is negligible, or `tol` is met.
    NOISY = 2  # Newton's step is small, and is rounding.
    STUCK = 3  # The point has not arrived, and the search is exhausted.


class SlowSteps(NamedTuple):
    """The steps that gained next to nothing for their length, as those of a runaway do."""

    distance: Array  # The total length of those that were not converging, relative to the point.
    last: Array
    # The length of the first point. Only for a zero in flat space, where a Krylov step can run
    # along a null direction.
    start_length: Array | None = None

    @property
    def is_long(self) -> Array:
        return self.distance > Precision(self.distance).short


class Record(NamedTuple):
    stage: Array
    last_length: Array
    linear_steps: Array
    slow_steps: SlowSteps  # A problem that is known to be convex leaves it as it was at the start.
    left: Array | None  # That of the estimate, for a zero.
    ignores_phase: Array | None = None  # For a complex point, once it has arrived.

    def with_stage(self, condition: Array, stage: Stage | Array) -> "Record":
        return self._replace(stage=jnp.where(condition, stage, self.stage).astype(jnp.int32))

    @property
    def has_arrived(self) -> Array:
        return (self.stage == Stage.ARRIVED) | (self.stage == Stage.NOISY)

    def converged_cause(self, is_regular: Array | bool) -> Array:
        """The cause with which a solution ends."""
        if self.ignores_phase is not None:
            is_regular &= ~self.ignores_phase
        cause = jnp.where(is_regular, Cause.CONVERGED, Cause.IRREGULAR)
        cause = jnp.where(self.linear_steps >= LINEAR_STEPS, Cause.DEGENERATE, cause)
        return cause.astype(jnp.int32)
