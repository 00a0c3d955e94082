"""The matrices of a mean, their spectra as seen from a point, and the Hessian that those give.

Each matrix is held as a factor, Cᵢ = sᵢ² Rᵢᴴ Rᵢ. For a matrix M that depends on the point, an
objective needs the spectrum of (Rᵢ M)ᴴ (Rᵢ M) = Vᵢᴴ Σᵢ² Vᵢ. Its Hessian then multiplies each entry
of Vᵢ S Vᵢᴴ by a function of two singular values.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten, unflatten
from jaxdnm.estimators.padding import sum_blocks, update_blocks
from jaxdnm.linalg import basic, krylov, spectra
from jaxdnm.linalg.basic import adjoint, hermitian_part, matmul
from jaxdnm.linalg.stacks import across_stack, suits_a_kernel

Terms = TypeVar("Terms")

# The Hessian's condition number is about half the logarithm of the data's.
MOST_PRODUCTS = 100


class Stack(NamedTuple):
    factors: Array  # Rᵢ, whose largest column has length one.
    sizes: Array  # sᵢ.
    shares: Array
    unpadded: Array | None  # The count of the matrices, if they are padded.


class Spectra(NamedTuple):
    vectors: Array  # Vᵢ, with an eigenvector in each row.
    roots: Array  # Σᵢ.
    curvatures: Array  # What the Hessian multiplies by, times the matrix's share.

    @classmethod
    def blank(cls, stack: Stack) -> "Spectra":
        real = jnp.zeros(stack.factors.shape, stack.sizes.dtype)
        return cls(jnp.zeros_like(stack.factors), real[:, 0], real)


class Block(NamedTuple):
    """Some matrices of the stack, decomposed."""

    vectors: Array
    squares: Array  # The eigenvalues.
    cosines: Array  # Left between the vectors, by rotations that stopped early.
    sizes: Array
    shares: Array


class Factored(NamedTuple):
    factor: Array
    size: Array
    whitener: Array  # R⁻ᴴ.
    # The trace of the inverse, once the matrix is scaled to a unit diagonal. It says how far the
    # matrix moves in the metric, for a relative change in each entry.
    condition: Array


@across_stack
def factorise(matrix: Array) -> Factored:
    size = jnp.sqrt(jnp.max(basic.diagonal(matrix).real))
    lower = basic.cholesky(matrix) * (1 / size)
    whitener = basic.invert_lower(lower)
    return Factored(adjoint(lower), size, whitener, scaled_condition(lower, whitener))


def scaled_condition(lower: Array, whitener: Array) -> Array:
    scaled = whitener * jnp.sqrt(basic.dot(lower, lower, axis=1))
    return basic.dot(scaled, scaled, axis=(0, 1))


def can_carry(stack: Stack) -> bool:
    """Whether a decomposition may start from the last one, which leaves rotations little to do."""
    return suits_a_kernel(stack.factors)


def decompose(
    stack: Stack,
    last: Spectra,
    matrix: Array,
    afresh: Array,
    allowed: Array,
    measure: Callable[[Block], tuple[Array, Terms]],
) -> tuple[Spectra, Terms]:
    """The spectra for M, and the sum of the terms that `measure` gives beside the curvatures.

    If `afresh`, M is `matrix`. If not, it is the `last` M times `matrix`. The Jacobi method may
    leave cosines up to `allowed`.
    """

    def update(last: Spectra, factors: Array, sizes: Array, shares: Array) -> tuple[Spectra, Terms]:
        if can_carry(stack):
            factors = jnp.where(afresh, factors, last.roots[..., None] * last.vectors)
        squares, vectors, cosines = spectra.spectrum_of_gram(matmul(factors, matrix), allowed)
        curvatures, terms = measure(Block(vectors, squares, cosines, sizes, shares))
        return Spectra(vectors, jnp.sqrt(squares), shares[:, None, None] * curvatures), terms

    return update_blocks(update, stack.unpadded, last, stack.factors, stack.sizes, stack.shares)


def sum_of_products(left: Array, right: Array) -> Array:
    """Σ leftᵢᴴ rightᵢ."""
    return jnp.einsum("kji,kjl->il", left.conj(), right)


def newton_step(
    stack: Stack,
    found: Spectra,
    gradient: Array,
    limits: krylov.Limits,
    precondition: Callable[[Array], Array] = lambda s: s,
) -> krylov.Result:
    """By conjugate gradients. The result's `solution` is a matrix."""

    def hessian(s: Array) -> Array:
        def add_up(vectors: Array, curvatures: Array) -> Array:
            scaled = curvatures * matmul(matmul(vectors, s), adjoint(vectors))
            return sum_of_products(vectors, matmul(scaled, vectors))

        return hermitian_part(sum_blocks(add_up, stack.unpadded, found.vectors, found.curvatures))

    def on_flat(function: Callable[[Array], Array]) -> krylov.Operator:
        return lambda flat: flatten(function(unflatten(flat, gradient)))

    result, _ = krylov.cg(
        on_flat(hessian), -flatten(gradient), on_flat(precondition), limits, jnp.inf
    )
    return result._replace(solution=unflatten(result.solution, gradient))
