"""How a solve ended: the public status, and the cause behind it."""

import enum

import jax
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` gives the cause and a remedy."""

    CONVERGED = 0
    """The point returned passed the stopping test."""
    MAX_STEPS = 1
    """The steps ran out first, or the trials that they allow."""
    STALLED = 2
    """No step makes progress, yet the point fails the stopping test."""
    NONFINITE = 3
    """The function or its derivative gave NaN or infinity, and no way round was found."""
    INVALID_INPUT = 4
    """A traced start, bound, setting or data set is unusable, or `fun` is unfit for the solve."""
    INFEASIBLE = 5
    """The violation of the constraints is at a local minimum that is not zero."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(solution.status)` take the array that a solution holds."""
        return cls(value.item()) if isinstance(value, Array | np.ndarray) else None


class Cause(enum.IntEnum):
    """The reason behind a status. Its tens digit is that status. Pickles hold these numbers."""

    IN_INTERIOR = -3  # The interior-point method is running.
    NEEDS_FALLBACK = -2  # The solve is to go on in another program, which has more methods.
    RUNNING = -1
    CONVERGED = 0
    DEGENERATE = 1
    IRREGULAR = 2
    UNCERTIFIED = 3
    MAX_STEPS = 10
    MAX_ITERATIONS = 11
    DEFERRED = 12  # To the second pass of a kernel. No user sees it.
    NO_DESCENT = 20
    ROUNDING = 21
    SINGULAR = 22
    PLATEAU = 23
    RUNAWAY = 24
    ILL_CONDITIONED = 25
    UNSURE = 26
    CONSTRAINTS_UNMET = 27
    DOUBTFUL = 28
    UNBOUNDED = 29
    EDGE_OF_CONE = 120
    EDGE_OF_SIMPLEX = 121
    NONFINITE_START = 30
    NONFINITE_DERIVATIVE = 31
    NONFINITE_STEP = 32
    INVALID_INPUT = 40
    NOT_INVARIANT = 41
    NOT_SPARSE = 42
    TOO_MUCH_FILL = 43
    INFEASIBLE = 50


def is_differentiable(cause: Array) -> Array:
    """Whether to try: the derivative's own solve may yet find the solution singular."""
    return (status_of(cause) == Status.CONVERGED) & (cause != Cause.DEGENERATE)


def status_of(cause: Array) -> Array:
    return jax.lax.div(cause % np.int32(100), np.int32(10))
