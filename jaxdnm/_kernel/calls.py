"""Asking for a kernel from traced code. Where there can be none, XLA compiles the same code."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.late import Batch, compiled_late
from jaxdnm._jax.meshes import Tree
from jaxdnm._kernel.compiler import SizeLimits
from jaxdnm._kernel.graph import Unsupported
from jaxdnm._kernel.mapping import Mapped

Arrays = list[Array]


class Request(NamedTuple):
    """For a kernel within some limits."""

    limits: SizeLimits
    # It is told why there can be no kernel. If it returns, XLA takes over.
    refuse: Callable[[object], None] = lambda reason: None
    is_solve: bool = True  # If not, it may become part of another kernel.

    def attempt(self, kernel: Callable[[SizeLimits], Arrays], xla: Callable[[], Arrays]) -> Arrays:
        try:
            return kernel(self.limits)
        except Unsupported as reason:
            self.refuse(reason)
        return xla()


def in_one_kernel(
    compute: Callable[[], Tree], request: Request | None, has_effects: bool = False
) -> Tree:
    """`compute()`, which has no derivative, for the instances of every `vmap` around it."""
    if request is None or not backend.allows_kernels():
        return compute()
    if has_effects:
        request.refuse("it prints, or has another effect")
    elif jax.sharding.get_abstract_mesh().auto_axes:
        request.refuse("it is under a mesh, and not in shard_map")
    else:
        return compiled_late(compute, functools.partial(_compile, request), request.is_solve)
    return compute()


def _compile(
    request: Request, function: Callable[[Arrays], Arrays], batch: Batch, operands: Arrays
) -> Arrays:
    return request.attempt(
        lambda limits: Mapped(function, batch, operands, limits)(operands),
        lambda: batch.map(function, operands),
    )
