"""Losses, and the residuals and constraints that users' functions return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.inputs.data import take_positive
from jaxdnm.problem.losses import LOSSES


def take_function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not a {type(value).__name__}.")
    return value


def take_loss(loss: Any, scale: Any, dtype: np.dtype) -> tuple[str, Any, Any]:
    """The loss, its scale, and whether that can be used."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
    scale, valid = take_positive("loss_scale", scale)
    return loss, scale.astype(dtype), valid


def take_residuals(output: Any, dtype: np.dtype) -> Any:
    residuals = _take_numbers("fun", "residuals", output, dtype)
    if not any(leaf.size for leaf in jax.tree.leaves(residuals)):
        raise ValueError(
            f"fun returned no residuals: its result has shape {jax.tree.map(jnp.shape, output)}."
        )
    return residuals


def take_constraints(name: str, output: Any, dtype: np.dtype) -> Any:
    values = _take_numbers(name, "the constraints' values", output, dtype)
    if not jax.tree.leaves(values):
        raise ValueError(f"{name} must return the constraints' values, not {output!r}.")
    if name == "inequality" and any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
        raise TypeError("inequality returned complex values, which have no sign.")
    return values


def take_quantities(output: Any, dtype: np.dtype) -> Any:
    values = _take_numbers("of", "the quantities of interest", output, dtype)
    if not jax.tree.leaves(values):
        raise ValueError(f"of must return the quantities of interest, not {output!r}.")
    return values


def _take_numbers(name: str, what: str, output: Any, dtype: np.dtype) -> Any:
    """The leaves as arrays in the precision of the solve."""

    def take(leaf: Any) -> Array:
        is_array = isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex)
        if not is_array or not jnp.issubdtype(jnp.result_type(leaf), jnp.number):
            kind = f"one of {jnp.result_type(leaf)}" if is_array else f"a {type(leaf).__name__}"
            raise TypeError(f"{name} must return {what} as arrays of numbers, not {kind}.")
        wide = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
        return jnp.asarray(leaf, wide)

    return jax.tree.map(take, output)
