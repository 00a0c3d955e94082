"""Fixed arrays with no structure, so that no problem's symmetry can hide from them.

A probe sees nothing of what is orthogonal to it, so it must not be anyone's data. Nor may two
probes be one, since what the first has missed the second would miss too.
"""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Users' seeds are short numbers. These 128 bits were drawn once, from the operating system.
ENTROPY = 0x8CB559FAE33AEF4CF60D5DCAF9B4F195


@enum.unique
class Probe(enum.IntEnum):
    """What a probe is for. Each number names a stream, so a change of it changes results."""

    ESTIMATE = 0  # The right-hand side that shows where a derivative is weakest.
    REGULARITY = 1  # The same, for the derivative of a solution.
    FLAT_MIXTURE = 2
    SENSITIVITY = 3
    CURVATURE = 4
    RESIDUAL_EFFECTS = 5
    SCALING = 6
    PRECONDITIONER = 7
    POSITION = 8
    RAY = 9
    ROUNDING = 10
    CANCELLATION = 11
    CONSTRAINT_SIZES = 12
    HALF_TURN = 13
    INVARIANCE = 14
    TAYLOR_CHECK = 15
    KKT_SIZES = 16
    PATTERN = 17
    PATTERN_CHECK = 18
    ROW_MARKS = 19
    HIDDEN_CURVATURE = 20


def stream(purpose: Probe) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(ENTROPY, spawn_key=(purpose,)))


def generic_array(purpose: Probe, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard normal numbers, the same at every call."""
    array = jnp.asarray(stream(purpose).standard_normal(shape), dtype)
    # XLA would spend seconds folding the arithmetic on a large constant.
    return lax.optimization_barrier(array)
