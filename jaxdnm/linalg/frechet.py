"""Matrix functions whose derivatives of every order come from divided differences.

By the Daleckii–Krein formula, in the eigenbasis of A

    Dᵏf(A)[E₁, …, Eₖ]ᵢⱼ = Σ f[λᵢ, λ_a, …, λ_z, λⱼ] (E₁)ᵢₐ ⋯ (Eₖ)_zⱼ,

summed over the inner indices and over the orders of the directions. This is one JAX
primitive, whose derivative is itself with one more direction. A `custom_jvp` would not
do: reverse mode inlines one that it meets on tangents, and so loses the next order.
All orders share one eigendecomposition and need memory for n² numbers only.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import primitives
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import adjoint, compose, matmul, transpose
from jaxdnm.linalg.divided_differences import (
    ScalarFunction,
    divided_difference,
)

# The operands are the matrix, its eigenvalues, its eigenvectors and their adjoint, the table
# of first differences, and then the directions. Only the first and the directions carry tangents.
FIXED_OPERANDS = 5


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(
    function: ScalarFunction, a: Array, values: Array, vectors: Array, mapped: Array
) -> Array:
    """f(a), given the spectrum of Hermitian `a` and `mapped` = f(values) as constants."""
    return compose(mapped, vectors)


@matrix_function.defjvp
@own_settings
def _matrix_function_jvp(
    function: ScalarFunction, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    a, values, vectors, _ = primals
    values, vectors = lax.stop_gradient((values, vectors))
    table = function.first_differences(values)
    operands = a, values, vectors, adjoint(vectors), table, tangents[0]
    tangent = _derivative.bind(*vary_like(operands, operands), function=function)
    return matrix_function(function, *primals), tangent


@own_settings
def _evaluate(
    a: Array,
    values: Array,
    vectors: Array,
    inverse: Array,
    table: Array,
    *directions: Array,
    function: ScalarFunction,
) -> Array:
    rotated = [matmul(matmul(inverse, direction), vectors) for direction in directions]
    if len(rotated) == 1:
        return matmul(matmul(vectors, table * rotated[0]), inverse)
    scale = function.scale(values)
    scaled = [direction / scale[..., None] for direction in rotated]
    total = _sum_over_paths(function, values / scale, scaled)
    return matmul(matmul(vectors, total * scale[..., None] ** function.degree), inverse)


def _sum_over_paths(function: ScalarFunction, values: Array, directions: list[Array]) -> Array:
    """The Daleckii–Krein sum of order two or more, one choice of inner indices at a time."""
    n, order = values.shape[-1], len(directions)
    table = function.first_differences(values)

    def add_path(count: Array, total: Array) -> Array:
        path: list[Any] = [None, *(count // n**position % n for position in range(order - 1)), None]

        def entries(matrix: Array, a: int, b: int) -> Array:
            """`matrix` at the path's indices a < b. The path's two ends stay whole axes."""
            for axis, index in ((-2, path[a]), (-1, path[b])):
                if index is not None:
                    matrix = lax.dynamic_index_in_dim(matrix, index, matrix.ndim + axis)
            return matrix

        inner = [jnp.take(values, index, axis=-1)[..., None, None] for index in path[1:-1]]
        nodes = [values[..., :, None], *inner, values[..., None, :]]
        weight = divided_difference(function, nodes, functools.partial(entries, table))
        for ordering in itertools.permutations(directions):
            links = [entries(direction, a, a + 1) for a, direction in enumerate(ordering)]
            total = total + functools.reduce(jnp.multiply, links, weight)
        return total

    return lax.fori_loop(0, n ** (order - 1), add_path, jnp.zeros_like(directions[0]))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Array, Array]:
    result = _derivative.bind(*primals, **params)
    terms = [
        _derivative.bind(*primals[:i], tangents[i], *primals[i + 1 :], **params)
        for i in range(FIXED_OPERANDS, len(primals))
        if not primitives.is_zero(tangents[i])
    ]
    if not primitives.is_zero(tangents[0]):
        direction = jnp.broadcast_to(tangents[0], result.shape)
        terms.append(_derivative.bind(*primals, direction, **params))
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, *operands: Any, **params: Any) -> list[Array | None]:
    """tr(G Dᵏf[E₁, …, Eₖ]) is symmetric in G and all the E, so the map is its own transpose."""
    linear = [primitives.is_linear_operand(operand) for operand in operands]
    if primitives.is_zero(cotangent):
        return [None] * len(operands)
    filled = [transpose(cotangent) if flag else x for flag, x in zip(linear, operands, strict=True)]
    result = transpose(_derivative.bind(*filled, **params))
    return [result if flag else None for flag in linear]


def _batch(batch: Any, operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    fixed = [x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs[:FIXED_OPERANDS]]
    directions = [primitives.batch_in_front(batch, x, i) for x, i in pairs[FIXED_OPERANDS:]]
    return _derivative.bind(*fixed, *directions, **params), 0


def _result_type(*operands: Any, function: ScalarFunction) -> Any:
    return operands[-1].update(weak_type=False)


_derivative = primitives.primitive(
    "matrix_function_derivative", _evaluate, _result_type, "function"
)
primitives.EXPANSIONS[_derivative] = _evaluate
primitives.define_derivatives(_derivative, _jvp, _transpose)
primitives.define_batching(_derivative, _batch)
