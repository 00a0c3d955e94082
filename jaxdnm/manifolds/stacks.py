"""Lets a method that is written for one point take stacks of them, and refuses other shapes."""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdnm._jax.trees import LayoutError, match

# The methods whose arguments are all points or tangent vectors.
GEOMETRY = {
    "inner",
    "norm",
    "project",
    "exp",
    "retract",
    "log",
    "dist",
    "squared_dist",
    "transport",
}
# A user's manifold shows its shapes through `random_point`, which may call those methods.
_is_measuring = contextvars.ContextVar("is_measuring", default=False)


def over_stacks(method: Callable[..., Any]) -> Callable[..., Any]:
    """Leading axes broadcast as in NumPy, and come first in the result."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def wrapped(manifold: Any, *given: Any, **named: Any) -> Any:
        _, *arguments = signature.bind(manifold, *given, **named).arguments.items()
        values = [value for _, value in arguments]
        if _is_measuring.get():
            return method(manifold, *values)
        slots = _slots_of(manifold)
        try:
            parts = [match(name, slots, value) for name, value in arguments]
        except LayoutError:
            # The method itself says what is wrong with the containers.
            return method(manifold, *values)
        stacks = [_leading_axes(manifold, slots, located) for located in parts]
        is_native = method.__name__ in manifold._takes_stack_for_y and not any(stacks[0])
        if is_native or not any(map(any, stacks)):
            return method(manifold, *values)
        layout: Any = jax.tree.structure(_slots_of(manifold._laid_out_as(values[0])))
        arrays = [[jnp.asarray(part) for _, part in located] for located in parts]
        return _mapped(lambda rows: method(manifold, *map(layout.unflatten, rows)), arrays, stacks)

    return wrapped


def demand_one_point(manifold: Any, method: str, x: Any) -> None:
    if not _is_measuring.get():
        slots = _slots_of(manifold)
        if stack := max(_leading_axes(manifold, slots, match("x", slots, x))):
            raise ValueError(
                f"{method} takes one point of {manifold!r}, not a stack of the shape {stack}. "
                "Use jax.vmap, with a key for each."
            )


def _slots_of(manifold: Any) -> Any:
    token = _is_measuring.set(True)
    try:
        return manifold._slots()
    finally:
        _is_measuring.reset(token)


def _leading_axes(manifold: Any, slots: Any, located: list[tuple[str, Any]]) -> list[Any]:
    """For each array of one argument, the shape of the stack that it is."""

    def of(slot: Any, name: str, part: Any) -> tuple[int, ...]:
        shape = np.shape(part)
        depth = len(shape) - len(slot.shape)
        # A number, or in flat space any smaller array, is broadcast by the arithmetic itself.
        if depth < 0 and (not shape or slot.field == "either"):
            return ()
        if depth < 0 or shape[depth:] != slot.shape:
            raise ValueError(
                f"{name} has the shape {shape}, but {manifold!r} needs {slot.shape}, with any "
                "axes of a stack in front."
            )
        return shape[:depth]

    return [of(slot, *pair) for slot, pair in zip(jax.tree.leaves(slots), located, strict=True)]


def _mapped(function: Callable[[Any], Any], arrays: Any, stacks: Any) -> Any:
    """An array is shared along the axes that it lacks, so work on it alone is done once."""
    shapes = [stack for argument in stacks for stack in argument]
    try:
        whole = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, dict.fromkeys(filter(None, shapes))))
        raise ValueError(f"Stacks of the shapes {listed} cannot be broadcast together.") from None

    def aligned(stack: tuple[int, ...]) -> tuple[int, ...]:
        return (1,) * (len(whole) - len(stack)) + stack

    def without_shared_axes(array: Any, stack: tuple[int, ...]) -> Any:
        own = [n for n, full in zip(aligned(stack), whole, strict=True) if n == full]
        return array.reshape((*own, *array.shape[len(stack) :])) if stack else array

    def axis(level: int, _: Any, stack: tuple[int, ...]) -> int | None:
        return 0 if stack and aligned(stack)[level] == whole[level] else None

    for level in reversed(range(len(whole))):
        axes = jax.tree.map(functools.partial(axis, level), arrays, stacks)
        function = jax.vmap(function, (axes,))
    return function(jax.tree.map(without_shared_axes, arrays, stacks))
