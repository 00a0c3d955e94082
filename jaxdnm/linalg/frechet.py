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
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import primitives
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import adjoint, compose, matmul, transpose
from jaxdnm.linalg.divided_differences import ScalarFunction
from jaxdnm.linalg.user_function import UserFunction

Function = ScalarFunction | UserFunction

# The operands are the matrix, its eigenvalues, its eigenvectors and their adjoint, and the table of
# first differences. Of those only the matrix has a tangent. Then come the function's parameters,
# and the directions.
FIXED_OPERANDS = 5


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(
    function: Function, a: Array, values: Array, vectors: Array, mapped: Array, *parameters: Array
) -> Array:
    """f(a), given the spectrum of Hermitian `a` and `mapped` = f(values) as constants."""
    return compose(mapped, vectors)


def _matrix_function_jvp(
    function: Function, primals: tuple[Array, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    (a, values, vectors, _, *parameters), result = primals, matrix_function(function, *primals)
    derivative = functools.partial(_derivative_of, a, *lax.stop_gradient((values, vectors)))
    terms = _through_parameters(derivative, function, parameters, tangents[4:])
    if not primitives.is_zero(tangents[0]):
        terms.append(derivative(function, parameters, tangents[0]))
    return result, _total(terms, result)


matrix_function.defjvp(own_settings(_matrix_function_jvp), symbolic_zeros=True)


def user_matrix_function(
    function: UserFunction, a: Array, values: Array, vectors: Array, parameters: Sequence[Array]
) -> Array:
    """The parameters have an axis for each batch axis of `a`."""
    mapped = function.with_parameters(lax.stop_gradient(parameters))(values[..., None])[..., 0]
    return matrix_function(function, a, values, vectors, mapped, *parameters)


def _derivative_of(
    a: Array,
    values: Array,
    vectors: Array,
    function: Any,
    parameters: Sequence[Array],
    *directions: Array,
) -> Array:
    if not directions:
        return user_matrix_function(function, a, values, vectors, parameters)
    table = function.with_parameters(lax.stop_gradient(parameters)).first_differences(values)
    fixed = a, values, vectors, adjoint(vectors), table
    fixed, directions = vary_like((fixed, directions), (fixed, directions))
    return _derivative.bind(*fixed, *parameters, *directions, function=function)


def _through_parameters(
    compute: Callable[[Any, Sequence[Array]], Array],
    function: Any,
    parameters: Sequence[Array],
    tangents: Sequence[Any],
) -> list[Array]:
    """The change of `compute(function, parameters)` with each parameter that has a tangent.

    Each entry of a parameter gives a matrix function of its own, the partial derivative. The
    tangents only weigh those, so reverse mode needs no further rule.
    """

    def term(k: int, tangent: Array) -> Array:
        batch = tangent.shape[: tangent.ndim - function.ranks[k]]
        weights = jnp.moveaxis(tangent.reshape(*batch, -1), -1, 0)
        basis = jnp.eye(len(weights), dtype=tangent.dtype)
        if jnp.iscomplexobj(tangent):
            weights = jnp.concatenate([weights.real, weights.imag])
            basis = jnp.concatenate([basis, 1j * basis])
        basis = basis.reshape(len(basis), *[1] * len(batch), *tangent.shape[len(batch) :])
        partial = function.differentiated_in(k)
        slopes = jax.vmap(lambda entry: compute(partial, [*parameters, entry]))(
            vary_like(basis, tangent)
        )
        return jnp.sum(weights[..., None, None].astype(slopes.dtype) * slopes, axis=0)

    return [term(k, t) for k, t in enumerate(tangents) if not primitives.is_zero(t)]


def _total(terms: list[Array], like: Array) -> Array:
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(like)


@own_settings
def _evaluate(
    a: Array,
    values: Array,
    vectors: Array,
    inverse: Array,
    table: Array,
    *rest: Array,
    function: Function,
) -> Array:
    parameters, directions = rest[: function.parameter_count], rest[function.parameter_count :]
    rotated = [matmul(matmul(inverse, direction), vectors) for direction in directions]
    if len(rotated) == 1:
        return matmul(matmul(vectors, table * rotated[0]), inverse)
    scalar = function.with_parameters(parameters)
    scale = scalar.scale(values)
    scaled = [direction / scale[..., None] for direction in rotated]
    total = _sum_over_paths(scalar, values / scale, scaled)
    return matmul(matmul(vectors, total * scale[..., None] ** scalar.degree), inverse)


def _sum_over_paths(function: Any, values: Array, directions: list[Array]) -> Array:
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
        weight = function.difference(nodes, functools.partial(entries, table))
        for ordering in itertools.permutations(directions):
            links = [entries(direction, a, a + 1) for a, direction in enumerate(ordering)]
            total = total + functools.reduce(jnp.multiply, links, weight)
        return total

    return lax.fori_loop(0, n ** (order - 1), add_path, jnp.zeros_like(directions[0]))


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], function: Function
) -> tuple[Array, Array]:
    bind = functools.partial(_derivative.bind, function=function)
    result, first_direction = bind(*primals), FIXED_OPERANDS + function.parameter_count
    terms = [
        bind(*primals[:i], tangents[i], *primals[i + 1 :])
        for i in range(first_direction, len(primals))
        if not primitives.is_zero(tangents[i])
    ]
    if not primitives.is_zero(tangents[0]):
        terms.append(bind(*primals, jnp.broadcast_to(tangents[0], result.shape)))

    def derivative(function: Function, parameters: Sequence[Array]) -> Array:
        a, values, vectors = primals[:3]
        return _derivative_of(a, values, vectors, function, parameters, *primals[first_direction:])

    own = slice(FIXED_OPERANDS, first_direction)
    terms += _through_parameters(derivative, function, primals[own], tangents[own])
    return result, _total(terms, result)


def _transpose(cotangent: Any, *operands: Any, **params: Any) -> list[Array | None]:
    """tr(G Dᵏf[E₁, …, Eₖ]) is symmetric in G and all the E, so the map is its own transpose."""
    linear = [primitives.is_linear_operand(operand) for operand in operands]
    if primitives.is_zero(cotangent):
        return [None] * len(operands)
    filled = [transpose(cotangent) if flag else x for flag, x in zip(linear, operands, strict=True)]
    result = transpose(_derivative.bind(*filled, **params))
    return [result if flag else None for flag in linear]


def _batch(batch: Any, operands: Sequence[Array], axes: Sequence[Any], function: Function) -> Any:
    pairs, count = list(zip(operands, axes, strict=True)), FIXED_OPERANDS + function.parameter_count
    fixed = [x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs[:count]]
    directions = [primitives.batch_in_front(batch, x, i) for x, i in pairs[count:]]
    return _derivative.bind(*fixed, *directions, function=function), 0


def _result_type(*operands: Any, function: Function) -> Any:
    return operands[-1].update(weak_type=False)


_derivative = primitives.primitive(
    "matrix_function_derivative", _evaluate, _result_type, "function"
)
primitives.EXPANSIONS[_derivative] = _evaluate
primitives.define_derivatives(_derivative, _jvp, _transpose)
primitives.define_batching(_derivative, _batch)
