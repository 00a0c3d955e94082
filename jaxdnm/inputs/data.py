"""The data that functions, batches and means are given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import as_float_array, first_index, is_numeric, on_host
from jaxdnm._jax.trees import LayoutError, match
from jaxdnm.inputs.faults import not_finite, passes, take_array
from jaxdnm.inputs.narrowing import note_narrowing
from jaxdnm.inputs.points import arrange_point, take_manifold, take_point
from jaxdnm.manifolds import HPD, SPD, Manifold, Power
from jaxdnm.manifolds.positive_definite import definite_like


def take_args(args: Any) -> tuple[Any, ...]:
    """The values are never inspected; only things that JAX cannot trace are refused."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not a {type(args).__name__}. Write args=(data,).")

    def take(path: Any, leaf: Any) -> Any:
        name = f"args{jax.tree_util.keystr(path)}"
        note_narrowing(name, leaf)
        if isinstance(leaf, Array | int | float | complex):
            return leaf
        if hasattr(leaf, "__array__"):
            array = on_host(name, leaf)
            return array if is_numeric(array.dtype) else as_float_array(name, leaf)
        raise TypeError(
            f"{name} is a {type(leaf).__name__}, but args may hold "
            "only arrays and numbers. Bind other values with functools.partial."
        )

    return jax.tree.map_with_path(take, args)


def take_batch(xs: Any) -> tuple[list[Any], Any, int]:
    """The leaves of `xs`, its structure, and the length of the axis that they share."""
    located, structure = jax.tree.flatten_with_path(xs)
    if not located:
        raise ValueError("xs holds no arrays.")
    names = [f"xs{jax.tree_util.keystr(path)}" for path, _ in located]
    leaves = []
    for name, (_, given) in zip(names, located, strict=True):
        note_narrowing(name, given)
        leaves.append(leaf := given if isinstance(given, Array) else on_host(name, given))
        if leaf.ndim == 0:
            raise ValueError(f"{name} has no leading axis to map over. Stack a list into an array.")
        if leaf.shape[0] != leaves[0].shape[0]:
            raise ValueError(
                f"{name} has length {leaf.shape[0]}, but {names[0]} has {leaves[0].shape[0]}: "
                "all arrays in xs must share their leading axis."
            )
    return leaves, structure, leaves[0].shape[0]


def take_matrices(
    name: str, value: Any, metric: Any = "affine-invariant"
) -> tuple[Array, SPD | HPD, Any]:
    """A stack of positive definite matrices, the manifold of one of them, and their validity."""
    mats, manifold = arrange_matrices(name, value, metric)
    placed = take_point(name, Power(manifold, len(mats)), mats)
    return placed.point, manifold, placed.valid


def arrange_matrices(name: str, value: Any, metric: Any) -> tuple[Array, SPD | HPD]:
    """As `take_matrices`, with their entries unread."""
    mats = take_array(name, value)
    if mats.size == 0:
        raise ValueError(f"{name} is empty: it has shape {mats.shape}.")
    if mats.ndim != 3 or mats.shape[1] != mats.shape[2]:
        hint = ""
        if mats.ndim == 3 and mats.shape[0] == mats.shape[1]:
            hint = f" If the last axis counts the matrices, pass np.moveaxis({name}, -1, 0)."
        elif mats.ndim > 3:
            hint = " For many sets, use jax.vmap or batch_map."
        raise ValueError(f"{name} has shape {mats.shape}, but must have shape (k, n, n).{hint}")
    return mats, definite_like(mats, metric)


def take_stack(name: str, manifold: Any, value: Any) -> tuple[Manifold, Any]:
    """Points stacked on a leading axis, with their entries unread; and the manifold of one."""
    manifold = take_manifold(manifold)._laid_out_as(value)
    try:
        place, piece = match(name, layout := manifold._slots(), value)[0]
    except LayoutError as error:
        raise ValueError(
            f"{error}, for {manifold!r}. Stack each array on a leading axis."
        ) from None
    shape, wanted = as_float_array(place, piece).shape, jax.tree.leaves(layout)[0].shape
    if shape[1:] != wanted or not shape:
        raise ValueError(
            f"{place} has shape {shape}, but k points of {manifold!r} need shape "
            f"({', '.join(map(str, ('k', *wanted)))})."
        )
    if shape[0] == 0:
        raise ValueError(f"{place} is empty: it has shape {shape}.")
    return manifold, arrange_point(name, Power(manifold, shape[0]), value)[1]


def usable_weights(weights: Array) -> Array:
    return ((weights >= 0) & (weights < np.inf)).all() & _is_positive(weights).any()


def take_weights(value: Any, count: int, item: str) -> tuple[Array | None, Any]:
    """One weight for each of `count` items, not yet normalised."""
    if value is None:
        return None, np.True_
    weights = take_real("weights", value)
    if weights.shape != (count,):
        raise ValueError(
            f"weights has shape {weights.shape}, but needs shape ({count},): one for each {item}."
        )

    def complaint() -> str:
        if np.any(weights < 0):
            return f"{first_index('weights', weights < 0)} is negative; no weight may be."
        return not_finite("weights", weights) or "weights are all zero; one must be positive."

    return weights, passes("weights", usable_weights, weights, complaint, usable_weights)


def take_real(name: str, value: Any) -> Array:
    array = take_array(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but it is complex.")
    return array


def _is_positive(number: Array) -> Array:
    """XLA flushes a smaller number to zero, so NumPy must refuse it too."""
    return (number >= np.finfo(number.dtype).tiny) & (number < np.inf)


def take_scalar(name: str, value: Any) -> Array:
    # Like a Python number, a NumPy scalar is a setting, and its rounding is worth no warning.
    number = take_real(name, value.item() if isinstance(value, np.float64) else value)
    if number.shape != ():
        raise ValueError(f"{name} must be a scalar, but it has shape {number.shape}.")
    return number


def take_positive(name: str, value: Any) -> tuple[Array, Array]:
    number = take_scalar(name, value)
    return number, passes(
        "positive",
        _is_positive,
        number,
        lambda: f"{name} must be positive and finite, not {value}.",
        _is_positive,
    )
