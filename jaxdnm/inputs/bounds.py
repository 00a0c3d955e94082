"""Bounds, as two pytrees like the point."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdnm._jax.arrays import as_float_array, first_index, real_dtype
from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm._jax.trees import LayoutError, children, counterparts
from jaxdnm.manifolds import Manifold
from jaxdnm.manifolds.base import Slot


@own_settings
def take_bounds(bounds: Any, manifold: Manifold, point: Any) -> tuple[tuple[Any, Any], Any]:
    """The lower and the upper bounds, and whether they can be used."""
    layout, dtype = manifold._slots(), real_dtype(point)
    _refuse_pairs_for_each_unknown(bounds, layout)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    slots, structure = jax.tree.flatten(layout)
    sides = []
    for index, (given, unbounded) in enumerate(zip(bounds, (-np.inf, np.inf), strict=True)):
        try:
            pieces = _spread(f"bounds[{index}]", layout, given)
        except LayoutError as error:
            raise ValueError(f"{error}, or a number, for {manifold!r}.") from None
        rows = zip(pieces, slots, jax.tree.leaves(point), strict=True)
        sides.append([_take_side(*piece, slot, x, unbounded, dtype) for piece, slot, x in rows])

    valid: Any = np.True_
    names = [f"x0{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(point)]
    for name, slot, lower, upper in zip(names, slots, *sides, strict=True):
        is_open = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if is_traced(is_open):
            valid &= jnp.all(is_open)
        elif not is_open.all():
            bad, lower, upper = (np.broadcast_to(a, slot.shape) for a in (~is_open, lower, upper))
            fault = "are crossed" if lower[bad][0] > upper[bad][0] else "leave it no finite value"
            raise ValueError(
                f"The bounds of {first_index(name, bad)} {fault}: the lower is {lower[bad][0]}, "
                f"and the upper {upper[bad][0]}."
            )
    return (jax.tree.unflatten(structure, sides[0]), jax.tree.unflatten(structure, sides[1])), valid


def _refuse_pairs_for_each_unknown(bounds: Any, layout: Any) -> None:
    """SciPy's `minimize` takes a (low, high) for each unknown, and two of those look like ours."""
    slots = list(layout) if isinstance(layout, tuple | list) else None
    if slots is not None and all(isinstance(slot, Slot) and not slot.shape for slot in slots):
        count = len(slots)
    elif isinstance(layout, Slot) and len(layout.shape) == 1:
        count = layout.shape[0]
    else:
        return
    if not (_is_sequence(bounds, count) and all(_is_sequence(pair, 2) for pair in bounds)):
        return
    if any(np.ndim(limit) for limit in jax.tree.leaves(bounds)):
        return
    if count != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), but this looks like SciPy's (low, high) for "
            "each unknown. Write bounds=(lows, highs), with a list or an array for each side."
        )
    if _suits_scipy(bounds):
        (a, b), (c, d) = bounds
        ours, scipys = _reading(a, c, b, d), _reading(a, b, c, d)
        raise TypeError(
            f"bounds={bounds!r} can be read in two ways.\nAs (lower, upper), it means {ours}\n"
            f"As SciPy's (low, high) for each unknown, it means {scipys}"
        )


def _is_sequence(value: Any, length: int) -> bool:
    return isinstance(value, tuple | list) and len(value) == length


def _suits_scipy(bounds: Any) -> bool:
    """Whether two pairs make sense as (low, high) for each unknown, with another meaning."""
    (a, b), (c, d) = bounds
    if not is_traced((b, c)) and b is not None and b == c:
        return False  # Both readings are the same.
    widths = [
        1 if low is None or high is None or is_traced((low, high)) else high - low
        for low, high in ((a, b), (c, d))
    ]
    # In SciPy's tuples, equal limits hold an unknown fixed. In a list they are one side's limits.
    are_tuples = all(isinstance(pair, tuple) for pair in bounds)
    return min(widths) > 0 or (are_tuples and min(widths) == 0 and max(widths) > 0)


def _reading(low: Any, high: Any, next_low: Any, next_high: Any) -> str:
    lows = ["-np.inf" if limit is None else str(limit) for limit in (low, next_low)]
    highs = ["np.inf" if limit is None else str(limit) for limit in (high, next_high)]
    ranges = " and ".join(f"{lows[i]} <= x[{i}] <= {highs[i]}" for i in range(2))
    sides = ", ".join(f"np.array([{', '.join(side)}])" for side in (lows, highs))
    return f"{ranges}. For that, write bounds=({sides})."


def _spread(name: str, layout: Any, value: Any) -> list[tuple[str, Any]]:
    """For each leaf of `layout`, its bound and that bound's name. One may serve a whole branch."""
    # One vector may hold the bounds of a list of numbers.
    if isinstance(layout, tuple | list) and getattr(value, "shape", None) == (len(layout),):
        is_scalar = [isinstance(slot, Slot) and not slot.shape for slot in layout]
        value = list(value) if all(is_scalar) else value
    is_one = value is None or (not isinstance(value, Mapping) and jax.tree_util.all_leaves([value]))
    if isinstance(layout, Slot) or is_one:
        return [(name, value)] * len(jax.tree.leaves(layout))
    pairs = zip(children(layout)[0], counterparts(name, layout, value), strict=True)
    return [
        found
        for (path, item), part in pairs
        for found in _spread(name + jax.tree_util.keystr(path), item, part)
    ]


def _take_side(
    name: str, value: Any, slot: Slot, entries: Any, unbounded: float, dtype: np.dtype
) -> Any:
    if isinstance(value, list | tuple):
        value = jax.tree.map(lambda a: unbounded if a is None else a, value, is_leaf=_is_none)
    bound = as_float_array(name, unbounded if value is None else value)
    if jnp.iscomplexobj(bound):
        raise TypeError(f"{name} must be real, but it is complex.")
    bound = (bound if is_traced(bound) else np.asarray(bound)).astype(dtype)
    if is_traced(bound) or np.any(bound != unbounded):
        if slot.field != "either":
            raise ValueError(
                f"{name} is given for a curved factor or a cone, but only Euclidean entries have "
                "bounds. Give None for that factor, and state its limits with `inequality`."
            )
        if jnp.iscomplexobj(entries):
            raise TypeError(f"{name} falls on complex entries, which have no order.")
    sizes = zip(bound.shape[::-1], slot.shape[::-1], strict=False)
    if bound.ndim > len(slot.shape) or any(own not in (1, full) for own, full in sizes):
        raise ValueError(f"{name} has shape {bound.shape}, but the point has shape {slot.shape}.")
    return bound


def _is_none(value: Any) -> bool:
    return value is None
