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
from jaxdnm.linalg.stacks import across_stack, product, suits_a_kernel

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
    return eigh(whole) if with_vectors else (eigenvalues(whole), None)
