"""What a linear solver tells the diagnosis of a doubtful point.

Above all it names *suspects*: the directions in which the point is most likely to be no solution.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linear.model import Model, faded
from jaxdnm.linear.scaling import Scaling


class Doubt(NamedTuple):
    """What the loop knows of a point that has failed the certificate."""

    active: Array  # If not, no work need be done.
    weakest: Array  # The direction that the condition estimate found.
    last_slow_step: Array  # The last step that gained next to nothing for its length.
    meets_tol: Array


class Suspects(NamedTuple):
    directions: Array  # As rows, of which the first `used` matter.
    used: Array
    null: Array  # The model cannot tell the curvature along each from none.
    # The scan need not show that the point is within `small` of the solution along this line:
    # Newton's equation has shown that, or the direction is known too roughly.
    settled: Array
    spans: Array | None = None  # How far each must also be read, in the mixed norm.


class Analysis(abc.ABC):
    """What is known of the derivative at the point."""

    sensitivity: Array  # How much each entry of the residual changes over the point's own length.
    column_norms: Array  # As in `Matrices`. Without a matrix, they are estimated.
    # Each of the rest is known to one solver alone.
    decrement: Array | float = 0.0  # The fall of an objective that `tol` has left undone.
    is_inaccurate: Array | bool = False  # The estimate puts the solution elsewhere.
    is_regular: Array | bool = False  # The estimate found the derivative regular.
    refusal: Array | int = 0  # A `Cause` for which there is no analysis.

    def __init__(self, model: Model, scaling: Scaling, doubt: Doubt) -> None:
        self.model, self.scaling, self.weakest = model, scaling, doubt.weakest
        self.precision, self.is_minimum = model.precision, model.problem.goal == "minimum"
        # From a regular solution the merit grows as the distance to this power.
        self.order = 2 if self.is_minimum else 1
        coordinates = model.problem.coordinates
        self.position = jnp.where(model.norm.flat, coordinates.position(model.iterate.frame), 0)

    def stiff_change(self, step: Array) -> Array:
        """What so long a step would do to the merit along the stiffest direction."""
        return self.scaling.stiff_change(self.scaling.length(step), self.order)

    @abc.abstractmethod
    def suspects(self) -> Suspects: ...

    @abc.abstractmethod
    def is_null(self, step: Array) -> Array:
        """Whether the step may lie mostly in the numerical null space."""

    def least_worth(self) -> Array:
        """The least that any unknown's own length was worth; zero unless one has faded."""
        model, peak = self.model, self.scaling.peak
        assert peak is not None
        least = jnp.min(model.free_part(peak * model.norm.typical, jnp.inf)) ** 2
        return jnp.where(jnp.any(faded(model, model.free_part(self.column_norms), peak)), least, 0)

    @abc.abstractmethod
    def polish(self, rounding: Array) -> Array:
        """For a zero, the step that removes all of the residual but its rounding.

        `rounding` is as measured. A spectrum has a bound of its own for each direction.
        """

    def error_beside(self, direction: Array) -> Array:
        """How far off the point is, but for a level `direction`. Zero if the suspects show it."""
        return jnp.zeros((), direction.dtype)
