"""What a model is asked, and what it answers."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.problem import Problem
from jaxdnm.solvers.precision import Precision, Ruler
from jaxdnm.solvers.trial import Trial


class Region(NamedTuple):
    """Where a step may go."""

    radius: Array  # Bounds `Model.length`. It is learnt from trials, and starts infinite.
    reach: Array  # Bounds each coordinate, whatever the trials have shown.


class Direction(NamedTuple):
    """A step, or on inspection the solution for a generic right-hand side.

    The latter leans toward the directions in which the derivative is weakest.
    """

    step: Array
    image: Array  # The derivative applied to `step`.
    exact: Array  # The equation is solved, up to rounding, and a Hessian has shown no descent.
    finite: Array  # The derivative is.
    products: Array
    scales: Array  # The model's state: its own unit for each coordinate, or one for all.
    # For inspection only:
    witness: Array  # Its product with the residual tells how far along `step` the point is.
    condition: Array


class Suspects(NamedTuple):
    """The directions along which a point is most likely to be no solution."""

    ways: Array  # As rows, of which the first `count` matter.
    count: Array
    flat: Array  # The model cannot tell the curvature along each from none.
    settled: Array  # Newton's equation has already fixed the point along each.


class Model(abc.ABC):
    """The model at the point that `trial` reached. `scales` is what the last model left."""

    order: ClassVar[int]  # That of the merit which it models.

    def __init__(self, problem: Problem, trial: Trial, ruler: Ruler, scales: Array) -> None:
        self.problem, self.coordinates, self.ruler = problem, problem.coordinates, ruler
        self.iterate, self.derivative, self.scales = trial.reached, trial.derivative, scales
        self.precision = Precision(trial.reached.residual)

    @staticmethod
    def initial_scales(like: Array) -> Array:
        return jnp.zeros_like(like)

    @abc.abstractmethod
    def solve(self, inspecting: Array, region: Region, enough: Array, active: Array) -> Direction:
        """Newton's step, or the inspection. No residual below `enough` is needed."""

    @abc.abstractmethod
    def bend(self, newton: Direction, region: Region, active: Array) -> Direction:
        """A step inside `region`, turned from Newton's toward steepest descent."""

    @classmethod
    @abc.abstractmethod
    def length(cls, step: Array, scales: Array) -> Array:
        """A step's length in the model's units.

        Its power `order` is what so long a step would do to the merit in a stiff direction.
        """

    @abc.abstractmethod
    def sensitivity(self, direction: Direction) -> Array:
        """How much each entry of the residual changes when the point moves by its own length."""

    @abc.abstractmethod
    def suspects(self, inspection: Direction) -> Suspects: ...

    @abc.abstractmethod
    def is_flat_along(self, step: Array, inspection: Direction) -> Array:
        """Whether `step` may lie mostly along directions that have no curvature."""
