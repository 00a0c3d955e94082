"""Spectra and Hessians of tiny real matrices, with an array for each entry.

A symmetric matrix is the list of its upper entries, in the order of `pairs`. A Hessian on such
matrices is the list of its lower entries, in an orthonormal basis.
"""

import functools
import itertools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import repeat
from jaxdnm.linalg import basic, small
from jaxdnm.linalg.small import Entries

# These reach rounding on the hardest matrices tested. What they leave is measured all the same.
SWEEPS = {1: 0, 2: 2, 3: 5, 4: 7}


def pairs(n: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(n), 2))


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def dot(u: list[Array], v: list[Array]) -> Array:
    return total(a * b for a, b in zip(u, v, strict=True))


def averages(shares: Array, terms: list[Array]) -> list[Array]:
    """In one kernel, which then need not store the terms."""
    return basic.reduce_along_first(totals=[shares * term for term in terms])


def symmetrised(mats: Array, unit: Array) -> Entries:
    given = small.split(mats)
    return [
        [(a / 2 + given[j][i] / 2) / unit for j, a in enumerate(row)] for i, row in enumerate(given)
    ]


def stacked(entries: Entries) -> Array:
    flat = jnp.stack([a for row in entries for a in row])
    return flat.reshape(len(entries), len(entries), *flat.shape[1:])


def symmetric(upper: list[Array], n: int) -> Array:
    known = dict(zip(pairs(n), upper, strict=False))
    return stacked([[known[min(a, b), max(a, b)] for b in range(n)] for a in range(n)])


def spectrum(outer: Entries, mats: Entries) -> tuple[list[Array], Entries, Array]:
    """The eigenvalues and eigenvectors of `outer` `mats` `outer`ᵀ, and the largest cosine left.

    It is one-sided Jacobi, as in `lanes.orthogonalise`.
    """
    n, roots = len(mats), small.factorise(mats)
    columns = [[dot(row, list(column)) for row in outer] for column in zip(*roots, strict=True)]
    columns = repeat(SWEEPS[n], _sweep, columns)
    squares = [dot(column, column) for column in columns]
    vectors = [[a * lax.rsqrt(s) for a in c] for c, s in zip(columns, squares, strict=True)]
    cosines = (jnp.abs(dot(u, v)) for u, v in itertools.combinations(vectors, 2))
    cosine = functools.reduce(jnp.maximum, cosines, jnp.zeros_like(squares[0]))
    return squares, vectors, jnp.where(cosine > 8 * n * basic.epsilon(cosine), cosine, 0)


def _sweep(columns: Entries) -> Entries:
    columns = list(columns)
    for p, q in itertools.combinations(range(len(columns)), 2):
        u, v = columns[p], columns[q]
        cosine, tangent = small.rotation(dot(u, u), dot(v, v), dot(u, v))
        columns[p] = [cosine * (a - tangent * b) for a, b in zip(u, v, strict=True)]
        columns[q] = [cosine * (b + tangent * a) for a, b in zip(u, v, strict=True)]
    return columns


def composed(values: list[Array], vectors: Entries) -> list[Array]:
    return [dot(values, [v[a] * v[b] for v in vectors]) for a, b in pairs(len(vectors))]


def hessian(vectors: Entries, factors: dict[tuple[int, int], Array]) -> list[Array]:
    """The map that multiplies these entries of UᵀS U by their `factors`, and drops the rest."""
    terms = []
    for (i, j), factor in factors.items():
        u, v = vectors[i], vectors[j]
        axis = [
            (u[a] * v[b] + u[b] * v[a]) * 0.5 ** (((a == b) + (i == j)) / 2)
            for a, b in pairs(len(vectors))
        ]
        terms.append([factor * x * y for a, x in enumerate(axis) for y in axis[: a + 1]])
    return list(map(total, zip(*terms, strict=True)))


def newton_step(hessian: list[Array], shift: int, gradient: Array) -> Array:
    """With `shift` added to the Hessian's diagonal."""
    order, lower = pairs(len(gradient)), iter(hessian)
    matrix = [[next(lower) + shift * (a == b) for b in range(a + 1)] for a in range(len(order))]
    whitener = small.inverse_of_lower(small.factorise(matrix))
    weights = [1 if a == b else 2**0.5 for a, b in order]
    slopes = [w * gradient[pair] for w, pair in zip(weights, order, strict=True)]
    half = [dot(row[: a + 1], slopes[: a + 1]) for a, row in enumerate(whitener)]
    step = [-dot([r[a] for r in whitener[a:]], half[a:]) / w for a, w in enumerate(weights)]
    return symmetric(step, len(gradient))
