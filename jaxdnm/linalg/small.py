"""Kernels for tiny matrices, where the cost of calling LAPACK exceeds the work.

A matrix is held as a nested list of its entries, each an array over the batch axes, so
every operation is elementwise and vectorises across the batch.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.control import own_settings, repeat, select
from jaxdnm._jax.primitives import custom_vmap
from jaxdnm._kernel.rules.factorisations import rotation

Entries = list[list[Array]]
Result = TypeVar("Result")

# Jacobi converges quadratically; these counts reach rounding on the hardest matrices tested.
JACOBI_SWEEPS = {1: 0, 2: 1, 3: 4, 4: 6}


def split(a: Array) -> Entries:
    return [[a[..., i, j] for j in range(a.shape[-1])] for i in range(a.shape[-2])]


def join(entries: Entries) -> Array:
    flat = jnp.stack([entry for row in entries for entry in row], axis=-1)
    return flat.reshape(*flat.shape[:-1], len(entries), len(entries[0]))


def on_one_batch_axis(kernel: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """Merge all batch axes, those of `vmap` too: XLA vectorises only the innermost loop.

    The result must not be differentiated.
    """

    @custom_vmap
    def merged(a: Array) -> Result:
        result = kernel(a.reshape(-1, *a.shape[-2:]))
        return jax.tree.map(lambda leaf: leaf.reshape(*a.shape[:-2], *leaf.shape[1:]), result)

    @merged.def_vmap
    @own_settings
    def merge_another(size: int, batched: list[bool], a: Array) -> tuple[Result, Any]:
        result = merged(a)
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(merged)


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
    order, whitener = range(len(a)), inverse_of_lower(factorise(a))
    terms = [whitener[i][j] * jnp.sqrt(a[j][j].real) for i in order for j in range(i + 1)]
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


@on_one_batch_axis
@jax.jit
def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors, by cyclic Jacobi rotations.

    Jacobi keeps the relative accuracy of small eigenvalues of graded matrices.
    """
    n = a.shape[-1]
    # Each round rotates the pairs (0, 1) and (2, 3), then relabels so that three rounds
    # meet every pair. The compiled loop body is thus a third of a sweep.
    order = {3: [1, 2, 0], 4: [0, 2, 3, 1]}.get(n, list(range(n)))
    rounds = JACOBI_SWEEPS[n] * (3 if n > 2 else 1)

    def run_round(state: tuple[Entries, Entries]) -> tuple[Entries, Entries]:
        matrix, vectors = _from_upper(state[0]), [list(row) for row in state[1]]
        for p in range(0, n - 1, 2):
            _rotate(matrix, vectors, p, p + 1)
        relabelled = [[matrix[i][j] for j in order] for i in order]
        return _upper(relabelled), [[row[j] for j in order] for row in vectors]

    # An accelerator makes one kernel of a whole sweep, and then need not copy to relabel.
    at_once = 3 if n > 2 and not backend.takes_cpu_path() else 1

    def run_rounds(state: tuple[Entries, Entries]) -> tuple[Entries, Entries]:
        return functools.reduce(lambda state, _: run_round(state), range(at_once), state)

    identity = jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), a.shape)
    upper, vectors = repeat(rounds // at_once, run_rounds, (_upper(split(a)), split(identity)))
    return jnp.stack([row[0] for row in upper], axis=-1), join(vectors)


def _upper(matrix: Entries) -> Entries:
    return [[row[i].real, *row[i + 1 :]] for i, row in enumerate(matrix)]


def _from_upper(upper: Entries) -> Entries:
    return [[upper[j][i - j].conj() for j in range(i)] + row for i, row in enumerate(upper)]


def _rotate(matrix: Entries, vectors: Entries, p: int, q: int) -> None:
    """Zero the entry (p, q) in place."""
    off = matrix[p][q]
    cosine, tangent = rotation(matrix[p][p], matrix[q][q], off)
    sine = tangent * cosine

    def mix(row: list[Array]) -> tuple[Array, Array]:
        return cosine * row[p] - sine.conj() * row[q], sine * row[p] + cosine * row[q]

    shift = (tangent.conj() * off).real
    matrix[p][p], matrix[q][q] = matrix[p][p] - shift, matrix[q][q] + shift
    matrix[p][q] = matrix[q][p] = jnp.zeros_like(off)
    for r, row in enumerate(matrix):
        if r not in (p, q):
            row[p], row[q] = mix(row)
            matrix[p][r], matrix[q][r] = row[p].conj(), row[q].conj()
    for row in vectors:
        row[p], row[q] = mix(row)
