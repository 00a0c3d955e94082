"""Distances in a flat space, from one matrix product: |x − y|² = |x|² + |y|² − 2 x·y.

That formula cancels for close points, so their distances are measured again, directly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten
from jaxdnm._jax.cache import solves
from jaxdnm._jax.control import when
from jaxdnm.linalg.basic import epsilon, safe_sqrt
from jaxdnm.manifolds import HPD, SPD, Euclidean, Manifold, log_euclidean


def is_flat(manifold: Manifold) -> bool:
    if type(manifold) in (SPD, HPD):
        return vars(manifold)["metric"] == "log-euclidean"
    return type(manifold) is Euclidean


def distances(manifold: Manifold, xs: Array, ys: Array | None) -> Array:
    return solves.run(manifold, _distances, manifold, xs, ys)


def _distances(latest: Callable[[], Manifold], xs: Array, ys: Array | None) -> Array:
    dtype = jnp.result_type(xs, xs if ys is None else ys)

    def as_rows(points: Array) -> Array:
        points = points.astype(dtype)
        is_euclidean = isinstance(latest(), Euclidean)
        return jax.vmap(flatten)(points if is_euclidean else log_euclidean.logarithm(points))

    rows = as_rows(xs)
    if ys is not None:
        return safe_sqrt(_squares(rows, as_rows(ys), is_wanted=True))
    is_wanted = ~jnp.eye(len(rows), dtype=bool)
    squares = jnp.where(is_wanted, _squares(rows, rows, is_wanted), 0)
    return safe_sqrt(jnp.maximum(squares, squares.T))


def _squares(xs: Array, ys: Array, is_wanted: Any) -> Array:
    centre = lax.stop_gradient(jnp.mean(jnp.where(jnp.isfinite(xs), xs, 0), axis=0))
    u, v = xs - centre, ys - centre
    lengths = jnp.sum(u * u, axis=1)[:, None] + jnp.sum(v * v, axis=1)
    squares = lengths - 2 * u @ v.T
    # The others keep three quarters of their digits.
    is_close = is_wanted & (squares <= epsilon(squares) ** 0.25 * lengths)

    @jax.checkpoint
    def measured(row: tuple[Array, Array, Array]) -> Array:
        x, rough, is_close = row
        return when(jnp.any(is_close), lambda: jnp.sum((ys - x) ** 2, axis=1), rough)

    return when(jnp.any(is_close), lambda: lax.map(measured, (xs, squares, is_close)), squares)
