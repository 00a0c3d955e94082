"""The matrices of a mean, their spectra as seen from a point, and the Hessian that those give.

Each matrix is held as a factor, Cᵢ = sᵢ² Rᵢᴴ Rᵢ. For a matrix M that depends on the point, an
objective needs the spectrum of (Rᵢ M)ᴴ (Rᵢ M) = Vᵢᴴ Σᵢ² Vᵢ. Its Hessian then multiplies each entry
of Vᵢ S Vᵢᴴ by a function of two singular values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten, unflatten
from jaxdnm.estimators.padding import sum_blocks, update_blocks
from jaxdnm.linalg import basic, krylov, spectra
from jaxdnm.linalg.basic import adjoint, hermitian_part
from jaxdnm.linalg.stacks import across_stack, product, suits_a_kernel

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
    curvatures: Array  # What the Hessian multiplies by.

    @classmethod
    def blank(cls, stack: Stack) -> "Spectra":
        real = jnp.zeros(stack.factors.shape, stack.sizes.dtype)
        return cls(jnp.zeros_like(stack.factors), real[:, 0], real)


class Decomposed(NamedTuple):
    """One matrix of the stack."""

    vectors: Array
    squares: Array  # The eigenvalues.
    cosine: Array  # Left between the vectors, by rotations that stopped early.
    size: Array


# From one matrix: the factors of its Hessian, and its terms of some sums.
Measure = Callable[[Decomposed], tuple[Array, Any]]


def factorise(matrix: Array) -> tuple[Array, Array]:
    """R and s."""
    size = jnp.sqrt(jnp.max(basic.diagonal(matrix).real))
    return adjoint(basic.cholesky(matrix)) * (1 / size), size


def stack_of(
    mats: Array, shares: Array, count: Array | None, prepare: Callable[[Any], Any]
) -> tuple[Stack, Any]:
    """`prepare` takes the matrices and shares. It gives R, s, and terms that are averaged."""

    def update(_: object, mats: Array, shares: Array) -> tuple[object, Any]:
        factors, sizes, terms = prepare((mats, shares))
        return (factors, sizes), _averaged(shares, terms)

    blank = jnp.zeros_like(mats), jnp.zeros_like(shares)
    (factors, sizes), means = update_blocks(update, count, blank, mats, shares)
    return Stack(factors, sizes, shares, count), means


def _averaged(shares: Array, terms: Any) -> Any:
    return jax.tree.map(lambda a: jnp.sum(jnp.expand_dims(shares, range(1, a.ndim)) * a, 0), terms)


def scaled_condition(lower: Array, inverse_factor: Array) -> Array:
    """How far L Lᴴ moves in the metric, for a relative change in each entry.

    That is the trace of its inverse, once it is scaled to a unit diagonal.
    """
    scaled = inverse_factor * jnp.sqrt(basic.dot(lower, lower, axis=1))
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
    measure: Measure,
) -> tuple[Spectra, Any]:
    """The spectra for M, and the weighted mean of the terms that `measure` gives.

    If `afresh`, M is `matrix`. If not, it is the `last` M times `matrix`. The Jacobi method may
    leave cosines up to `allowed`.
    """

    def update(last: Spectra, factors: Array, sizes: Array, shares: Array) -> tuple[Spectra, Any]:
        found, terms = _decomposer(measure)((factors, sizes, last), matrix, afresh, allowed)
        return found, _averaged(shares, terms)

    return update_blocks(update, stack.unpadded, last, stack.factors, stack.sizes, stack.shares)


@functools.cache
def _decomposer(measure: Measure) -> Callable[..., tuple[Spectra, Any]]:
    @across_stack
    def decompose_one(
        item: tuple[Array, Array, Spectra], matrix: Array, afresh: Array, allowed: Array
    ) -> tuple[Spectra, Any]:
        factor, size, last = item
        if suits_a_kernel(factor):
            factor = jnp.where(afresh, factor, last.roots[:, None] * last.vectors)
        squares, vectors, cosine = spectra.of_gram(product(factor, matrix), allowed)
        curvatures, terms = measure(Decomposed(vectors, squares, cosine, size))
        return Spectra(vectors, jnp.sqrt(squares), curvatures), terms

    return decompose_one


def composed(values: Array, vectors: Array) -> Array:
    """Vᴴ diag(values) V."""
    return product(adjoint(vectors), values[:, None] * vectors)


@across_stack
def _hessian_of_one(item: tuple[Array, Array], s: Array) -> Array:
    vectors, curvatures = item
    scaled = curvatures * product(product(vectors, s), adjoint(vectors))
    return product(adjoint(vectors), product(scaled, vectors))


def newton_step(
    stack: Stack,
    found: Spectra,
    gradient: Array,
    limits: krylov.Stopping,
    precondition: Callable[[Array], Array] = lambda s: s,
) -> krylov.Result:
    """By conjugate gradients. The result's `solution` is a matrix."""

    def hessian(s: Array) -> Array:
        def add_up(vectors: Array, curvatures: Array, shares: Array) -> Array:
            return _averaged(shares, _hessian_of_one((vectors, curvatures), s))

        arrays = found.vectors, found.curvatures, stack.shares
        return hermitian_part(sum_blocks(add_up, stack.unpadded, *arrays))

    def on_flat(function: Callable[[Array], Array]) -> krylov.Operator:
        return lambda flat: flatten(function(unflatten(flat, gradient)))

    result, _ = krylov.cg(
        on_flat(hessian), -flatten(gradient), on_flat(precondition), limits, jnp.inf
    )
    return result._replace(solution=unflatten(result.solution, gradient))
