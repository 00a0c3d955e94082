"""The certificate of a regular solution.

That Newton's step has become negligible shows little: it is short beside a pole too, and wherever
rounding has swallowed a slope. So two more things are asked of a point that has arrived.

1. A *condition estimate* must find the derivative regular, and for a minimum definite. It also
   gives the direction in which the derivative is weakest.
2. At a *probe* a little way to each side along that direction, the residual must point back as the
   model predicts. That fails at a kink, beside a pole, and where rounding has hidden a slope.

Both run on the loop's own solve and its own copy of the function. A point that fails is `DOUBTFUL`,
and is left to the diagnosis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import norms, sums
from jaxdnm.linalg.tolerances import SLIGHT, Tolerance
from jaxdnm.linear.interface import Step
from jaxdnm.linear.model import Model
from jaxdnm.linear.trial import Kind, Move
from jaxdnm.optimality.record import LINEAR_STEPS, Record, Stage
from jaxdnm.status import Cause


class Ruling(NamedTuple):
    """A cause to stop with, or else a move."""

    cause: Array
    move: Move
    record: Record


def read_estimate(
    record: Record, model: Model, estimate: Step, tol: Tolerance, has_moved: Array
) -> Ruling:
    """The first probe, if the estimate leaves any need for one."""
    precision, norm, last_step = model.precision, model.norm, model.trial.move.step
    is_regular = estimate.exact & record.has_arrived

    # The probes go far beyond rounding, but no further than the error that we allow.
    last, weakest = norm.lengths(last_step / norm.coarse, estimate.step / norm.coarse)
    blur = estimate.condition * precision.rounding
    size = (
        jnp.clip(jnp.maximum(last / SLIGHT**2, blur), precision.sqrt_eps, precision.small) / weakest
    )
    if norm.flat.any():
        # `small` has an absolute part, which only a well-conditioned problem may lean on.
        vectors = precision.small * norm.magnitudes, estimate.step
        allowed, probe = norms(*(estimate.scaling.columns * v for v in vectors))
        is_ill = estimate.condition * precision.eps > precision.small
        size = jnp.where(is_ill, jnp.minimum(size, allowed / probe), size)

    # `tol` needs no probes, but a start that meets it at once may sit on a kink.
    cause = jnp.where(tol.given & has_moved, record.converged_cause(is_regular=True), Cause.RUNNING)
    cause = jnp.where(is_regular, cause, Cause.DOUBTFUL)
    if model.derivative.free is not None:
        # A corner against which the gradient presses in every direction needs no more evidence.
        cause = jnp.where(
            jnp.any(model.derivative.free), cause, record.converged_cause(is_regular=True)
        )
    if model.problem.goal != "minimum":
        # A residual that meets `tol` is all that is asked of a zero.
        cause = jnp.where(tol.given & record.has_arrived, record.converged_cause(is_regular), cause)
        record = record._replace(left=estimate.left)
    move = Move.along(Kind.PROBE, estimate.step, estimate.image, size)
    return Ruling(cause, move, record._replace(last_length=last))


def read_probe(record: Record, model: Model, tol: Tolerance) -> Ruling:
    """It agrees if the residual's part along the left vector is the model's, within a half."""
    trial, move, is_minimum = model.trial, model.trial.move, model.problem.goal == "minimum"
    left = move.step if is_minimum else record.left
    assert left is not None
    carried = model.problem.coordinates.carry(trial.origin.frame, trial.reached.frame, left, False)
    seen, before, predicted = sums(
        carried * trial.reached.residual, left * trial.origin.residual, left * move.image
    )
    # With `tol`, the point need not lie between the probes.
    seen -= jnp.where(tol.given, before, 0)
    share = seen / (move.size * predicted)
    agrees = trial.finite & (jnp.abs(share - 1) < 1 / 2)
    # A residual that grows far faster than predicted shows a multiple zero, even if the solve
    # started there and has seen no rate of convergence.
    is_multiple = trial.finite & (jnp.abs(share) > 1 / SLIGHT)
    record = record._replace(linear_steps=jnp.where(is_multiple, LINEAR_STEPS, record.linear_steps))
    if model.problem.box is not None:
        # No better point lies beyond a bound.
        agrees |= jnp.any(trial.step != move.size * move.step)
    cause = jnp.where(
        move.kind == Kind.PROBE_BACK, record.converged_cause(is_regular=True), Cause.RUNNING
    )
    # A residual that would not fall was put down to rounding, which a kink refutes.
    is_refuted = ~agrees & (record.stage == Stage.NOISY) & (not is_minimum)
    return Ruling(
        jnp.where(agrees, cause, Cause.DOUBTFUL),
        move._replace(kind=jnp.int32(Kind.PROBE_BACK), size=-move.size),
        record.with_stage(is_refuted, Stage.STUCK),
    )
