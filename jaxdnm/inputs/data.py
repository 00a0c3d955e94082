"""The data that functions, batches and estimators are given."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.arrays import as_float_array, first_index, is_numeric, log_sizes, on_host, typical_sizes
from jaxdnm.inputs.faults import not_finite, passes, take_array
from jaxdnm.inputs.narrowing import note_narrowing
from jaxdnm.inputs.points import take_point
from jaxdnm.manifolds import HPD, SPD, Power
from jaxdnm.manifolds.base import rounding_allowance
from jaxdnm.manifolds.positive_definite import is_plainly_definite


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


def take_matrices(name: str, value: Any) -> tuple[Array, SPD | HPD, Any]:
    """A stack of positive definite matrices, and the manifold of one of them."""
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
    manifold = (HPD if jnp.iscomplexobj(mats) else SPD)(mats.shape[1])
    placed = take_point(name, Power(manifold, len(mats)), mats)
    return placed.point, manifold, placed.valid


def _usable_weights(weights: Array) -> Array:
    return ((weights >= 0) & (weights < np.inf)).all() & _is_positive(weights).any()


def take_weights(value: Any, count: int) -> tuple[Array | None, Any]:
    """One weight for each of `count` matrices, not yet normalised."""
    if value is None:
        return None, np.True_
    weights = _take_real("weights", value)
    if weights.shape != (count,):
        raise ValueError(
            f"weights has shape {weights.shape}, but needs shape ({count},): one for each matrix."
        )

    def complaint() -> str:
        if np.any(weights < 0):
            return f"{first_index('weights', weights < 0)} is negative; no weight may be."
        return not_finite("weights", weights) or "weights are all zero; one must be positive."

    return weights, passes("weights", _usable_weights, weights, complaint, _usable_weights)


def _take_real(name: str, value: Any) -> Array:
    array = take_array(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but it is complex.")
    return array


def _is_positive(number: Array) -> Array:
    """XLA flushes a smaller number to zero, so NumPy must refuse it too."""
    return (number >= np.finfo(number.dtype).tiny) & (number < np.inf)


def take_positive(name: str, value: Any) -> tuple[Array, Array]:
    # Like a Python number, a NumPy scalar is a setting, and its rounding is worth no warning.
    number = _take_real(name, value.item() if isinstance(value, np.float64) else value)
    if number.shape != ():
        raise ValueError(f"{name} must be a scalar, but it has shape {number.shape}.")
    return number, passes(
        "positive",
        _is_positive,
        number,
        lambda: f"{name} must be positive and finite, not {value}.",
        _is_positive,
    )


def _usable_samples(x: Array, spare: int, centre: bool) -> Array:
    if centre:
        x = jnp.column_stack([x - jnp.median(x, axis=0), jnp.ones_like(x[:, 0])])
    used = jnp.any(x != 0, axis=1)
    # Scaling columns and then rows keeps an outlier from hiding the other samples.
    x = x / typical_sizes(*log_sizes(x))
    x = x / jnp.where(used, jnp.max(jnp.abs(x), axis=1), 1)[:, None]
    spans = SPD(x.shape[1]).contains(jnp.matmul(x.T, x, precision="highest"))
    return spans & (centre | (jnp.sum(used) >= x.shape[1] + spare))


def _plainly_span(x: np.ndarray, spare: int, centre: bool) -> bool:
    """Most samples show it in their first few rows."""
    head = x[: 4 * (x.shape[1] + spare)]
    with np.errstate(all="ignore"):
        head = head - head[0] if centre else head
        moment = head.T @ head
    has_rows = centre or np.sum(head.any(axis=1)) >= x.shape[1] + spare
    margin = rounding_allowance(x)
    return bool(has_rows and np.isfinite(x).all() and is_plainly_definite(moment, margin))


def take_samples(value: Any, spare: int, centre: bool) -> tuple[Array, Array]:
    """Rows that span their space, at least `spare` more of them than columns."""
    x = _take_real("x", value)
    if x.ndim != 2 or x.shape[1] == 0:
        raise ValueError(f"x has shape {x.shape}, but must have shape (samples, features).")
    rows, columns = x.shape
    needed = f"{columns} features need at least {columns + spare}"
    if rows < columns + spare:
        raise ValueError(
            f"x has too few samples: it has {rows} rows, and {needed}. If the samples are its "
            "columns, transpose it."
        )

    def complaint() -> str:
        used = int(np.sum(np.any(np.asarray(x) != 0, axis=1)))
        if used < columns + spare and not centre:
            return f"x has too few samples: {used} of its rows are not zero, and {needed}."
        return not_finite("x", x) or (
            "x is rank deficient: its samples do not span all features, so no positive definite "
            "scatter exists. Drop constant or linearly dependent columns."
        )

    check = functools.partial(_usable_samples, spare=spare, centre=centre)
    plainly = functools.partial(_plainly_span, spare=spare, centre=centre)
    return x, passes(("samples", spare, centre), check, x, complaint, plainly)
