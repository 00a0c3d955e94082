"""Manifolds, points on them, and what a function returns there."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import is_readable, real_dtype
from jaxdnm._jax.cache import checks
from jaxdnm._jax.control import all_finite, is_traced, own_settings
from jaxdnm._jax.meshes import explicit_mesh, outside_transformations
from jaxdnm._jax.traced import fingerprint
from jaxdnm._jax.trees import LayoutError, match
from jaxdnm.inputs.faults import not_finite, passes, take_array
from jaxdnm.manifolds import Manifold, Power, Product
from jaxdnm.manifolds.base import Slot, is_built_in, nearest_on
from jaxdnm.manifolds.semidefinite import has_closed_cone

# What a user's manifold may lack, and how many arguments each takes.
OPTIONAL_METHODS = {"retract": 2, "exp": 2, "log": 2, "squared_dist": 2, "transport": 3}


class Placed(NamedTuple):
    """A point on its manifold."""

    manifold: Manifold
    key: Hashable  # Equal for manifolds that act alike.
    point: Any
    valid: Any


def take_manifold(manifold: Any) -> Manifold:
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a Manifold such as SPD(3), not {manifold!r}.")
    if not hasattr(manifold, "dim"):
        raise TypeError(f"manifold has no dim; {type(manifold).__name__} must define it.")
    return manifold


def refuse_closed_cones(user: str, manifold: Any) -> None:
    if has_closed_cone(take_manifold(manifold)):
        raise ValueError(
            f"{user} cannot use {manifold!r}, because a semidefinite cone has an edge. Only "
            "minimize and least_squares solve there, with DampedNewton and no preconditioner. "
            "Otherwise use SPD or HPD, or LowRankPSD for one rank."
        )


@own_settings
def arrange_point(name: str, manifold: Any, value: Any) -> tuple[Manifold, Any]:
    """`value` as arrays of one precision in the manifold's layout, with their entries unread."""
    manifold = take_manifold(manifold)._laid_out_as(value)
    slots, structure = jax.tree.flatten(layout := manifold._slots())
    try:
        pieces = match(name, layout, value)
    except LayoutError as error:
        raise ValueError(f"{error}, for {manifold!r}.{manifold._layout_hint}") from None
    arrays = [_fill(slot, *piece, manifold) for slot, piece in zip(slots, pieces, strict=True)]
    real = real_dtype(arrays)

    def cast(slot: Slot, array: Array) -> Array:
        dtype = _dtype(real, slot.field == "complex" or jnp.iscomplexobj(array))
        return array if array.dtype == dtype else array.astype(dtype)

    with jax.ensure_compile_time_eval():
        return manifold, jax.tree.unflatten(structure, list(map(cast, slots, arrays)))


@own_settings
def take_point(name: str, manifold: Any, value: Any) -> Placed:
    """`value` as a point. If it was rounded off the manifold, the nearest point takes its place."""
    manifold, point = arrange_point(name, manifold, value)
    key = manifold_key(manifold, real_dtype(point))

    def plainly(x: Any) -> bool:
        return is_built_in(type(manifold)) and manifold._plainly_contains(x)

    def complaint() -> str:
        on_host = jax.device_get(point)
        return not_finite(name, on_host) or manifold._complaint(name, on_host)

    if is_traced(point):
        point = _nearest_by_jax(key, manifold, point)
    elif all(map(is_readable, jax.tree.leaves(point))):
        if plainly(jax.tree.map(np.asarray, point)):
            return Placed(manifold, key, point, np.True_)
        point = _nearest_by_numpy(manifold, point)
    else:
        with outside_transformations():
            if checks.run(key, _is_exact, manifold, point):
                return Placed(manifold, key, point, np.True_)
            point = _nearest_by_jax(key, manifold, point)
    contains = functools.partial(_contains, manifold)
    return Placed(manifold, key, point, passes(key, contains, point, complaint, plainly))


def _contains(manifold: Manifold, x: Any) -> Array:
    return all_finite(x) & jnp.all(manifold.contains(x))


def _is_exact(latest: Callable[[], Manifold], x: Any) -> Array:
    """Whether `x` is on the manifold, and is its own nearest point."""
    same = jax.tree.map(jnp.array_equal, _nearest(latest, x), x)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same), _contains(latest(), x))


def _nearest(latest: Callable[[], Manifold], x: Any) -> Any:
    return nearest_on(latest(), x)


def _nearest_by_jax(key: Hashable, manifold: Manifold, x: Any) -> Any:
    # An explicit mesh is part of the type of the data, which must stay spread over its devices.
    if (mesh := explicit_mesh(x)) is None:
        return checks.run(key, _nearest, manifold, x)
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, x)
    correct = functools.partial(nearest_on, manifold)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(correct, axes=mesh.explicit_axes, out_sharding=specs)(x)


def _nearest_by_numpy(manifold: Manifold, x: Any) -> Any:
    """An array that needs no change is returned itself, and the others stay on their devices."""

    def keep_place(new: np.ndarray, read: np.ndarray, given: Any) -> Any:
        if new is read:
            return given
        with outside_transformations():
            return jax.device_put(new, given.sharding) if getattr(given, "committed", 0) else new

    on_host = jax.tree.map(np.asarray, x)
    with np.errstate(all="ignore"):
        return jax.tree.map(keep_place, nearest_on(manifold, on_host), on_host, x)


def _dtype(real: np.dtype, is_complex: bool) -> np.dtype:
    return np.result_type(real, np.complex64) if is_complex else real


def _fill(slot: Slot, name: str, value: Any, manifold: Manifold) -> Any:
    array = take_array(name, value)
    if array.shape != slot.shape:
        batched = array.ndim > len(slot.shape) and array.shape[1:] == slot.shape
        raise ValueError(
            f"{name} has shape {array.shape}, but {manifold!r} needs shape {slot.shape}."
            + (" For many starts, use jax.vmap or batch_map." if batched else "")
        )
    if slot.field == "real" and jnp.iscomplexobj(array):
        raise TypeError(
            f"{name} is complex, but {manifold!r} is real. The complex manifolds are HPD, "
            "ComplexPSD, Unitary, ComplexSphere, ComplexStiefel, ComplexGrassmann, ComplexCircle "
            "and Euclidean."
        )
    return array


def manifold_key(manifold: Manifold, real: np.dtype) -> Hashable:
    """A user's methods may read anything, so they are traced as a user's function is."""
    if type(manifold) is Product:
        return manifold._structure, *(manifold_key(factor, real) for factor in manifold._factors)
    if type(manifold) is Power:
        return manifold.k, manifold_key(manifold.manifold, real)
    if is_built_in(type(manifold)):
        return manifold

    def methods(x: Any) -> list[Any]:
        results = [manifold.contains(x), manifold.project(x, x), manifold.inner(x, x, x)]
        for name, count in OPTIONAL_METHODS.items():
            try:
                results.append(getattr(manifold, name)(*[x] * count))
            except Exception:  # A solver that needs the method will meet the same error.
                results.append(None)
        return results

    like = jax.tree.map(
        lambda slot: jax.ShapeDtypeStruct(slot.shape, _dtype(real, slot.field == "complex")),
        manifold._slots(),
    )
    return type(manifold), int(manifold.dim), fingerprint(methods, like)


def split_aux(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True, fun must return a pair (result, aux), but it returned "
            f"{type(output).__name__} of shape {jax.tree.map(jnp.shape, output)}."
        )
    return output[0], output[1]


def take_field(output: Any, point: Any, name: str = "fun") -> Any:
    """What a field returned, laid out as the point."""
    wanted, structure = jax.tree.flatten(point)
    try:
        leaves = [leaf for _, leaf in match("", point, output)]
    except LayoutError:
        leaves = []
    if list(map(_shape, leaves)) != [like.shape for like in wanted]:
        hint = f" For an objective, use minimize or find_stationary.{_hint_of_aux(output)}"
        raise ValueError(
            f"{name} must return a tangent vector of the point's shape "
            f"{jax.tree.map(_shape, point)}, but it returned shape "
            f"{jax.tree.map(_shape, output)}.{hint if name == 'fun' else ''}"
        )
    for leaf, like in zip(leaves, wanted, strict=True):
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
            raise TypeError(f"{name} returned a complex vector at a real point. Pass a complex x0.")
    return jax.tree.unflatten(structure, leaves)


def take_value(output: Any) -> Any:
    """What an objective returned."""
    if _shape(output) != ():
        raise ValueError(
            f"fun must return a real scalar, but it returned shape {jax.tree.map(_shape, output)}. "
            "For a vector field, use find_zero; for residuals, least_squares."
            f"{_hint_of_aux(output)}"
        )
    if type(output) is int:
        return float(output)
    if not jnp.issubdtype(dtype := jnp.result_type(output), jnp.floating):
        hint = " Take its real part." if jnp.iscomplexobj(output) else ""
        raise TypeError(f"fun must return a real scalar, not one of {dtype}.{hint}")
    return output


def _shape(leaf: Any) -> tuple[int, ...] | None:
    return () if isinstance(leaf, int | float | complex) else getattr(leaf, "shape", None)


def _hint_of_aux(output: Any) -> str:
    is_pair = isinstance(output, tuple) and len(output) == 2
    return " For a pair (result, aux), pass has_aux=True." if is_pair else ""
