"""Runs a function of one small matrix across a stack, as one kernel.

LAPACK takes a stack one matrix at a time, and for a small matrix most of that time is overhead.
A kernel has one matrix in each lane of a vector, or in each thread of a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import own_settings
from jaxdnm._kernel import Request, SizeLimits, in_one_kernel
from jaxdnm.linalg.basic import SMALL, matmul

# Above these sizes the platform's library is as fast, or the kernel is slow to compile.
LARGEST_ON_CPU, LARGEST_ON_ACCELERATOR = 16, 12
_REQUEST = Request(
    SizeLimits(1_000_000, 1_000_000, longest_unrolled=LARGEST_ON_CPU), is_solve=False
)


def suits_a_kernel(a: Array) -> bool:
    """A complex matrix takes twice the registers, so it must be a quarter smaller."""
    largest = LARGEST_ON_CPU if backend.takes_cpu_path() else LARGEST_ON_ACCELERATOR
    return a.shape[-1] <= (largest * 3 // 4 if jnp.iscomplexobj(a) else largest)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, as one kernel for all the `vmap`s around it. It has no derivative."""

    @jax.jit
    @own_settings
    def kernel(*arrays: Array) -> Any:
        return in_one_kernel(lambda: function(*arrays), _REQUEST)

    return lambda *arrays: kernel(*lax.stop_gradient(arrays))


def across_stack(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(item, *shared)` for each item of a stack: a kernel, if its matrices are small.

    An item is a matrix, or a pytree whose first array is one.
    """
    kernel = as_kernel(function)

    @functools.wraps(function)
    def stacked(items: Any, *shared: Any) -> Any:
        matrices = jax.tree.leaves(items)[0]
        mapped = kernel if suits_a_kernel(matrices) else function
        for _ in matrices.shape[:-2]:
            mapped = jax.vmap(mapped, (0, *[None] * len(shared)))
        return mapped(items, *shared)

    return stacked


def product(a: Array, b: Array) -> Array:
    """`a @ b` within such a function. In a kernel, a loop over the rows is far less code."""
    if len(a) <= SMALL or not suits_a_kernel(a):
        return matmul(a, b)

    def times_b(_: None, row: Array) -> tuple[None, Array]:
        return None, jnp.sum(row[:, None] * b, axis=0)

    return lax.scan(times_b, None, a)[1]
