"""The local model, its scaling, and what a linear solver is asked and answers.

The three are independent. A model is that of an objective, of a sum of squares or of a field, as
its `Derivative` says. A scaling is data, which one solve hands to the next. A linear solver is
dense, iterative or sparse.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import norm
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.tolerances import Precision
from jaxdnm.linear.trial import Trial
from jaxdnm.problem.field import Derivative, Iterate, Problem


class Model(NamedTuple):
    """X + ∇X s, at the point that `trial` reached."""

    problem: Problem
    trial: Trial
    norm: ScaledNorm

    @property
    def iterate(self) -> Iterate:
        return self.trial.reached

    @property
    def derivative(self) -> Derivative:
        return self.trial.derivative

    @property
    def precision(self) -> Precision:
        return Precision(self.iterate.residual)

    @property
    def last_step(self) -> Array:
        """The step that was last planned, in this point's coordinates."""
        frames = self.trial.origin.frame, self.iterate.frame
        return self.problem.coordinates.carry(*frames, self.trial.move.step, parallel=False)

    def pool(self, sizes: Array) -> Array:
        return self.problem.coordinates.pool(self.iterate.frame, sizes)

    def free_part(self, s: Array, otherwise: Array | float = 0) -> Array:
        """`s`, but for the active set: the coordinates that a bound holds."""
        free = self.derivative.free
        return s if free is None else jnp.where(free, s, jnp.asarray(otherwise, s.dtype))


class Scaling(NamedTuple):
    """The diagonal D of the trust region ‖D s‖ ≤ Δ, and what else is known of the model's size."""

    columns: Array  # D; one number if the coordinates are uniform.
    peak: Any  # In flat space, the largest that each column of the derivative has been.
    # The next five are for Krylov solves alone, which see no matrix.
    operator_norm: Any = None  # That of the scaled derivative; zero at the start.
    is_stale: Any = None  # That norm may have fallen, and is to be sampled.
    effort: Any = None
    noise: Any = None  # The residual's relative noise, where the point is coarsely rounded.
    estimate: Any = None  # What the last condition estimate showed, for the diagnosis.
    hints: Any = None  # Those of the sparse solver.

    def length(self, step: Array) -> Array:
        return norm(self.columns * step)

    def stiff_change(self, length: Array, order: int) -> Array:
        """What a step of this `length` would do to the merit along the stiffest direction."""
        return length**order * (1 if self.operator_norm is None else self.operator_norm)


class Survey(NamedTuple):
    """What a linear solver learns of the derivative before it solves with it."""

    last_image: Array  # The derivative applied to `Model.last_step`.
    products: Array
    own: Any  # A matrix, or samples.
    # Only where flat unknowns may differ in effect by many powers of ten:
    column_norms: Any = None  # For a fit, the columns of J, each as one number.
    natural: Array | None = None  # For `ScaledNorm.refined`.


class Request(NamedTuple):
    active: Array  # If not, no work is done.
    estimates: Array  # In place of a step: the condition number, and the weakest direction.
    radius: Array  # Δ.
    slack: float  # Newton's own step may be this many times as long.
    reach: Array | None  # Bounds each coordinate of any other step. None asks for no other.
    enough: Array  # `tol`, or zero if none is given.
    ignored: Array | None = None  # A unit vector, or zero, that an estimate is to leave out.
    offset: Array | None = None  # To add to the gradient.


class Step(NamedTuple):
    """A step within the trust region; or for an estimate, the derivative's weakest direction."""

    step: Array
    image: Array  # The derivative applied to `step`.
    # A step: it solves Newton's equation as closely as was asked, and no curvature is negative.
    # An estimate: the derivative is regular enough for probes to confirm it.
    exact: Array
    needless: Array  # The residual is all rounding, so the step means nothing.
    finite: Array  # The derivative is.
    products: Array
    scaling: Scaling
    condition: Array
    # For an estimate. Its product with the residual tells how far along `step` a point is.
    left: Array
    retry: Array | np.bool_ = np.False_  # The solve gave up, and will do better next time.
    refusal: Any = None  # A `Cause` for which the sparse solver cannot go on, or zero.


class LinearSolver(Protocol):
    def start(self, scaled_norm: ScaledNorm) -> Scaling: ...

    def survey(
        self, model: Model, scaling: Scaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        """Unless it is `wanted`, any numbers. `drifts` asks for the `last_image`."""

    def solve(self, model: Model, survey: Survey, scaling: Scaling, request: Request) -> Step: ...


def sampled_column_norms(model: Model) -> Array | None:
    """For a fit, a generic combination of the entries in each column of J, by one product."""
    squares = model.derivative.squares
    if not (squares and squares.second):
        return None
    like = squares.residuals
    generic = vary_like(generic_array(Probe.RESIDUAL_EFFECTS, like.shape, like.dtype), like)
    return jax.linear_transpose(squares.jacobian, model.iterate.residual)(generic)[0]


def natural_sizes(model: Model, column_norms: Array) -> Array:
    """For each unknown, the change that does as much as the whole point does."""
    signal = norm(column_norms * model.norm.magnitudes) + jnp.sqrt(model.iterate.value)
    return signal / jnp.abs(column_norms)


def faded(model: Model, columns: Array, peak: Array) -> Array:
    """The flat unknowns whose column has all but vanished since its `peak`, as on a plateau."""
    is_lost = model.norm.flat & (columns**2 < model.precision.noise * model.free_part(peak) ** 2)
    if not model.problem.is_fit:
        return is_lost
    # A fit that starts with huge residuals loses most of every column, and no harm is done.
    influence = model.free_part(columns * model.norm.typical)
    signal = jnp.maximum(jnp.max(influence), jnp.sqrt(model.iterate.value))
    return is_lost & (influence < model.precision.short * signal)
