"""The one place that takes in users' input.

A fault that can be seen raises an error that names the argument, the cause and the index.
A fault in traced values cannot be seen, so each `take_*` also returns whether all is well.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.arrays import as_float_array, real_dtype, typical_sizes
from jaxdnm.control import all_finite, is_traced
from jaxdnm.manifolds import HPD, SPD, Manifold, Power
from jaxdnm.manifolds.base import Slot
from jaxdnm.staging import settings_key

# In the loop a negative tolerance stands for none, so that giving one compiles nothing.
NO_TOLERANCE = -1.0


def verdict(check: Callable[..., Array], *values: Any, complaint: Callable[[], str]) -> Array:
    """`check(*values)`. If that can be seen to be false, raises `complaint()` instead."""
    if is_traced(values):
        return check(*jax.lax.stop_gradient(values))
    with jax.core.eval_context():
        good = check(*values)
        if not good:
            raise ValueError(complaint())
    return good


def first_index(name: str, bad: Any) -> str:
    """`name`, subscripted with the first place where `bad` holds."""
    index = np.argwhere(np.asarray(bad))[0]
    return f"{name}[{', '.join(map(str, index))}]" if index.size else name


def _not_finite(name: str, tree: Any) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        bad = ~np.isfinite(leaf)
        if bad.any():
            place = first_index(name + jax.tree_util.keystr(path), bad)
            return f"{name} is not finite: {place} is {np.asarray(leaf)[bad][0]}."
    return None


def take_manifold(manifold: Any) -> Manifold:
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a Manifold such as SPD(3), not {manifold!r}.")
    if not hasattr(manifold, "dim"):
        raise TypeError(f"manifold has no dim; {type(manifold).__name__} must define it.")
    return manifold


def take_point(name: str, manifold: Manifold, value: Any) -> tuple[Any, Array]:
    """`value` as arrays of one precision in the manifold's layout."""
    compiled = _checks(_Keyed(manifold))
    arrays = _arrange(name, manifold, compiled.slots, value)
    real = real_dtype(arrays)

    def cast(slot: Slot, array: Array) -> Array:
        is_complex = slot.field == "complex" or jnp.iscomplexobj(array)
        dtype = np.result_type(real, np.complex64) if is_complex else real
        return array if array.dtype == dtype else array.astype(dtype)

    with jax.ensure_compile_time_eval():
        point = jax.tree.map(cast, compiled.slots, arrays)
    return point, verdict(
        compiled.contains,
        point,
        complaint=lambda: _not_finite(name, point) or manifold._complaint(name, point),
    )


class _Keyed:
    """A manifold that hashes by its fields, whatever its own class does."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold, self.key = manifold, settings_key(manifold)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key


class _Checks:
    def __init__(self, keyed: _Keyed) -> None:
        manifold = keyed.manifold
        self.slots = manifold._slots()

        @jax.jit
        def contains(x: Any) -> Array:
            with jax.default_matmul_precision("highest"):
                return all_finite(x) & jnp.all(manifold.contains(x))

        self.contains = contains


_checks = functools.lru_cache(maxsize=256)(_Checks)


def _arrange(name: str, manifold: Manifold, slots: Any, value: Any) -> Any:
    if isinstance(slots, dict):
        if not isinstance(value, Mapping) or set(value) != set(slots):
            raise ValueError(
                f"{name} must be a dict with the keys {list(slots)}, for {manifold!r}."
            )
        return {k: _arrange(f"{name}[{k!r}]", manifold, slots[k], value[k]) for k in slots}
    if isinstance(slots, tuple | list):
        if not isinstance(value, tuple | list) or len(value) != len(slots):
            raise ValueError(f"{name} must be a tuple of {len(slots)} points, for {manifold!r}.")
        parts = [_arrange(f"{name}[{i}]", manifold, s, value[i]) for i, s in enumerate(slots)]
        return slots._make(parts) if hasattr(slots, "_make") else type(slots)(parts)
    array = as_float_array(name, value)
    if array.shape != slots.shape:
        batched = array.ndim > len(slots.shape) and array.shape[1:] == slots.shape
        raise ValueError(
            f"{name} has shape {array.shape}, but {manifold!r} needs shape {slots.shape}."
            + (" For many starts, use jax.vmap or batch_map." if batched else "")
        )
    if slots.field == "real" and jnp.iscomplexobj(array):
        raise TypeError(
            f"{name} is complex, but {manifold!r} is real. Hermitian matrices need HPD."
        )
    return array


def take_tolerance(tol: Any, dtype: np.dtype) -> tuple[Any, Any]:
    if tol is None:
        return np.asarray(NO_TOLERANCE, dtype), np.True_
    if is_traced(tol) and np.ndim(tol) == 0:
        return jax.lax.stop_gradient(tol).astype(dtype), (tol >= 0) & (tol < jnp.inf)
    if is_traced(tol) or np.ndim(tol) != 0 or np.asarray(tol).dtype.kind not in "iuf":
        raise TypeError(f"tol must be a real number or None, not {tol!r}.")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be finite and not negative, not {tol}.")
    return np.asarray(tol, dtype), np.True_


def take_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def take_args(args: Any) -> tuple[Any, ...]:
    """The values are never inspected; only things that JAX cannot trace are refused."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not a {type(args).__name__}. Write args=(data,).")

    def take(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, Array | int | float | complex):
            return leaf
        if hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            if array.dtype.kind in "biufc":
                return array
            return as_float_array(f"args{jax.tree_util.keystr(path)}", leaf)
        raise TypeError(
            f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but args may hold "
            "only arrays and numbers. Bind other values with functools.partial."
        )

    return jax.tree.map_with_path(take, args)


def take_batch(xs: Any) -> tuple[list[Any], Any, int]:
    """The leaves of `xs`, its structure, and the length of the axis that they share."""
    located, structure = jax.tree.flatten_with_path(xs)
    if not located:
        raise ValueError("xs holds no arrays.")
    leaves = [leaf if isinstance(leaf, Array) else np.asarray(leaf) for _, leaf in located]
    names = [f"xs{jax.tree_util.keystr(path)}" for path, _ in located]
    for name, leaf in zip(names, leaves, strict=True):
        if leaf.ndim == 0:
            raise ValueError(f"{name} has no leading axis to map over. Stack a list into an array.")
        if leaf.shape[0] != leaves[0].shape[0]:
            raise ValueError(
                f"{name} has length {leaf.shape[0]}, but {names[0]} has {leaves[0].shape[0]}: "
                "all arrays in xs must share their leading axis."
            )
    return leaves, structure, leaves[0].shape[0]


def check_output(output: Any, point: Any, is_field: bool) -> None:
    """Refuse a function that returns the wrong kind of thing; `output` holds its shapes."""
    shapes = jax.tree.map(lambda leaf: leaf.shape, output)
    if not is_field:
        if getattr(output, "shape", None) != ():
            raise ValueError(
                f"fun must return a real scalar, but it returned shape {shapes}. "
                "For a vector field, use find_zero."
            )
        if not jnp.issubdtype(output.dtype, jnp.floating):
            hint = " Take its real part." if jnp.iscomplexobj(output) else ""
            raise TypeError(f"fun must return a real scalar, not one of {output.dtype}.{hint}")
        return
    wanted = jax.tree.map(lambda leaf: leaf.shape, point)
    if shapes != wanted:
        raise ValueError(
            f"fun must return a tangent vector of the point's shape {wanted}, but it returned "
            f"shape {shapes}. For an objective, use minimize or find_stationary."
        )
    for leaf, like in zip(jax.tree.leaves(output), jax.tree.leaves(point), strict=True):
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
            raise TypeError("fun returned a complex vector at a real point. Pass a complex x0.")


def take_matrices(name: str, value: Any) -> tuple[Array, SPD | HPD, Array]:
    """A stack of positive definite matrices, and the manifold of one of them."""
    mats = as_float_array(name, value)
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
    mats, valid = take_point(name, Power(manifold, len(mats)), mats)
    return mats, manifold, valid


@jax.jit
def _usable_weights(weights: Array) -> Array:
    return jnp.all((weights >= 0) & (weights < jnp.inf)) & jnp.any(weights > 0)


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
        return _not_finite("weights", weights) or "weights are all zero; one must be positive."

    return weights, verdict(_usable_weights, weights, complaint=complaint)


def _take_real(name: str, value: Any) -> Array:
    array = as_float_array(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but it is complex.")
    return array


@jax.jit
def _is_positive(number: Array) -> Array:
    return (number > 0) & (number < jnp.inf)


def take_positive(name: str, value: Any) -> tuple[Array, Array]:
    number = _take_real(name, value)
    if number.shape != ():
        raise ValueError(f"{name} must be a scalar, but it has shape {number.shape}.")
    return number, verdict(
        _is_positive, number, complaint=lambda: f"{name} must be positive and finite, not {value}."
    )


@functools.partial(jax.jit, static_argnames=("spare", "centre"))
def _usable_samples(x: Array, spare: int, centre: bool) -> Array:
    if centre:
        x = jnp.column_stack([x - jnp.median(x, axis=0), jnp.ones_like(x[:, 0])])
    used = jnp.any(x != 0, axis=1)
    # Scaling columns and then rows keeps an outlier from hiding the other samples.
    x = x / typical_sizes(x)
    x = x / jnp.where(used, jnp.max(jnp.abs(x), axis=1), 1)[:, None]
    spans = SPD(x.shape[1]).contains(jnp.matmul(x.T, x, precision="highest"))
    return spans & (centre | (jnp.sum(used) >= x.shape[1] + spare))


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
        return _not_finite("x", x) or (
            "x is rank deficient: its samples do not span all features, so no positive definite "
            "scatter exists. Drop constant or linearly dependent columns."
        )

    check = functools.partial(_usable_samples, spare=spare, centre=centre)
    return x, verdict(check, x, complaint=complaint)
