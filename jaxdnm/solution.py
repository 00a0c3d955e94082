"""What a solve returns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm import _migrations
from jaxdnm._jax.control import is_traced
from jaxdnm._jax.meshes import placed_by_compiler
from jaxdnm.messages import Context, summary
from jaxdnm.status import Cause, Status


class History(NamedTuple):
    """Arrays of length `max_steps + 1`. Entry 0 is the start; entries past the end are NaN."""

    residual_norm: Array
    """The residual's Riemannian norm."""
    value: Array
    """The objective; all NaN for a field."""
    step_size: Array
    """The fraction of the full step that led to this point; zero for the start."""
    fallback: Array
    """Whether that step was not along Newton's direction; False past the end."""
    point: Any = None
    """With `history="points"`, the iterates, stacked on a leading axis; otherwise None."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve, as a pytree. Under `vmap` every field gains a batch axis.

    `solution[i]` is then instance i, for any NumPy index into the batch.
    """

    point: Any
    """The solution, or the last good point if the solve failed."""
    status: Array
    """A `Status`, as an integer array."""
    success: Array
    """Whether the status is `CONVERGED`."""
    residual_norm: Array
    """The Riemannian norm of the field or gradient; under constraints, the KKT residual."""
    value: Array | None
    """The objective at `point`; None for a field."""
    steps: Array
    """The number of steps taken."""
    evaluations: Array
    """Evaluations of the field or gradient: the start, and every line-search trial."""
    products: Array
    """Products of the derivative, or its adjoint, with a vector."""
    history: History | None
    """A record of every step, if the call asked for one."""
    _cause: Array
    aux: Any = None
    """With `has_aux=True`, the second result of `fun` at `point`."""
    multipliers: Any = None
    """A dict of the Lagrange multipliers, under "equality" and "inequality"; or None."""
    _context: Array | None = None  # The flags of a `Context`, which choose the message's advice.

    @property
    def regular(self) -> Array:
        """Whether the solve succeeded where the derivative is nonsingular; for a minimum, definite.

        The error is then bounded. Any other success is not unique, or is a multiple root.
        """
        return self._cause == Cause.CONVERGED

    def __getitem__(self, index: Any) -> "Solution":
        shape = self._batch_shape("index")
        xp: Any = jnp if is_traced(index) else np
        # The index must not reach the axes of a point, and NumPy refuses one that is out of range.
        places = xp.arange(math.prod(shape)).reshape(shape)[index]
        where = xp.unravel_index(places, shape)
        return placed_by_compiler(_picked)(self, where)

    def best(self) -> "Solution":
        """The successful instance of least `value`, along the first axis of a batch.

        For a field it is that of least `residual_norm`. If none succeeded, all take part.
        """
        shape = self._batch_shape("choose from")
        merit = self.residual_norm if self.value is None else self.value
        first = placed_by_compiler(_first_in_rank)(self.success, merit)
        return self[first, *np.indices(shape[1:])]

    def _batch_shape(self, verb: str) -> tuple[int, ...]:
        if not np.ndim(self.status):
            raise TypeError(
                f"This is a single solution, not a batch to {verb}. Its answer is `point`. For "
                "many starts, use jax.vmap or batch_map."
            )
        return np.shape(self.status)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line for each kind of ending."""
        if is_traced(self._cause):
            return "The solve is being traced; read its message outside jit and vmap."
        causes, context = np.asarray(jax.block_until_ready(self._cause)), Context(0)
        if self._context is not None and causes.size:
            context = Context(int(np.max(self._context)))
        if self.value is None:
            context |= Context.FIELD
        if self.residual_norm.dtype == np.float32:
            context |= Context.FLOAT32
        return summary(causes, context)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Solution(status={self.status!r})"
        status = np.asarray(jax.block_until_ready(self.status))
        if status.ndim == 0:
            value = "" if self.value is None else f", value={float(self.value):.6g}"
            return (
                f"Solution({Status(int(status)).name}, steps={int(self.steps)}, "
                f"residual_norm={float(self.residual_norm):.2e}{value})"
            )
        counts = [f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s)]
        most = np.max(np.asarray(self.steps), initial=0)
        return f"Solution(batch of shape {status.shape}: {', '.join(counts)}; steps <= {most})"


def _picked(batch: Solution, where: tuple[Any, ...]) -> Solution:
    return jax.tree.map(lambda a: (jnp.asarray(a) if is_traced(where) else a)[where], batch)


def _first_in_rank(success: Any, merit: Any) -> Any:
    """Successes come before failures, and NaN last."""
    xp: Any = jnp if isinstance(merit, Array) or is_traced(success) else np
    competes = (success | ~xp.any(success, axis=0)) & ~xp.isnan(merit)
    return xp.argmin(xp.where(competes, xp.nan_to_num(merit), xp.inf), axis=0)


def __getattr__(name: str) -> Any:
    return _migrations.renamed_class(globals(), name)
