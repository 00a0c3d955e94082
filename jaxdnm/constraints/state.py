"""What the interior-point method carries from one iteration to the next."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.constraints.barrier import Barrier, PrimalDual, Sides
from jaxdnm.constraints.crossover import Crossover
from jaxdnm.constraints.filter import Filter
from jaxdnm.constraints.sizes import Sizes
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.lagrangian import Lagrangian


class Phase(enum.IntEnum):
    CROSSOVER = 0
    ENTER = 1
    SEARCH = 2
    RETURN = 3
    DONE = 4
    UNBOUNDED = 5
    INFEASIBLE = 6


class PrimalDualMove(NamedTuple):
    origin: PrimalDual
    step: PrimalDual
    size: Array
    dual_ratio: Array  # The multipliers take this multiple of `size`.
    counts: Array  # It is a step, not a return or a change of start.


class Path(NamedTuple):
    """What the barrier's steps remember."""

    point: PrimalDual  # The last that was accepted.
    barrier: Barrier
    filter: Filter
    first_size: Array  # That of the present step.
    damping: Array  # The least τ, which grows when steps are cut.
    shift: Array  # The τ that the last step needed.
    threshold: Array  # After a step this short, the crossover is tried.
    steps: Array
    short_steps: Array
    is_centred: Array  # Within cones: the multipliers have taken a whole step at the present tilt.
    goal: Array  # The violation at which a restoration ends.
    entry_slopes: Array  # `Sizes.slopes` where the path began.
    entry_scale: Array  # Scales the first μ and gaps. It shrinks with each restoration or round.


class Accepted(NamedTuple):
    """The last point that was accepted in any phase."""

    frame: Frame
    value: Array
    residual_norm: Array
    values: Array
    multipliers: Array
    sizes: Sizes
    compliance: Array
    allowed_gradient: Array
    is_solved: Array  # It meets the KKT conditions.


class Interior(NamedTuple):
    phase: Array
    move: PrimalDualMove
    path: Path
    crossover: Crossover
    found: Accepted
    extent: Array | None  # That of the scaled norm.
    horizon: Array  # A feasible point that is larger shows the objective to be unbounded,
    first_value: Array  # if it is lower than this there.
    factorises: Array  # CG has failed.
    rounds: Array
    last_value: Array  # That of the KKT point which the last round left, or NaN.

    def to(self, phase: Phase, move: PrimalDualMove | None = None) -> "Interior":
        return self._replace(phase=jnp.int32(phase), move=self.move if move is None else move)

    def along(self, **changes: Any) -> "Interior":
        return self._replace(path=self.path._replace(**changes))

    @property
    def running(self) -> Array:
        return self.phase < Phase.DONE


class Evaluated(NamedTuple):
    """A trial that has been evaluated."""

    point: PrimalDual
    at: Lagrangian
    sides: Sides
    norm: ScaledNorm
    free: Array
    has_grown: Array  # The point is larger than the last, and the objective is lower.


def staying(point: PrimalDual, step: Array) -> PrimalDualMove:
    """A move that is no step."""
    one = jnp.ones((), step.dtype)
    rest = PrimalDual(step, *jax.tree.map(jnp.zeros_like, point[1:]))
    return PrimalDualMove(point, rest, one, one, jnp.asarray(False))
