"""Runs a batch of solves through XLA in blocks, so that no instance waits long for another.

Every iteration of a batched loop costs as much as its first. So a block stops once most of it is
done, and what is left of all blocks is gathered into new ones, which go on from their state. The
few that need a diagnosis get it in narrower blocks. Each stage is compiled once, for its block's
width.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import when, while_loop
from jaxdnm._jax.late import Batch
from jaxdnm._jax.meshes import vary_like
from jaxdnm.solution import Solution
from jaxdnm.solvers.loop import NO_STRAGGLERS, State
from jaxdnm.status import Cause

# A block has so many instances, or fewer if their data and state exceed so many numbers.
CPU_BLOCK, ACCELERATOR_BLOCK = (32, 2**17), (16384, 2**22)
# A block stops when one in so many is left. One for a diagnosis is narrower by the second factor.
ONE_IN, NARROWER = 2, 8

Operands = list[Array]


class Need(enum.IntEnum):
    NOTHING = 0
    ITERATIONS = 1
    DIAGNOSIS = 2


class Stages(NamedTuple):
    """One solve. `iterate` stops early if no more than a given count of its batch is running."""

    start: Callable[[Operands], State]
    iterate: Callable[[State, Any, Operands], State]
    diagnose: Callable[[State, Operands], State] | None
    report: Callable[[State, Operands], Solution]

    def need(self, state: State) -> Array:
        is_doubtful = (state.plan.cause == Cause.DOUBTFUL) & (self.diagnose is not None)
        need = jnp.where(is_doubtful, Need.DIAGNOSIS, Need.NOTHING)
        return jnp.where(state.plan.cause < 0, Need.ITERATIONS, need).astype(jnp.int32)

    def if_doubtful(self, state: State, operands: Operands) -> State:
        diagnose = self.diagnose
        assert diagnose is not None
        return when(state.plan.cause == Cause.DOUBTFUL, lambda: diagnose(state, operands), state)

    def alone(self, operands: Operands) -> Solution:
        def iterate(state: State) -> State:
            return self.iterate(state, vary_like(NO_STRAGGLERS, state), operands)

        def is_open(state: State) -> Array:
            return self.need(state) != Need.NOTHING

        start = self.start(operands)
        if self.diagnose is None:
            return self.report(iterate(start), operands)
        end = while_loop(is_open, lambda state: self.if_doubtful(iterate(state), operands), start)
        return self.report(end, operands)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """A state is *packed* as its `Need` and a vector for each dtype."""

    stages: Stages
    like: State

    def __call__(self, batch: Batch, operands: Operands) -> list[Array]:
        size, (width, narrow) = math.prod(batch.sizes), self._widths(batch, operands)
        if size <= narrow or batch.is_spread:
            return jax.tree.leaves(batch.map(self.stages.alone, operands))
        return self._in_blocks(batch, operands, min(width, size), narrow)

    def _pack(self, state: State) -> list[Array]:
        leaves = jax.tree.leaves(state)
        groups = ([a.ravel() for a in leaves if a.dtype == dtype] for dtype in self._dtypes)
        return [self.stages.need(state), *map(jnp.concatenate, groups)]

    def _unpack(self, packed: list[Array]) -> State:
        vectors = dict(zip(self._dtypes, packed[1:], strict=True))
        ends = dict.fromkeys(self._dtypes, 0)

        def take(kind: Any) -> Array:
            start, ends[kind.dtype] = ends[kind.dtype], ends[kind.dtype] + kind.size
            piece = lax.slice_in_dim(vectors[kind.dtype], start, start + kind.size)
            return piece.reshape(kind.shape)

        return jax.tree.map(take, self.like)

    @functools.cached_property
    def _dtypes(self) -> list[Any]:
        return list(dict.fromkeys(kind.dtype for kind in jax.tree.leaves(self.like)))

    def _widths(self, batch: Batch, operands: Operands) -> tuple[int, int]:
        pairs = list(zip(operands, batch.varies, strict=True))
        numbers = sum(math.prod(a.shape[sum(varies) :]) for a, varies in pairs if any(varies))
        numbers += sum(kind.size for kind in jax.tree.leaves(self.like))
        most, room = CPU_BLOCK if backend.takes_cpu_path() else ACCELERATOR_BLOCK
        # A matrix that the instances share is read once for each block, which must be worth that.
        shared = sum(a.size for a, varies in pairs if not any(varies))
        width = max(1, min(most, room // numbers), min(2 * most, shared // numbers))
        width = 2 ** (width.bit_length() - 1)
        return width, max(1, width // NARROWER)

    def _in_blocks(self, batch: Batch, operands: Operands, width: int, narrow: int) -> list[Array]:
        size, own, stages = math.prod(batch.sizes), len(operands), self.stages
        packed = batch.map(lambda row: self._pack(stages.start(row)), operands)
        packed = [a.reshape(size, *a.shape[len(batch.sizes) :]) for a in packed]

        def is_open(packed: list[Array]) -> Array:
            return jnp.any(packed[0] != Need.NOTHING)

        def one_pass(packed: list[Array]) -> list[Array]:
            few = jnp.where(
                jnp.sum(packed[0] == Need.ITERATIONS) > width, width // ONE_IN, NO_STRAGGLERS
            )

            def iterate(state: State, operands: Operands) -> State:
                return stages.iterate(state, vary_like(few, state), operands)

            packed = self._serve(Need.ITERATIONS, iterate, width, packed, batch, operands)
            if stages.diagnose is None:
                return packed
            return self._serve(Need.DIAGNOSIS, stages.if_doubtful, narrow, packed, batch, operands)

        packed = [
            a.reshape(*batch.sizes, *a.shape[1:]) for a in while_loop(is_open, one_pass, packed)
        ]
        found = batch.extended(len(packed)).map(
            lambda every: stages.report(self._unpack(every[own:]), every[:own]), operands + packed
        )
        return jax.tree.leaves(found)

    def _serve(
        self,
        need: Need,
        stage: Callable[[State, Operands], State],
        width: int,
        packed: list[Array],
        batch: Batch,
        operands: Operands,
    ) -> list[Array]:
        """Apply `stage` to all that have this need. Others only fill the last block."""

        def one(packed: list[Array], operands: Operands) -> list[Array]:
            state = self._unpack(packed)
            plan = state.plan.with_cause(packed[0] != need, Cause.INVALID_INPUT)
            new = self._pack(stage(state._replace(plan=plan), operands))
            return [jnp.where(packed[0] == need, *pair) for pair in zip(new, packed, strict=True)]

        def block(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            first, packed = state
            rows = lax.dynamic_slice_in_dim(order, first, width, allow_negative_indices=False)
            data, axes = batch.take(operands, rows)
            taken = [a.at[rows].get(mode="promise_in_bounds") for a in packed]
            pairs = zip(packed, jax.vmap(one, (0, axes))(taken, data), strict=True)
            options: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True}
            return first + width, [a.at[rows].set(new, **options) for a, new in pairs]

        if batch.sizes == (width,):
            return jax.vmap(one, (0, batch.axes(0)))(packed, operands)
        waits = packed[0] == need
        _, order = lax.sort((~waits, jnp.arange(len(waits), dtype=jnp.uint32)), is_stable=True)
        count = jnp.sum(waits, dtype=jnp.int32)
        return while_loop(lambda state: state[0] < count, block, (jnp.int32(0), packed))[1]
