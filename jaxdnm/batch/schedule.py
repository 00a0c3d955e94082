"""Compiles a batch of solves as one kernel where that is asked for, and otherwise through XLA."""

import dataclasses
import functools

import jax
from jax import Array

from jaxdnm._jax.late import Batch
from jaxdnm._kernel import Request
from jaxdnm.batch.in_kernel import solve_in_kernel
from jaxdnm.batch.stragglers import Blocks, Operands, Stages
from jaxdnm.solution import Solution
from jaxdnm.solvers.loop import State


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A function for a `Late` call. Its operands begin with the patience, and the validity."""

    stages: Stages
    state: State  # Only the types, as in `solution`.
    solution: Solution
    request: Request | None

    def __call__(self, batch: Batch, operands: Operands) -> list[Array]:
        in_blocks = functools.partial(Blocks(self.stages, self.state), batch, operands)
        if self.request is None:
            return in_blocks()
        solve = self.stages.alone, self.causes_in, batch, operands
        return self.request.attempt(functools.partial(solve_in_kernel, *solve), in_blocks)

    def skipped_unless(self, condition: Array, operands: Operands) -> Operands:
        patience, valid, *rest = operands
        return [patience, valid & condition, *rest]

    def undiagnosed(self) -> "Schedule":
        return dataclasses.replace(self, stages=self.stages._replace(diagnose=None))

    def causes_in(self, results: list[Array]) -> Array:
        return jax.tree.unflatten(jax.tree.structure(self.solution), results)._cause
