"""Control flow over pytrees that stays cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` with a scalar condition, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _in_any_instance(condition: Array) -> Array:
    return condition


@_in_any_instance.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_instance(jnp.any(condition)), False


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition` holds, and `otherwise` if not.

    Under `vmap` a plain `lax.cond` always runs both branches, and XLA hoists the work out
    of a loop of zero trips. This skips it unless some instance needs it.
    """

    def run() -> Tree:
        result = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), compute(), otherwise)
        return select(condition, result, otherwise)

    return lax.cond(_in_any_instance(condition), run, lambda: otherwise)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or infinity."""
    flags = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, flags)


def zeros_like_result(compute: Callable[[], Tree]) -> Tree:
    """Zeros shaped like `compute()`, which is not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation hides the value of some leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
