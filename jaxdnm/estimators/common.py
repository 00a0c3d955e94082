"""What the estimators share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.solution import Solution
from jaxdnm.solve import find_stationary, minimize


def spoil_unless(valid: Array, start: Any) -> Any:
    """A start of NaN is how bad traced data becomes `INVALID_INPUT`, for its instance alone."""
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), start)


def entry_point(options: dict[str, Any]) -> Callable[..., Solution]:
    """`minimize`, unless the solver can only seek zeros."""
    return minimize if getattr(options.get("solver"), "_minimizes", True) else find_stationary
