"""Control flow that stays cheap under `vmap`, and works under any mesh and any settings."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.meshes import Function, Tree, vary, vary_like, varying_axes


def own_settings(function: Function) -> Function:
    """Run `function` with NumPy's promotion and exact products, whatever the caller has set.

    JAX calls derivative and lowering rules later than the function, so each needs this too.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*arguments, **options)

    return cast(Function, wrapped)


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` with a scalar condition, leaf by leaf."""
    # Most leaves of a state are the same on both sides, and tracing them would take seconds.
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _in_any_instance(condition: Array) -> Array:
    return condition


@_in_any_instance.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_instance(jnp.any(condition)), False


@jax.custom_batching.custom_vmap
def _in_this_instance(condition: Array) -> Array:
    """`condition`, where it holds in some instance. Alone, that leaves nothing to select."""
    return jnp.ones_like(condition)


@_in_this_instance.def_vmap
def _keep_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, True


@jax.custom_batching.custom_vmap
def unless_few(running: Array, few: Array) -> Array:
    """`running`, unless that holds for no more than `few` instances of a batch."""
    return running


@unless_few.def_vmap
def _count_the_batch(
    size: int, batched: list[bool], running: Array, few: Array
) -> tuple[Array, bool]:
    running = jnp.broadcast_to(running, (size,))
    return running & (jnp.sum(running, dtype=jnp.int32) > few), True


def when(condition: Array | bool, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition` holds, and `otherwise` if not.

    Under `vmap` a plain `lax.cond` always runs both branches, and XLA hoists the work out
    of a loop of zero iterations. This skips it unless some instance needs it.
    """

    def run(otherwise: Tree) -> Tree:
        result = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), compute(), otherwise)
        return select(_in_this_instance(condition), result, otherwise)

    def choose(run: Callable[[Tree], Tree], otherwise: Tree) -> Tree:
        return lax.cond(_in_any_instance(condition), lambda: run(otherwise), lambda: otherwise)

    return _with_equal_axes(choose, run, vary_like(otherwise, condition))


def one_at_a_time(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """As `when`, for work that is rare and needs much memory. A batch holds one instance's."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def choose(condition: Array, values: list[Array], otherwise: Tree) -> Tree:
        def run() -> Tree:
            return jax.tree.unflatten(
                jax.tree.structure(shapes),
                jax.core.eval_jaxpr(traced.jaxpr, list(map(_opaque_if_indices, values))),
            )

        return when(condition, run, otherwise)

    in_turn = jax.custom_batching.sequential_vmap(choose)
    return when(condition, lambda: in_turn(condition, traced.consts, otherwise), otherwise)


def _opaque_if_indices(value: Array) -> Array:
    """XLA's partitioner traces a gather's indices back, and crashes at directly nested branches."""
    kind = jax.typeof(value)
    return lax.optimization_barrier(value) if kind.ndim and kind.dtype == np.int32 else value


def alone_or_batched(alone: Function, batched: Callable[..., Any]) -> Function:
    """Under `vmap`, `batched` takes a stack of what `alone` does. It must not be differentiated."""
    chosen = jax.custom_batching.custom_vmap(alone)

    @chosen.def_vmap
    @own_settings
    def in_a_batch(size: int, _: Any, a: Array) -> tuple[Any, Any]:
        result = batched(a)
        return result, jax.tree.map(lambda _: True, result)

    return cast(Function, chosen)


@jax.custom_batching.custom_vmap
def batched_alike(tree: Tree) -> Tree:
    """Under `vmap`, if any leaf differs between instances then all do.

    Without this, `vmap` traces a loop again for each part of its state that it finds to differ.
    """
    return tree


@batched_alike.def_vmap
def _batch_all(size: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
    tree = jax.tree.map(lambda a, has: a if has else lax.broadcast(a, (size,)), tree, batched[0])
    return batched_alike(tree), jax.tree.map(lambda _: True, tree)


def while_loop(
    goes_on: Callable[[Tree], Array], advance: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, for a start that may vary over fewer devices than later states."""
    return _with_equal_axes(functools.partial(lax.while_loop, goes_on), advance, start)


def repeat(times: int, advance: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`advance`, so many times over, in a loop like `while_loop`."""
    return for_each(times, lambda _, state: advance(state), start)


def for_each(count: int, advance: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`advance` with each index below `count`."""
    loop = functools.partial(lax.fori_loop, np.int32(0), np.int32(count))
    return _with_equal_axes(loop, advance, start)


def fill_in_turn(compute: Callable[[Any], Tree], count: Array, pieces: int) -> Tree:
    """`compute(i)` for each i below `count`, end to end, and zeros for the rest of the `pieces`."""

    def fill(i: Array, results: Tree) -> Tree:
        def place(result: Array, piece: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                result, piece, i, 0, allow_negative_indices=False
            )

        return jax.tree.map(place, results, compute(i))

    like = jax.eval_shape(lambda: compute(np.int32(0)))
    blank = jax.tree.map(lambda a: jnp.zeros((pieces, *a.shape), a.dtype), like)
    filled = _with_equal_axes(functools.partial(lax.fori_loop, np.int32(0), count), fill, blank)
    return jax.tree.map(lambda a: a.reshape(pieces * a.shape[1], *a.shape[2:]), filled)


class _Widened(Exception):
    """A result varies over mesh axes that its input did not."""


def _with_equal_axes(
    control: Callable[[Callable[..., Tree], Tree], Tree],
    advance: Callable[..., Tree],
    start: Tree,
) -> Tree:
    """`control(advance, start)`. `shard_map` needs a result to vary just as the input does."""
    axes = varying_axes(start)

    def checked(*state: Any) -> Tree:
        result = advance(*state)
        if not varying_axes(result) <= axes:
            raise _Widened(varying_axes(result))
        return vary(result, axes)

    while True:
        try:
            return control(lambda *state: checked(*state), vary(start, axes))
        except _Widened as widened:
            axes |= widened.args[0]


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or infinity."""
    flags = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, flags)


def zeros_unless(condition: Array, compute: Callable[[], Tree]) -> Tree:
    """`when`, with zeros otherwise. `compute` is traced only once."""
    traced = jax.jit(lambda: compute(), inline=True)
    return when(condition, traced, zeros_like_result(traced))


def zeros_like_result(compute: Callable[[], Tree]) -> Tree:
    """Zeros shaped like `compute()`, which is not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation hides the value of some leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
