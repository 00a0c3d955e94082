"""Runs a batch of small solves as one kernel, in two passes.

The lanes of a vector, like the threads of a warp, all wait for the slowest. So in the first pass an
instance gives up once it has had a fair number of trials and most of its neighbours are done. The
second pass gathers those instances, and solves them again from the start.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.late import Batch
from jaxdnm._kernel import Mapped, SizeLimits
from jaxdnm.solution import Solution
from jaxdnm.status import Cause

# The trials that an instance has before it may give up. Most solves end sooner.
PATIENCE, ENDLESS = np.int32(16), np.int32(np.iinfo(np.int32).max)
# A smaller batch has too few vectors for a second pass to fill.
FEWEST_FOR_TWO_PASSES = 64


def solve_in_kernel(
    solve: Callable[[list[Array]], Solution],
    causes_in: Callable[[list[Array]], Array],
    batch: Batch,
    operands: list[Array],
    limits: SizeLimits,
) -> list[Array]:
    """The leaves of the solutions, or `Unsupported`. The first operand is the patience."""
    mapped = Mapped(lambda row: jax.tree.leaves(solve(row)), batch, operands, limits)
    size, rest = math.prod(batch.sizes), operands[1:]
    if size < FEWEST_FOR_TWO_PASSES:
        return mapped(operands)
    first = mapped([jnp.full_like(operands[0], PATIENCE), *rest])
    is_left = causes_in(first) == Cause.DEFERRED

    def second_pass() -> list[Array]:
        (rows,) = jnp.nonzero(is_left.ravel(), size=size)
        second = mapped(operands, rows.astype(np.int32), jnp.sum(is_left))
        return [
            jnp.where(jnp.expand_dims(is_left, range(is_left.ndim, old.ndim)), new, old)
            for new, old in zip(second, first, strict=True)
        ]

    return lax.cond(jnp.any(is_left), second_pass, lambda: first)
