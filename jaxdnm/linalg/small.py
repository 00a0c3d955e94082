"""Kernels for tiny matrices, where the cost of calling LAPACK exceeds the work.

A matrix is held as a nested list of its entries, each an array over the batch axes, so
every operation is elementwise and vectorises across the batch.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select

Entries = list[list[Array]]


def split(a: Array) -> Entries:
    return [[a[..., i, j] for j in range(a.shape[-1])] for i in range(a.shape[-2])]


def join(entries: Entries) -> Array:
    flat = jnp.stack([entry for row in entries for entry in row], axis=-1)
    return flat.reshape(*flat.shape[:-1], len(entries), len(entries[0]))


@jax.jit
def cholesky(a: Array) -> Array:
    """The lower Cholesky factor, which holds NaN unless `a` is positive definite."""
    return join(factorise(split(a)))


def factorise(a: Entries) -> Entries:
    """`cholesky`. It reads only the lower triangle."""
    n, rest = len(a), [list(row) for row in a]
    factor = [[jnp.zeros_like(rest[0][0])] * n for _ in range(n)]
    for j in range(n):
        pivot = rest[j][j].real
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        factor[j][j] = root.astype(a[0][0].dtype)
        for i in range(j + 1, n):
            factor[i][j] = rest[i][j] / root
            for k in range(j + 1, i + 1):
                rest[i][k] = rest[i][k] - factor[i][j] * factor[k][j].conj()
    return factor


@jax.jit
def invert_lower(a: Array) -> Array:
    """The inverse of a lower triangular matrix, by forward substitution."""
    return join(inverse_of_lower(split(a)))


def inverse_of_lower(lower: Entries) -> Entries:
    n = len(lower)
    inverse = [[jnp.zeros_like(lower[0][0])] * n for _ in range(n)]
    for i in range(n):
        inverse[i][i] = 1 / lower[i][i]
        for j in range(i):
            inverse[i][j] = -sum(lower[i][k] * inverse[k][j] for k in range(j, i)) / lower[i][i]
    return inverse


def scaled_condition(a: Entries) -> Array:
    """The trace of the inverse of a definite matrix, once that is scaled to a unit diagonal."""
    order, inverse_factor = range(len(a)), inverse_of_lower(factorise(a))
    terms = [inverse_factor[i][j] * jnp.sqrt(a[j][j].real) for i in order for j in range(i + 1)]
    return sum((jnp.abs(term) ** 2 for term in terms[1:]), jnp.abs(terms[0]) ** 2)


def _eliminate(a: Array, right: Entries) -> tuple[Entries, Array]:
    """The rows of [a, right] in echelon form, by partial pivoting, and the pivoting's sign."""
    rows = [left + rest for left, rest in zip(split(a), right, strict=True)]
    sign = jnp.ones_like(rows[0][0].real)
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            swap = jnp.abs(rows[i][j]) > jnp.abs(rows[j][j])
            rows[j], rows[i] = select(swap, (rows[i], rows[j]), (rows[j], rows[i]))
            sign = jnp.where(swap, -sign, sign)
        for i in range(j + 1, len(rows)):
            ratio = jnp.where(rows[i][j] == 0, 0, rows[i][j] / rows[j][j])
            rows[i] = [own - ratio * above for own, above in zip(rows[i], rows[j], strict=True)]
    return rows, sign


@jax.jit
def inverse(a: Array) -> Array:
    n = a.shape[-1]
    rows, _ = _eliminate(a, split(jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), a.shape)))
    solved = [row[n:] for row in rows]
    for j in reversed(range(n)):
        solved[j] = [entry / rows[j][j] for entry in solved[j]]
        for i in range(j):
            solved[i] = [x - rows[i][j] * y for x, y in zip(solved[i], solved[j], strict=True)]
    return join(solved)


@jax.jit
def slogdet(a: Array) -> tuple[Array, Array]:
    """The sign and the logarithm of the absolute value of a real determinant."""
    rows, sign = _eliminate(a, [[]] * a.shape[-1])
    logarithm = jnp.zeros_like(sign)
    for j, row in enumerate(rows):
        sign, logarithm = sign * jnp.sign(row[j]), logarithm + jnp.log(jnp.abs(row[j]))
    return sign, logarithm
