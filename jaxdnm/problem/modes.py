"""Derivatives in both modes, for a function that JAX can differentiate in only one.

`odeint`, Diffrax and `custom_vjp` have only reverse mode, and `while_loop` only forward mode.
The missing product comes from symmetry or by transposition where it can, and otherwise from
one pass of the other mode for each entry.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten, real_dtype, unflatten
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.linear_map import linear_map
from jaxdnm._jax.meshes import vary_like
from jaxdnm._jax.primitives import is_zero
from jaxdnm._jax.traced import Traced, trace
from jaxdnm.problem.field import COLUMNS_AT_ONCE, evaluator

# Called as `function(x, parameters)`. An `Evaluate` returns a value, and a gradient or a field.
Function = Callable[[Any, list[Any]], Any]
Evaluate = Callable[[Any, list[Any]], tuple[Array, Any]]

# A function that uses none of these has both modes.
ONE_MODE = frozenset({"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"})
# So many passes in reverse take less time than it does to find out whether forward mode works.
FEW_ROWS = 256


class NoDerivativeError(TypeError):
    """JAX can differentiate the function in neither mode."""


def evaluate_in_any_mode(function: Function, is_field: bool) -> Evaluate:
    """The value and the gradient or field, with derivatives by whichever mode works."""

    @functools.cache
    def gradient_mode(structure: Any, types: tuple[Any, ...]) -> Evaluate:
        modes = [_in_reverse(function, is_field), _gradient_by_columns(function)]
        return _first_that_works(modes, structure.unflatten(types), "no gradient")

    def evaluate(x: Any, parameters: list[Any]) -> tuple[Array, Any]:
        if is_field:
            return _in_reverse(function, is_field)(x, parameters)
        leaves, structure = jax.tree.flatten((x, parameters))
        return gradient_mode(structure, tuple(map(jax.typeof, leaves)))(x, parameters)

    return _with_both_modes(jax.jit(evaluate), is_field)


def _in_reverse(function: Function, is_field: bool) -> Evaluate:
    return lambda x, parameters: evaluator(lambda y: function(y, parameters), is_field)(x)


def _gradient_by_columns(function: Function) -> Evaluate:
    def evaluate(x: Any, parameters: list[Any]) -> tuple[Array, Any]:
        def value(flat: Array) -> Array:
            return jnp.asarray(function(unflatten(flat, x), parameters), real_dtype(x))

        flat = flatten(x)
        slopes = _for_each_axis(lambda axis: jax.jvp(value, (flat,), (axis,))[1], flat)
        # JAX's gradient in a complex variable is the conjugate.
        return value(flat), jax.tree.map(jnp.conj, unflatten(slopes, x))

    return evaluate


def _for_each_axis(function: Callable[[Array], Array], like: Array) -> Array:
    """`function` of each unit vector, a few at a time."""

    def along(index: Array) -> Array:
        return function(vary_like(jax.nn.one_hot(index, like.size, dtype=like.dtype), like))

    indices = jnp.arange(like.size)
    if like.size <= COLUMNS_AT_ONCE:
        return jax.vmap(along)(indices)
    # Whole batches only, since a remainder would compile the function again.
    padded = jnp.pad(indices, (0, -like.size % COLUMNS_AT_ONCE))
    return lax.map(along, padded, batch_size=COLUMNS_AT_ONCE)[: like.size]


def _with_both_modes(evaluate: Evaluate, is_field: bool) -> Evaluate:
    wrapped = jax.custom_jvp(lambda x, parameters: evaluate(x, parameters))

    @own_settings
    def rule(primals: tuple[Any, list[Any]], tangents: tuple[Any, list[Any]]) -> tuple[Any, Any]:
        (x, parameters), result = primals, wrapped(*primals)
        changes = []
        if not all(is_zero(t) for t in jax.tree.leaves(tangents[0])):
            dx = flatten(jax.tree.map(_filled, tangents[0], x))
            changes.append(_along_point(evaluate, x, parameters, result, dx, is_field))
        for group in _moving_groups(tangents[1]):
            changes.append(_along_parameters(evaluate, x, parameters, group))
        total = sum(changes[1:], changes[0]) if changes else jnp.zeros_like(flatten(result))
        return result, unflatten(total.astype(real_dtype(result)), result)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _filled(tangent: Any, like: Array) -> Array:
    return jnp.zeros_like(like) if is_zero(tangent) else tangent


def _moving_groups(tangents: list[Any]) -> list[dict[int, Array]]:
    """The perturbed parameters, grouped so that each group can be joined into one vector."""
    groups: dict[Any, dict[int, Array]] = {}
    for i, tangent in enumerate(tangents):
        if not is_zero(tangent) and tangent.dtype != jax.dtypes.float0:
            groups.setdefault(jax.typeof(jnp.sum(tangent)), {})[i] = tangent
    return list(groups.values())


def _along_parameters(
    evaluate: Evaluate, x: Any, parameters: list[Any], moving: dict[int, Array]
) -> Array:
    like = {i: parameters[i] for i in moving}

    def flat(vector: Array) -> Array:
        moved = unflatten(vector, like)
        return flatten(evaluate(x, [moved.get(i, p) for i, p in enumerate(parameters)]))

    methods = [_forward, _reverse, _forward_without_reverse_rules]
    return _jvp_by(methods, flat, flatten(like), flatten(moving), "no derivative in its parameters")


def _along_point(
    evaluate: Evaluate, x: Any, parameters: list[Any], result: Any, dx: Array, is_field: bool
) -> Array:
    """Solvers apply this product many times, so it is never done entry by entry."""

    def flat(vector: Array) -> Array:
        return flatten(evaluate(unflatten(vector, x), parameters))

    if is_field:
        return jvp(flat, flatten(x), dx)

    def conjugate(vector: Array) -> Array:
        return flatten(jax.tree.map(jnp.conj, unflatten(vector, x)))

    methods = [_forward, _by_symmetry, _forward_without_reverse_rules]
    slope = jnp.sum(conjugate(flatten(result[1])) * dx)
    image = _jvp_by(
        methods, lambda v: conjugate(flat(v)[1:]), flatten(x), dx, "no second derivative"
    )
    return jnp.concatenate([slope[None], conjugate(image)])


def jvp(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    """The derivative of a vector function of a vector, in whichever mode it has."""
    return _jvp_by([_forward, _by_transposition, _by_rows], function, at, along, "no derivative")


def jacobian(function: Callable[[Array], tuple[Array, Any]], at: Array) -> tuple[Array, Any]:
    """The matrix of a function that also gives a second result, from one copy of it if possible."""

    def by_rows(at: Array) -> tuple[Array, Any]:
        result, pullback, aux = jax.vjp(function, at, has_aux=True)
        return _for_each_axis(functools.partial(_only, pullback), result), aux

    def by_columns(at: Array) -> tuple[Array, Any]:
        columns = _for_each_axis(lambda axis: jvp(lambda v: function(v)[0], at, axis), at)
        return columns.T, function(at)[1]

    is_short = jax.eval_shape(function, at)[0].size <= FEW_ROWS
    methods = [by_rows, by_columns] if is_short else [by_columns]
    return _first_that_works(methods, (jax.typeof(at),), "no derivative")(at)


def vjp(
    function: Callable[[Array], tuple[Array, Any]], at: Array, forces: Callable[[Any], Array]
) -> Array:
    """Jᵀ `forces(aux)`, for a function as in `jacobian`."""

    def in_reverse(at: Array) -> Array:
        _, transposed, aux = jax.vjp(function, at, has_aux=True)
        return transposed(forces(aux))[0]

    def by_matrix(at: Array) -> Array:
        matrix, aux = jacobian(function, at)
        return forces(aux) @ matrix

    return _first_that_works([in_reverse, by_matrix], (jax.typeof(at),), "no derivative")(at)


def _jvp_by(
    methods: list[Any], function: Callable[[Array], Array], at: Array, along: Array, lack: str
) -> Array:
    """The derivative of `function` at `at` along `along`, by the first of `methods` that works."""
    bound = [functools.partial(method, function) for method in methods]
    return _first_that_works(bound, (jax.typeof(at), jax.typeof(along)), lack)(at, along)


def _forward(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    _, linear = jax.linearize(function, at)
    # Through a reverse rule, this fails only when it is batched or compiled.
    jax.eval_shape(jax.vmap(linear), along[None])
    return linear_map(lambda f, v: f[0](v), _transposed_product, (linear, at), along)


def _forward_without_reverse_rules(
    function: Callable[[Array], Array], at: Array, along: Array
) -> Array:
    """A gradient has used the rules already. What they wrap may still have forward mode."""
    bare, values = trace(function, at, without_reverse_rules=True)
    return _forward(functools.partial(bare, values), at, along)


def _reverse(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    result, pullback = jax.vjp(function, at)
    fixed = (jax.tree_util.Partial(_only, pullback), result)
    return linear_map(_transposed_product, lambda f, v: f[0](v), fixed, along)


def _by_symmetry(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    return linear_map(_only, _only, jax.vjp(function, at)[1], along)


def _by_transposition(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    result, pullback = jax.vjp(function, at)
    return jax.linear_transpose(pullback, result)((along,))[0]


def _by_rows(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    result, pullback = jax.vjp(function, at)
    return _for_each_axis(functools.partial(_only, pullback), result) @ along


def _only(pullback: Any, cotangent: Array) -> Array:
    return pullback(cotangent)[0]


def _transposed_product(fixed: tuple[Any, Array], vector: Array) -> Array:
    """Aᵀ `vector`, where `fixed` holds the map A and an array like its argument."""
    apply, like = fixed
    return _first_that_works(
        [
            lambda v: jax.linear_transpose(apply, like)(v)[0],
            lambda v: _for_each_axis(lambda axis: apply(axis) @ v, like).astype(like.dtype),
        ],
        (jax.typeof(vector),),
        "no derivative",
    )(vector)


def _first_that_works(candidates: list[Any], types: tuple[Any, ...], lack: str) -> Any:
    errors = []
    for candidate in candidates:
        jitted = jax.jit(candidate, inline=True)
        try:
            jitted.trace(*types)
        except NoDerivativeError:
            raise
        except Exception as error:  # Each library refuses with an error of its own kind.
            errors.append(error)
        else:
            return jitted
    remedy = (
        "Use solver=FirstOrder(optax.lbfgs()), which needs none (though grad of a solution "
        "does), or give the gradient a rule with jax.custom_jvp."
        if lack == "no second derivative"
        else "Write that part in JAX, or give it a rule with jax.custom_jvp or jax.custom_vjp."
    )
    cause = str(errors[0]).strip().partition("\n")[0]
    raise NoDerivativeError(
        f"fun has {lack}, in forward or in reverse mode. JAX says: {cause}\n{remedy}"
    ) from errors[0]


def in_whichever_mode(attempt: Callable[[bool], Any], *functions: Traced) -> Any:
    """`attempt(one_mode_only)`, which is slower to trace if that is true."""
    if any(function.primitives & ONE_MODE for function in functions):
        return attempt(True)
    try:
        return attempt(False)
    except (NotImplementedError, TypeError, ValueError):
        # If a derivative is what is missing, this finds another or explains the lack.
        return attempt(True)
