"""Eigendecompositions of stacks of Hermitian matrices. None can be differentiated.

Small matrices take the Jacobi method, as a kernel, and larger ones the platform's library.
A matrix that is not finite gets NaN.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import alone_or_batched, select, when
from jaxdnm._kernel import jacobi
from jaxdnm.linalg import batched, tridiagonal
from jaxdnm.linalg.basic import (
    adjoint,
    cholesky,
    diagonal,
    epsilon,
    finite_or_zero,
    hermitian_part,
    matmul,
    svd,
)
from jaxdnm.linalg.stacks import across_stack, product, suits_a_kernel

# The library's `eigh` may lose so many times more than the rounding of the entries does.
TOLERATED_LOSS = 100

_rotated = across_stack(jacobi.eigh)
_rotated_values = across_stack(lambda a: jacobi.eigh(a)[0])


def eigh(a: Array) -> tuple[Array, Array]:
    """The eigenvalues, in no order, and the eigenvectors as columns."""
    return _rotated(a) if suits_a_kernel(a) else _library_eigh(lax.stop_gradient(a))


def rare_eigh(a: Array) -> tuple[Array, Array]:
    """`eigh` of one matrix, where the time to compile matters more than the time to run."""
    return alone_or_batched(_library_eigh, eigh)(lax.stop_gradient(a))


def _library_eigh(a: Array) -> tuple[Array, Array]:
    a, finite = finite_or_zero(a)
    vectors, values = batched.eigh(a)
    return jnp.where(finite, values, jnp.nan), vectors


def eigenvalues(a: Array) -> Array:
    """They are in no order. JAX's `eigvalsh` computes the vectors too."""
    if suits_a_kernel(a):
        return _rotated_values(a)
    return tridiagonal.eigenvalues(a) if backend.takes_cpu_path() else eigh(a)[0]


@across_stack
def definite_eigh(a: Array) -> tuple[Array, Array, Array]:
    """`eigh` of a matrix that should be definite, and the relative error of its least eigenvalue.

    The library's eigenvalues are accurate relative to the largest. If the rows differ in scale,
    that is far worse than the entries allow, and the SVD of a factor keeps twice as many digits.
    """

    def error_of(values: Array, vectors: Array, loss: Array | float) -> Array:
        inflations = jnp.sum(jnp.abs(vectors) ** 2 * (diagonal(a).real[:, None] / values), axis=1)
        return epsilon(a) * (jnp.linalg.norm(inflations) + loss)

    a = lax.stop_gradient(a)
    if suits_a_kernel(a):
        values, vectors = jacobi.eigh(a)
        return values, vectors, error_of(values, vectors, 0)
    values, vectors = _library_eigh(a)
    found = values, vectors, error_of(values, vectors, jnp.max(values) / jnp.min(values))

    def by_svd() -> tuple[Array, Array, Array]:
        vectors, roots, _ = svd(cholesky(a))
        better = roots**2, vectors, error_of(roots**2, vectors, roots[0] / roots[-1])
        return select(roots[-1] > 0, better, found)

    is_accurate = found[2] <= TOLERATED_LOSS * error_of(values, vectors, 0)
    return when(~(is_accurate & (jnp.min(values) > 0)), by_svd, found)


# The rest take one matrix, within a function that `across_stack` maps.


def of_gram(rows: Array, allowed: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """λ and V with rowsᴴ rows = Vᴴ diag(λ) V, and a bound on the cosines between the rows of V.

    The Jacobi method may stop once that bound is `allowed`. It never forms the product, and so
    keeps twice the digits of the least eigenvalues.
    """
    if suits_a_kernel(rows):
        return jacobi.spectrum_of_gram(rows, allowed)
    values, vectors = eigh(matmul(adjoint(rows), rows))
    return values, adjoint(vectors), jnp.zeros_like(values[0])


def of_congruence(a: Array, middle: Array, with_vectors: bool) -> tuple[Array, Any]:
    """The eigenvalues of `a middle aᴴ`, where `middle` is definite; and perhaps the vectors."""
    if suits_a_kernel(a):
        values, rows, _ = of_gram(product(adjoint(cholesky(middle)), adjoint(a)))
        return values, adjoint(rows)
    # In this order, a stack of middles that share `a` takes two large products.
    whole = hermitian_part(matmul(adjoint(matmul(middle, adjoint(a))), adjoint(a)))
    values, vectors = eigh(whole) if with_vectors else (eigenvalues(whole), None)

    def by_svd() -> tuple[Array, Any]:
        vectors, roots, _ = svd(matmul(a, cholesky(middle)))
        return roots**2, vectors if with_vectors else None

    keeps_half_the_digits = jnp.min(values) > epsilon(values) ** 0.5 * jnp.max(values)
    return when(~keeps_half_the_digits, by_svd, (values, vectors))
