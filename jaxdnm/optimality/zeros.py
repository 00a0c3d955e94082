"""Whether a singular point in flat space is a zero, or only passes for one under rounding."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.linalg.basic import nonzero, norm, norms
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear.analysis import Analysis
from jaxdnm.linear.model import Model
from jaxdnm.optimality.record import SlowSteps
from jaxdnm.status import Cause

# A residual may be this many times the rounding that a few samples show.
ROUNDING_MARGIN = 4
# Random moves whose surprises measure a residual's rounding.
ROUNDING_SAMPLES = 12


def objection(analysis: Analysis, run: SlowSteps) -> Array:
    """A `Cause`, which is `CONVERGED` if there is none. It takes `ROUNDING_SAMPLES` readings.

    A typical size far above its coordinate lets a real residual pass for rounding, so that is
    measured. A negligible step must leave no more. Quadratic systems without a zero need this in
    float32.
    """
    model, negligible = analysis.model, analysis.precision.negligible
    responses, rounding = _sample_responses(model)
    # The model's few samples can miss an equation's size, which would then outweigh the rest.
    weights = nonzero(jnp.maximum(analysis.sensitivity, responses / negligible))
    # The polish weighs all equations alike, so it must do as well as the weakest needs.
    step = analysis.polish(rounding * jnp.minimum(ROUNDING_MARGIN * jnp.min(weights) / weights, 1))
    step = jnp.where(model.norm.mixed(step) <= negligible, step, 0)
    left = model.iterate.residual + model.derivative.apply(step)
    is_real = norm(left / weights) > ROUNDING_MARGIN * norm(rounding / weights)
    cause = jnp.where(is_real, Cause.ILL_CONDITIONED, jnp.int32(Cause.CONVERGED))
    if run.start_length is None:
        return cause
    has_leapt = _has_leapt_blindly(analysis, weights, run.last, run.start_length)
    return jnp.where(has_leapt, Cause.RUNAWAY, cause)


def _sample_responses(model: Model) -> tuple[Array, Array]:
    """What the derivative predicts of negligible moves for each equation, and what it fails to."""
    origin = model.iterate

    def respond(move: Array) -> tuple[Array, Array]:
        frame, _ = model.problem.walk(origin.frame, move, geodesic=False)
        change = model.problem.visit(frame).residual - origin.residual
        predicted = model.derivative.apply(move)
        return jnp.abs(predicted), jnp.abs(change - predicted)

    moves = generic_array(
        Probe.ROUNDING, (ROUNDING_SAMPLES, len(origin.residual)), origin.residual.dtype
    )
    responses, rounding = lax.map(respond, moves * model.precision.negligible * model.norm.typical)
    return jnp.max(responses, axis=0), jnp.max(rounding, axis=0)


def _has_leapt_blindly(
    analysis: Analysis, weights: Array, last: Array, start_length: Array
) -> Array:
    """Whether nearly all of the point comes from steps whose terms cancel in the equations.

    Equations that contradict each other lead to such steps, whose rounding then hides that. An
    inconsistent linear system with Krylov solves is the usual case.
    """
    model, precision, position = analysis.model, analysis.precision, analysis.position
    directions = jnp.stack([last, position])
    scrambled = directions * generic_array(Probe.CANCELLATION, position.shape, position.dtype)
    images = lax.map(model.derivative.apply, jnp.vstack([directions, scrambled]))
    # Squares would let one equation that the step hardly touches speak for all.
    changes = jnp.sum(jnp.abs(images) / weights, axis=1)
    # A fine grid's terms cancel too, so a regular estimate earns the benefit of the doubt.
    lost = jnp.where(analysis.is_regular, precision.eps, precision.rounding)
    step_cancels, point_cancels = precision.small * changes[:2] < lost * changes[2:]
    step, before, after = norms(last, position - last, position)
    in_several = point_cancels & (start_length < precision.short * after)
    return step_cancels & ((before < precision.short * step) | in_several)
