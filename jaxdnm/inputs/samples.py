"""The samples that estimators of scatter are given."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import is_readable, log_sizes, typical_sizes
from jaxdnm._jax.cache import checks
from jaxdnm._jax.control import all_finite, is_traced
from jaxdnm._jax.meshes import outside_transformations
from jaxdnm.inputs.data import take_real, take_scalar
from jaxdnm.inputs.faults import not_finite, passes, take_array
from jaxdnm.linalg.basic import epsilon
from jaxdnm.manifolds.base import rounding_allowance
from jaxdnm.manifolds.positive_definite import definite_like, is_plainly_definite


def _usable_samples(x: Array, spare: int, centre: bool) -> Array:
    if centre:
        x = jnp.column_stack([x - jnp.median(x, axis=0), jnp.ones_like(x[:, 0])])
    used = jnp.any(x != 0, axis=1)
    # Scaling columns and then rows keeps an outlier from hiding the other samples.
    x = x / typical_sizes(*log_sizes(x))
    x = x / jnp.where(used, jnp.max(jnp.abs(x), axis=1), 1)[:, None]
    spans = definite_like(x).contains(jnp.matmul(x.T, x.conj(), precision="highest"))
    return spans & (centre | (jnp.sum(used) >= x.shape[1] + spare))


def _plainly_span(x: np.ndarray, spare: int, centre: bool) -> bool:
    """Most samples show it in their first few rows."""
    head = x[: 4 * (x.shape[1] + spare)]
    with np.errstate(all="ignore"):
        head = head - head[0] if centre else head
        moment = head.T @ head.conj()
    has_rows = centre or np.sum(head.any(axis=1)) >= x.shape[1] + spare
    margin = rounding_allowance(x)
    return bool(has_rows and np.isfinite(x).all() and is_plainly_definite(moment, margin))


def check_samples(x: Array, weights: Array, spare: int, centre: bool) -> Any:
    """The rows must span their space, and be at least `spare` more than the columns."""
    x = _weighted_rows(x, weights, centre)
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
            return (
                f"x has too few samples: {used} of its rows are not zero and have a weight, "
                f"and {needed}."
            )
        return not_finite("x", x) or (
            "x is rank deficient: its samples do not span all features, so no positive definite "
            "scatter exists. Drop constant or linearly dependent columns."
        )

    check = functools.partial(_usable_samples, spare=spare, centre=centre)
    plainly = functools.partial(_plainly_span, spare=spare, centre=centre)
    return passes(("samples", spare, centre), check, x, complaint, plainly)


def take_shrinkage(value: Any) -> tuple[Array | None, Any]:
    """None if it is known to be zero."""
    share = take_scalar("shrinkage", value)
    valid = (share >= 0) & (share <= 1)
    if is_traced(valid):
        return share, valid
    if not valid:
        raise ValueError(f"shrinkage must lie between 0 and 1, not {value}.")
    return None if share == 0 else share, np.True_


def check_shrunk_samples(x: Array, weights: Array, shrinkage: Array) -> Any:
    """The rows' rank must be over (1 − shrinkage) times their length, or no shape exists."""
    x = _weighted_rows(x, weights, centre=False)
    needed = x.shape[1] * (1 - shrinkage) * (1 + 4 * epsilon(shrinkage))
    if is_traced((x, needed)):
        # A rank that is less than the count of rows shows as a runaway.
        rows = jnp.sum(jnp.any(x != 0, axis=1))
        return jnp.all(jnp.isfinite(x)) & ((rows > needed) | (shrinkage == 1))
    passes("finite", all_finite, x, lambda: str(not_finite("x", x)), lambda x: np.isfinite(x).all())
    if shrinkage == 1:
        return np.True_
    if not is_readable(x):
        with outside_transformations():
            rank = int(checks.run("rank", _rank, None, x))
    elif len(x) > x.shape[1] and _plainly_span(np.asarray(x), 1, centre=False):
        return np.True_
    else:
        rank = _rank(None, np.asarray(x))
    if rank <= needed and rank < x.shape[1]:
        raise ValueError(
            f"x has too few samples for this shrinkage: they span {rank} of {x.shape[1]} "
            f"dimensions, so shrinkage must be over {1 - rank / x.shape[1]:.4g}."
        )
    return np.True_


def _rank(_: Any, x: Any) -> Any:
    xp = x.__array_namespace__()
    for axis in (1, 0):
        x = x / xp.maximum(xp.abs(x).max(axis, keepdims=True), np.finfo(x.dtype).tiny)
    return xp.linalg.matrix_rank(x)


def take_rows(value: Any, real: bool) -> Array:
    x = (take_real if real else take_array)("x", value)
    if x.ndim != 2 or x.shape[1] == 0:
        raise ValueError(f"x has shape {x.shape}, but must have shape (samples, features).")
    if len(x) == 0:
        raise ValueError(f"x is empty: it has shape {x.shape}.")
    return x


def _weighted_rows(x: Any, weights: Any, centre: bool) -> Any:
    """A finite row of no weight becomes one that adds no rank: zero, or a copy of another."""
    if isinstance(weights, np.ndarray) and weights.all():
        return x
    if not is_traced((x, weights)) and all(map(is_readable, (x, weights))):
        return _replace_rows(lambda: centre, np.asarray(x), np.asarray(weights))
    with contextlib.nullcontext() if is_traced((x, weights)) else outside_transformations():
        return checks.run(centre, _replace_rows, centre, x, weights)


def _replace_rows(centre: Callable[[], bool], x: Any, weights: Any) -> Any:
    xp = x.__array_namespace__()
    is_kept = (weights[:, None] > 0) | ~xp.isfinite(x)
    return xp.where(is_kept, x, x[weights.argmax()] if centre() else 0)
