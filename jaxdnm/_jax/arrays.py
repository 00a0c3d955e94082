"""Conversions: from whatever holds numbers to floats, and from pytrees to flat vectors."""

import itertools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.control import is_traced

# Fetching so many from an accelerator takes less time than compiling anything for them.
FEW_NUMBERS = 1024


def as_float_array(name: str, value: Any) -> Any:
    """`value` as a real or complex array of at least single precision.

    Data on the host stays a NumPy array: `jit` takes it faster than `jnp.asarray` does, and
    it can still be checked inside an outer `jit`.
    """
    array = value if isinstance(value, Array) else _stack(name, value)
    inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    dtype = (array.dtype if array.dtype.itemsize > 2 else np.float32) if inexact else float
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with jax.ensure_compile_time_eval():
        return array.astype(dtype)


def on_host(name: str, value: Any) -> np.ndarray:
    """`np.asarray`, which would read masked entries as if they were data."""
    _refuse_masked(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not an array: its items differ in shape.") from error
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_at_hand(array: Any) -> bool:
    """Whether it is in one place, and not spread over devices."""
    return not isinstance(array, Array) or len(array.sharding.device_set) == 1


def is_readable(array: Any) -> bool:
    """Whether NumPy can read it without fetching more than a few numbers."""
    is_near = not isinstance(array, Array) or backend.takes_cpu_path() or array.size <= FEW_NUMBERS
    return is_near and is_at_hand(array)


def _refuse_masked(name: str, value: Any) -> None:
    if isinstance(value, list | tuple):
        for i, item in enumerate(value):
            if not isinstance(item, int | float):
                _refuse_masked(f"{name}[{i}]", item)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{first_index(name, value.mask)} is masked, but JAX has no masks and would read it "
            "as data. Drop the masked entries, or fill them and give them a weight of zero."
        )


def first_index(name: str, bad: Any) -> str:
    """`name`, subscripted with the first place where `bad` holds."""
    index = np.argwhere(np.asarray(bad))[0]
    return f"{name}[{', '.join(map(str, index))}]" if index.size else name


def is_numeric(dtype: np.dtype) -> bool:
    """NumPy itself does not know that narrow types such as bfloat16 are numbers."""
    return dtype.kind in "biufc" or (dtype.kind == "V" and jnp.issubdtype(dtype, jnp.number))


def _stack(name: str, value: Any) -> Any:
    if is_traced(value):
        _refuse_masked(name, value)
        return jnp.asarray(value)
    array = on_host(name, value)
    if is_numeric(array.dtype):
        return array
    # Data frames with mixed or nullable columns arrive as arrays of objects.
    if array.dtype.kind == "O" and array.ndim > 0:
        items = array.tolist()
        if np.asarray(items).dtype.kind != "O":
            return _stack(name, items)
    raise TypeError(
        f"{name} must hold only numbers, but it is a {type(value).__name__} of dtype {array.dtype}."
    )


def as_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    if isinstance(value, bool) or is_traced(value) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer that is not traced, not {value!r}.")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return operator.index(value)


def real_dtype(tree: Any) -> np.dtype:
    """The real type with the precision of the widest leaf."""
    return np.result_type(*(jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(tree)))


def log_sizes(x: Array, weights: Array | float = 1.0) -> tuple[Array, Array]:
    """For each column, the weighted sum of the logarithms of nonzero magnitudes, and the weight."""
    logs = jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))
    return jnp.sum(weights * logs, axis=0), jnp.sum(weights * (x != 0).astype(logs.dtype), axis=0)


def typical_sizes(logs: Array, weight: Array) -> Array:
    """From `log_sizes`, the geometric means, which outliers barely move."""
    return jnp.exp(logs / jnp.where(weight > 0, weight, 1))


def flatten(tree: Any) -> Array:
    """All the real and imaginary parts of a pytree, as one real vector."""
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([part.ravel() for part in parts])


def flat_size(tree: Any) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def unflatten(vector: Array, like: Any) -> Any:
    """The inverse of `flatten`, for a pytree shaped as `like`."""
    leaves, structure = jax.tree.flatten(like)
    rebuilt = []
    for leaf, piece in zip(leaves, split(vector, map(flat_size, leaves)), strict=True):
        if jnp.iscomplexobj(leaf):
            piece = piece[: leaf.size] + 1j * piece[leaf.size :]
        rebuilt.append(piece.reshape(leaf.shape))
    return jax.tree.unflatten(structure, rebuilt)


def split(vector: Array, sizes: Iterable[int]) -> list[Array]:
    """Consecutive pieces of the last axis."""
    edges = itertools.accumulate(sizes, initial=0)
    return [vector[..., start:stop] for start, stop in itertools.pairwise(edges)]
