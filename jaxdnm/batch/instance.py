"""The function that `batch_map` maps, with its solves adapted to a chunk."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.late import Batch, Late, intercepted, is_mapped
from jaxdnm._jax.traced import Traced
from jaxdnm.batch.schedule import Schedule
from jaxdnm.status import Cause


@dataclasses.dataclass(frozen=True)
class Instance:
    """It is called under `vmap`. A solve in a user's loop or branch is left as it is."""

    function: Traced
    diagnoses: bool

    @property
    def key(self) -> Hashable:
        return self.function.key, self.diagnoses

    def __call__(
        self, values: list[Any], instance: list[Any], is_real: Array
    ) -> tuple[list[Any], Array]:
        """The results, and whether they lack a diagnosis. The solves of padding end at once."""
        traced = jax.make_jaxpr(lambda *a: self.function(*a))(values, instance)
        is_doubtful = jnp.zeros_like(is_real)

        def adapt(late: Late, batch: Batch, operands: list[Any]) -> list[Array]:
            nonlocal is_doubtful
            # The instances share such a solve, or a second run would repeat what it prints.
            if traced.effects or 0 in batch.sizes or not any(map(is_mapped, operands)):
                return late(operands, batch)
            if not isinstance(schedule := late.function, Schedule):
                return late([is_real, *operands[1:]] if late.is_solve else operands, batch)
            operands = schedule.skipped_unless(is_real, operands)
            if self.diagnoses or schedule.stages.diagnose is None:
                return late(operands, batch)
            results = dataclasses.replace(late, function=schedule.undiagnosed())(operands, batch)
            is_doubtful |= jnp.any(schedule.causes_in(results) == Cause.DOUBTFUL)
            return results

        return intercepted(traced, [*values, *instance], adapt), is_doubtful
