"""Making a `Solution` inside a program, and reading its cause outside."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.manifolds.coordinates import Point
from jaxdnm.solution import Solution
from jaxdnm.status import Status, status_of


def solution_of(
    cause: Array, point: Point, size: Array, value: Any, steps: Any, evaluations: Any, products: Any
) -> Solution:
    """A result with no history. `size` is the residual's norm."""
    cause = jnp.asarray(cause, jnp.int32)
    status = status_of(cause)
    return Solution(
        point=point,
        status=status,
        success=status == Status.CONVERGED,
        residual_norm=size,
        value=value,
        steps=jnp.asarray(steps, jnp.int32),
        evaluations=jnp.asarray(evaluations, jnp.int32),
        products=jnp.asarray(products, jnp.int32),
        history=None,
        _cause=cause,
    )


def read_cause(found: Solution) -> int:
    """That of one solve, once it has run. `int` alone would hang if its memory was refused."""
    try:
        return int(jax.block_until_ready(found._cause))
    except jax.errors.JaxRuntimeError as error:
        if found.history is not None and "memory" in str(error).lower():
            error.add_note(
                "The history holds max_steps + 1 entries, however few steps are taken. Lower "
                'max_steps, or leave out history="points".'
            )
        raise
