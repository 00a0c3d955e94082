"""Compiles a batch of solves as one kernel where that is asked for, and otherwise through XLA."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxdnm._jax.late import Batch, compiled_late
from jaxdnm._jax.meshes import Tree
from jaxdnm._kernel import Limits, Mapped, Unsupported
from jaxdnm.batch.in_kernel import solve_in_kernel
from jaxdnm.batch.stragglers import Blocks, Operands, Stages
from jaxdnm.solution import Solution
from jaxdnm.solvers.loop import State
from jaxdnm.status import Cause


class Request(NamedTuple):
    """For a kernel within some limits."""

    limits: Limits
    is_demanded: bool

    def refuse(self, reason: object) -> None:
        """If this returns, XLA is to compile the solve."""
        if self.is_demanded:
            raise ValueError(
                f'compiler="kernel" cannot compile this solve, because {reason}. '
                'With compiler="auto", XLA compiles it.'
            ) from None


def in_one_kernel(
    compute: Callable[[], Tree], request: Request | None, has_effects: bool = False
) -> Tree:
    """`compute()`, which has no derivative, for the instances of every `vmap` around it."""
    if request is None:
        return compute()
    if has_effects or jax.sharding.get_abstract_mesh().auto_axes:
        request.refuse(
            "it prints, or has another effect"
            if has_effects
            else "it is under a mesh, and not in shard_map"
        )
        return compute()

    def compile(
        function: Callable[[Operands], Operands], batch: Batch, operands: Operands
    ) -> Operands:
        try:
            return Mapped(function, batch, operands, request.limits)(operands)
        except Unsupported as reason:
            request.refuse(reason)
        return batch.map(function, operands)

    return compiled_late(compute, compile)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A function for a `Late` call. Its operands begin with the patience, and the validity."""

    stages: Stages
    state: State  # Only the types, as in `solution`.
    solution: Solution
    request: Request | None

    def __call__(self, batch: Batch, operands: Operands) -> list[Array]:
        if self.request is not None:
            solve, limits = self.stages.alone, self.request.limits
            try:
                return solve_in_kernel(solve, self.solution, batch, operands, limits)
            except Unsupported as reason:
                self.request.refuse(reason)
        return Blocks(self.stages, self.state)(batch, operands)

    def skipped_unless(self, condition: Array, operands: Operands) -> Operands:
        patience, valid, *rest = operands
        return [patience, valid & condition, *rest]

    def undiagnosed(self) -> "Schedule":
        return dataclasses.replace(self, stages=self.stages._replace(diagnose=None))

    def is_doubtful(self, results: list[Array]) -> Array:
        return (
            jax.tree.unflatten(jax.tree.structure(self.solution), results)._cause == Cause.DOUBTFUL
        )
