"""Factorisations of small matrices, with LAPACK's conventions.

A loop over columns is a scan that the compiler unrolls. Its masks are then constants, so the
entries that they leave out cost nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._kernel import jacobi
from jaxdnm._kernel.graph import Unsupported
from jaxdnm._kernel.interpreter import in_jax

# The code grows as the cube of the number of columns.
MOST_COLUMNS = 16


def factorisation(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a function of one matrix for stacks of them."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def stacked(a: Array, *others: Array, **params: Any) -> Any:
            if not 0 < min(a.shape[-2:]) <= MOST_COLUMNS:
                raise Unsupported(f"it uses `{name}` on a matrix of shape {a.shape[-2:]}")
            mapped = functools.partial(function, **params)
            for _ in a.shape[:-2]:
                mapped = jax.vmap(mapped)
            return mapped(a, *others)

        in_jax(name)(stacked)
        return function

    return register


def _for_columns(count: int, advance: Callable[[Any, Any], Any], start: Any) -> Any:
    return lax.scan(advance, start, np.arange(count, dtype=np.int32), unroll=True)


def _take(a: Array, j: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(a, j, axis, keepdims=False, allow_negative_indices=False)


def _order(n: int) -> Array:
    return lax.iota(np.int32, n)


@factorisation("cholesky")
def _cholesky(a: Array) -> Array:
    """It is all NaN unless the matrix is positive definite."""
    order = _order(len(a))

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        root = jnp.sqrt(_take(_take(rest, j), j).real)
        column = _take(rest, j, 1) * (1 / root)
        rest -= column[:, None] * column.conj()
        return rest, (jnp.where(order > j, column, jnp.where(order == j, root, 0)), root)

    columns, roots = _for_columns(len(a), eliminate, a)[1]
    return jnp.where(jnp.all(roots > 0), columns.T, jnp.nan)


@factorisation("triangular_solve")
def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Every case is turned into forward substitution from the left."""
    a, b = a.conj() if conjugate_a else a, b if left_side else b.T
    if transpose_a == left_side:
        a, lower = a.T, not lower
    a, b = (a, b) if lower else (a[::-1, ::-1], b[::-1])

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _take(a, j, 1)
        row = _take(rest, j) if unit_diagonal else _take(rest, j) / _take(column, j)
        return rest - column[:, None] * row, row

    x = _for_columns(len(a), substitute, b)[1][:: 1 if lower else -1]
    return x if left_side else x.T


@factorisation("lu")
def _lu(a: Array) -> tuple[Array, Array, Array]:
    rows, columns = _order(len(a)), _order(a.shape[1])

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        column = _take(state[0], j, 1)
        pivot = jnp.argmax(jnp.where(rows >= j, abs(column.real) + abs(column.imag), -1))

        def swapped(x: Array) -> Array:
            at_j, at_pivot = (jnp.expand_dims(rows == k, range(1, x.ndim)) for k in (j, pivot))
            chosen = jnp.sum(jnp.where(at_pivot, x, 0), axis=0, dtype=x.dtype)
            return jnp.where(at_j, chosen, jnp.where(at_pivot, _take(x, j), x))

        a, permutation = map(swapped, state)
        row = _take(a, j)
        ratios = (_take(a, j, 1) / jnp.where(_take(row, j) == 0, 1, _take(row, j)))[:, None]
        below = jnp.where(columns > j, a - ratios * row, jnp.where(columns == j, ratios, a))
        return (jnp.where(rows[:, None] > j, below, a), permutation), pivot.astype(np.int32)

    (factors, permutation), pivots = _for_columns(min(a.shape), eliminate, (a, rows))
    return factors, pivots, permutation


@factorisation("geqrf")
def _reflectors(a: Array) -> tuple[Array, Array]:
    """Householder's method: R, with the vector of each reflection below it; and their scales."""
    rows, columns = _order(len(a)), _order(a.shape[1])

    def reflect(a: Array, j: Array) -> tuple[Array, Array]:
        column = _take(a, j, 1)
        head, tail = _take(column, j), jnp.where(rows > j, column, 0)
        largest = jnp.maximum(jnp.max(abs(tail)), abs(head))
        length = largest * jnp.sqrt(jnp.sum(abs(tail / largest) ** 2) + abs(head / largest) ** 2)
        is_done = jnp.all(tail == 0) & (head.imag == 0)
        top = jnp.where(is_done, head.real, jnp.where(jnp.signbit(head.real), length, -length))
        scale = jnp.where(is_done, 0, (top - head) / top)
        vector = jnp.where(rows > j, tail / jnp.where(is_done, 1, head - top), rows == j)
        reflected = a - scale.conj() * vector[:, None] * (vector.conj() @ a)
        own = jnp.where(rows > j, vector, top)[:, None]
        new = jnp.where(columns > j, reflected, jnp.where(columns == j, own, a))
        return jnp.where(rows[:, None] >= j, new, a), scale

    return _for_columns(min(a.shape), reflect, a)


@factorisation("householder_product")
def _reflected_identity(a: Array, scales: Array) -> Array:
    rows, count = _order(len(a)), len(scales)

    def reflect(basis: Array, k: Array) -> tuple[Array, None]:
        j = count - 1 - k
        vector = jnp.where(rows > j, _take(a, j, 1), rows == j)
        return basis - _take(scales, j) * vector[:, None] * (vector.conj() @ basis), None

    return _for_columns(count, reflect, jnp.eye(len(a), a.shape[1], dtype=a.dtype))[0]


@factorisation("qr")
def _qr(a: Array, *, pivoting: bool, full_matrices: bool) -> tuple[Array, Array]:
    if pivoting:
        raise Unsupported("it uses `qr` with pivoting")
    (factors, scales), width = _reflectors(a), len(a) if full_matrices else min(a.shape)
    padded = jnp.pad(factors, ((0, 0), (0, max(0, width - a.shape[1]))))[:, :width]
    return _reflected_identity(padded, scales), jnp.triu(factors[:width])


def _scale_of(a: Array) -> Array:
    """NaN unless the matrix is finite, which then makes every result NaN."""
    largest = jnp.max(abs(a))
    return jnp.where(largest == 0, 1, jnp.where(largest < jnp.inf, largest, jnp.nan))


@factorisation("eigh")
def _eigh(a: Array, *, lower: bool, sort_eigenvalues: bool) -> tuple[Array, Array]:
    a = jnp.where(np.tri(len(a), dtype=bool) == lower, a, a.conj().T)
    values, vectors = jacobi.eigh(a)
    order = jnp.argsort(values)
    return vectors[:, order], values[order]


@factorisation("svd")
def _svd(a: Array, *, full_matrices: bool, compute_uv: bool) -> list[Array]:
    if a.shape[0] < a.shape[1]:
        values, *vectors = _svd(a.conj().T, full_matrices=full_matrices, compute_uv=compute_uv)
        return [values, *(v.conj().T for v in vectors[::-1])]
    n, scale, basis = a.shape[1], _scale_of(a), None
    a /= scale
    if len(a) > n:
        basis, a = _qr(a, pivoting=False, full_matrices=full_matrices and compute_uv)
    # Each row holds a column of a V, and then that of V.
    rows = jnp.hstack([a[:n].T, jnp.eye(n, dtype=a.dtype)])
    rows, _ = jacobi.orthogonalise(rows, width=n, noise=float(jnp.finfo(a.dtype).eps))
    columns, right = jnp.split(rows.T, 2)
    values = jnp.linalg.norm(columns, axis=0)
    order = jnp.argsort(-values)
    if not compute_uv:
        return [scale * values[order]]
    # Normalising would not do, since the columns of a lost rank are noise or zero.
    left, triangle = _qr(columns[:, order], pivoting=False, full_matrices=False)
    left *= jnp.where(jnp.diag(triangle).real < 0, -1, 1)
    if basis is not None:
        left = jnp.hstack([basis[:, :n] @ left, basis[:, n:]])
    return [scale * values[order], left, right[:, order].conj().T]
