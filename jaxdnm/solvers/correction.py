"""The second-order correction, by which a step follows a curved valley.

A straight step along such a valley climbs its wall. The gradient at the trial then differs from the
model's, and one more solve cancels the difference. With that solution c the path becomes the
parabola t s + t² c. For a fit this is geodesic acceleration (Transtrum and Sethna, 2012), with the
trial in place of their finite difference.
"""

import jax.numpy as jnp
from jax import Array

from jaxdnm.linear.interface import Step, StepRequest
from jaxdnm.linear.model import Model
from jaxdnm.linear.trial import Kind
from jaxdnm.solvers.convergence import Lengths
from jaxdnm.solvers.merit import GOOD, Progress
from jaxdnm.solvers.trust_region import RegionState, step_over_point

# A correction may be this share of its step, or else a parabola is no guide.
LONGEST = 1 / 8


def is_wanted(
    correction: Array, region: RegionState, model: Model, progress: Progress, lengths: Lengths
) -> Array:
    """For the first trial of a modest step that did worse than predicted, beyond rounding."""
    move, precision = model.trial.move, model.precision
    is_first = (move.size == region.first_size) & jnp.all(correction == 0)
    is_long = (move.kind == Kind.NEWTON) & (lengths.mixed > precision.short)
    is_long |= (move.kind == Kind.DESCENT) & (lengths.mixed > precision.sqrt_eps)
    is_poor = ~(progress.gain_ratio > GOOD) & (step_over_point(model, lengths) <= 1)
    return model.trial.finite & is_first & is_long & is_poor


def requested(request: StepRequest, model: Model, lengths: Lengths, wanted: Array) -> StepRequest:
    """If it is `wanted`, the correction takes the place of the step."""
    origin, move = model.trial.origin, model.trial.move
    predicted = origin.residual + move.size * move.image
    predicted = model.problem.coordinates.carry(origin.frame, model.iterate.frame, predicted, False)
    return request._replace(
        active=request.active | wanted,
        radius=jnp.where(wanted, LONGEST * move.size * lengths.in_model, request.radius),
        offset=jnp.where(wanted, -model.free_part(predicted), 0),
    )


def from_step(model: Model, found: Step) -> tuple[Array, Array]:
    """The parabola's c, and whether it is of any use."""
    trial = model.trial
    step = model.problem.coordinates.carry(
        trial.reached.frame, trial.origin.frame, found.step, False
    )
    # Where the model is faint, its own norm lets a correction leap.
    length = model.norm.mixed(step)
    return step / trial.move.size**2, (length > 0) & (length <= 1)
