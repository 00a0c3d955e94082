"""A move to try, and how it turned out."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.problem.field import Derivative, Iterate


class Kind(enum.IntEnum):
    STAY = 0  # Evaluate the current point again, for its derivative.
    NEWTON = 1  # Along the solution of Newton's equation.
    DESCENT = 2  # Along any other direction of descent.
    ESCAPE = 3  # To a lower point that the diagnosis has found.
    PROBE = 4  # To one side of a solution, only to look,
    PROBE_BACK = 5  # and then to the other.


class Move(NamedTuple):
    """The next trial lies `size` times `step` from the current point."""

    kind: Array
    size: Array
    step: Array
    image: Array  # The derivative applied to `step`.

    @classmethod
    def along(cls, kind: Any, step: Array, image: Array, size: Any = 1.0) -> "Move":
        return cls(jnp.asarray(kind, jnp.int32), jnp.asarray(size, step.dtype), step, image)

    def staying(self) -> "Move":
        return self._replace(kind=jnp.int32(Kind.STAY))

    @property
    def stays(self) -> Array:
        return self.kind == Kind.STAY

    @property
    def probes(self) -> Array:
        return self.kind >= Kind.PROBE

    @property
    def is_whole_newton(self) -> Array:
        return (self.kind == Kind.NEWTON) & (self.size == 1)


class Trial(NamedTuple):
    """A move from `origin`, and the point that it reached."""

    move: Move
    origin: Iterate
    reached: Iterate
    derivative: Derivative | None  # That at `reached`, if the method asks for one.
    finite: Array
    step: Array  # The move, or what bounds have left of it.
    ratio: Array  # The share of the residual that is left.
