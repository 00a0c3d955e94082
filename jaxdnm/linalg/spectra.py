"""Eigendecompositions of stacks of Hermitian matrices. None can be differentiated.

Small matrices take the Jacobi method, as a kernel, and larger ones the platform's library.
A matrix that is not finite gets NaN.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import alone_or_batched
from jaxdnm._kernel import jacobi
from jaxdnm.linalg import batched, tridiagonal
from jaxdnm.linalg.basic import (
    adjoint,
    cholesky,
    finite_or_zero,
    hermitian_part,
    matmul,
)
from jaxdnm.linalg.stacks import across_stack, suits_a_kernel

_rotated = across_stack(jacobi.eigh)
_rotated_values = across_stack(lambda a: jacobi.eigh(a)[0])
_rotated_gram = across_stack(jacobi.spectrum_of_gram)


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


def spectrum_of_gram(rows: Array, allowed: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """λ and V with rowsᴴ rows = Vᴴ diag(λ) V, and a bound on the cosines between the rows of V.

    The Jacobi method may stop once that bound is `allowed`. It never forms the product, and so
    keeps twice the digits of the least eigenvalues.
    """
    if suits_a_kernel(rows):
        return _rotated_gram(rows, jnp.asarray(allowed, rows.real.dtype))
    values, vectors = eigh(matmul(adjoint(rows), rows))
    return values, adjoint(vectors), jnp.zeros_like(values[..., 0])


def of_congruence(a: Array, middle: Array, with_vectors: bool) -> tuple[Array, Any]:
    """The spectrum of one matrix `a middle aᴴ`, where `middle` is positive definite.

    It is written to be part of a function that `across_stack` takes.
    """
    if suits_a_kernel(a):
        # A loop over the rows is far less code than a whole product.
        rows = lax.map(lambda row: jnp.sum(row * a.conj(), axis=1), adjoint(cholesky(middle)))
        values, vectors, _ = jacobi.spectrum_of_gram(rows)
        return values, adjoint(vectors)
    # In this order, a stack of middles that share `a` takes two large products.
    product = hermitian_part(matmul(adjoint(matmul(middle, adjoint(a))), adjoint(a)))
    return eigh(product) if with_vectors else (eigenvalues(product), None)
