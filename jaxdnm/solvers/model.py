"""The linear model of the field at one point, as a source of directions."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.problem import Derivative, Iterate, Problem
from jaxdnm.solvers.stopping import Precision


class Request(NamedTuple):
    """What a method wants of the model, and what it knows that the model cannot."""

    active: Array
    wants_step: Array
    forcing: float  # The loosest relative residual of an iterative solve.
    model_error: Array  # The share of the residual that an exact step would leave, or NaN.
    enough: Array  # A residual norm that need not be beaten.
    units: Array  # Each coordinate's own length.
    noise: Array  # A residual is rounding if moving the point by noise × units explains it.
    troubled: Array  # Progress has stopped, so look hard for singularity.
    operator_norm: Array  # The derivative's norm as last seen.
    radius: Array  # Beyond this length a step is not trusted.
    limit: Array  # No step this long is of use; curvature that asks for one counts as none.
    reach: Array  # How far to follow curvature that is not positive.


class Direction(NamedTuple):
    step: Array
    image: Array  # The derivative applied to the step.
    exact: Array  # The step solves Newton's equation, and is fit for the goal.
    products: Array
    operator_norm: Array  # Not finite if the derivative is not.
    condition: Array  # Bounds that of a Hessian known to be definite; otherwise infinite.


class Curvature(NamedTuple):
    """The Hessian's lowest curvature."""

    direction: Array
    negative: Array
    flat: Array
    products: Array

    @classmethod
    def positive(cls, like: Array) -> "Curvature":
        return cls(jnp.zeros_like(like), jnp.asarray(False), jnp.asarray(False), jnp.int32(0))


class Model(abc.ABC):
    def __init__(
        self, problem: Problem, iterate: Iterate, derivative: Derivative, request: Request
    ) -> None:
        self.problem, self.iterate = problem, iterate
        self.derivative, self.request = derivative, request
        self.precision = Precision(iterate.residual)

    @abc.abstractmethod
    def newton(self) -> Direction:
        """Newton's step, or the nearest thing to it that descends."""

    @abc.abstractmethod
    def bend(self, newton: Direction, radius: Array, active: Array) -> Direction:
        """A step of at most `radius`, turned from Newton's toward steepest descent."""

    @abc.abstractmethod
    def lowest_curvature(self, active: Array) -> Curvature:
        """For a minimum only, and only after `newton`."""
