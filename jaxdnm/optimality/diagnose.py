"""The diagnosis of a point whose derivative is singular, or has been contradicted.

The model is no guide there, so the merit itself is read along each suspect direction, and the worst
that any line shows is the result. Three more things can speak against the point:

- the solve ran a long way along the null space, for ever less gain;
- the point is so near its manifold's edge that rounding moves it visibly;
- for a zero, the residual only passes for rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import when, while_loop
from jaxdnm.linalg.basic import dot, norms, sums
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linalg.tolerances import SLIGHT, Tolerance
from jaxdnm.linear.analysis import Analysis, Suspects
from jaxdnm.linear.model import Model
from jaxdnm.optimality import shapes, zeros
from jaxdnm.optimality.noise import Noise, exact_fit_level
from jaxdnm.optimality.record import Record, SlowSteps
from jaxdnm.optimality.shapes import Finding
from jaxdnm.status import Cause

# Each costs a scan, and one faded unknown is enough to show a plateau.
FAINT_AXES = 3
# A bound on how far rounding moves a point may be this many times `small`.
BOUND_MARGIN = 4
# An error that is itself read from noise must be this many times `small` to count.
READING_MARGIN = 2


def diagnose(analysis: Analysis, record: Record, tol: Tolerance, active: Array) -> Finding:
    """The cause to end with, unless there is a `fall` to go on to."""
    model = analysis.model
    ignores_scale = _has_ray(model) and _ignores_scale(analysis)
    arrived = record.has_arrived | (_is_rounding(analysis, ignores_scale) & ~tol.given)
    noise, suspects = Noise.at(analysis, arrived, ignores_scale), _suspects(analysis)
    found = _examine_all(noise, suspects, record.slow_steps, ignores_scale, active)
    if not model.norm.flat.all():
        found = _refuse_if_coarse(noise, found, suspects.directions[0], record.last_length, active)
    if not analysis.is_minimum and model.norm.flat.any():
        passes = active & arrived & (found.cause == Cause.CONVERGED)
        cause = when(passes, lambda: zeros.objection(analysis, record.slow_steps), found.cause)
        found = found._replace(
            cause=cause, evaluations=found.evaluations + passes * jnp.int32(zeros.ROUNDING_SAMPLES)
        )

    cause = jnp.where(
        found.cause == Cause.CONVERGED, record.converged_cause(is_regular=False), found.cause
    )
    cause = jnp.where(arrived | (found.cause == Cause.RUNAWAY), cause, Cause.NO_DESCENT)
    cause = jnp.where(analysis.refusal > 0, analysis.refusal, cause)
    return found._replace(cause=cause.astype(jnp.int32))


def _is_rounding(analysis: Analysis, ignores_scale: Array | bool) -> Array:
    """Whether the residual is pure rounding, so that steps are noise before they are negligible.

    That happens at a multiple zero, and along a symmetry of scale. Any other gradient so faint may
    be that of a plateau. Linear systems in mixed units need this in float32.
    """
    model, terms = analysis.model, analysis.sensitivity
    sizes, rounding = jnp.abs(model.iterate.residual), model.precision.rounding
    if not analysis.is_minimum:
        return jnp.all(sizes <= rounding * terms)
    slope, scale = (jnp.max(a * model.norm.typical) for a in (sizes, terms))
    return (ignores_scale & (slope <= rounding * scale)) | (exact_fit_level(analysis) > 0)


def _has_ray(model: Model) -> bool:
    return np.broadcast_to(model.norm.flat, model.iterate.residual.shape).sum() > 1


def _suspects(analysis: Analysis) -> Suspects:
    """In flat space, the ray that most runaways follow and the faintest axes come first."""
    model, suspects = analysis.model, analysis.suspects()
    if _has_ray(model):
        directions, null = analysis.position[None], jnp.ones(1, bool)
        if analysis.is_minimum:
            axes, are_null = _faint_axes(analysis)
            directions, null = jnp.vstack([directions, axes]), jnp.append(null, are_null)
        suspects = Suspects(
            directions=jnp.vstack([directions, suspects.directions]),
            used=suspects.used + len(directions),
            null=jnp.append(null, suspects.null),
            settled=jnp.append(jnp.ones_like(null), suspects.settled),
            spans=None if suspects.spans is None else jnp.pad(suspects.spans, (len(directions), 0)),
        )
    return suspects._replace(directions=model.free_part(suspects.directions))


def _faint_axes(analysis: Analysis) -> tuple[Array, Array]:
    """The axes of the unknowns that have least effect, or zeros; and which have no curvature.

    A computed direction leans a little up the valley's wall, which hides a plateau. Fits of decays
    and growth curves from distant starts need these axes.
    """
    model, influence = analysis.model, analysis.sensitivity * analysis.model.norm.typical
    ranks = model.free_part(jnp.where(model.norm.flat, -influence, -jnp.inf), -jnp.inf)
    least, indices = lax.top_k(ranks, min(FAINT_AXES, len(influence)))
    is_faint = -least <= model.precision.short * jnp.max(influence)
    axes = jax.nn.one_hot(indices, len(influence), dtype=influence.dtype) * is_faint[:, None]
    return axes, -least <= model.precision.sqrt_eps * jnp.max(influence)


def _examine_all(
    noise: Noise, suspects: Suspects, run: SlowSteps, ignores_scale: Array | bool, active: Array
) -> Finding:
    """The worst that any line shows, the lowest point on any, and whether the first is level."""
    analysis, model, ray = noise.analysis, noise.analysis.model, suspects.directions[0]

    def only_rescales(found: Finding, direction: Array) -> Array:
        """Whether `direction` is along the ray, and that has proved to be a symmetry."""
        first, second = norms(ray, direction)
        is_radial = jnp.abs(dot(ray / first, direction / second)) > 1 - model.precision.short
        return found.is_level & is_radial & ignores_scale

    def examine_next(state: tuple[Array, Finding]) -> tuple[Array, Finding]:
        index, known = state
        direction = suspects.directions[index]
        null, settled = suspects.null[index], suspects.settled[index]
        span = None if suspects.spans is None else suspects.spans[index]
        is_real = active & (model.norm.mixed(direction) > 0) & ~only_rescales(known, direction)
        found = when(
            is_real, lambda: shapes.examine(noise, direction, null, settled, span), nothing
        )
        return index + 1, Finding(
            # The causes are numbered from the least telling to the most.
            cause=jnp.maximum(known.cause, found.cause),
            fall=jnp.maximum(known.fall, found.fall),
            escape=jnp.where(found.fall > known.fall, found.escape, known.escape),
            evaluations=known.evaluations + found.evaluations,
            is_level=jnp.where(index == 0, found.is_level, known.is_level),
        )

    zero, count = jnp.zeros((), ray.dtype), jnp.int32(0)
    nothing = Finding(jnp.int32(Cause.CONVERGED), zero, jnp.zeros_like(ray), count, count > 0)
    _, found = while_loop(lambda s: active & (s[0] < suspects.used), examine_next, (count, nothing))
    ran_away = _has_run_along_null_space(analysis, run) & ~only_rescales(found, run.last)
    ran_away |= _is_beyond_range(model)
    return found._replace(cause=jnp.maximum(found.cause, ran_away * jnp.int32(Cause.RUNAWAY)))


def _has_run_along_null_space(analysis: Analysis, run: SlowSteps) -> Array:
    """Whether the steps that gained next to nothing went far, and the last has no curvature.

    Without this test, logistic fits to separable data and Tyler estimates that do not exist can
    succeed.
    """
    return run.is_long & analysis.is_null(run.last)


def _is_beyond_range(model: Model) -> Array:
    """Whether the point is so large that squares overflow, or curvatures underflow.

    A growth curve in float32 can run that far, and would look level there.
    """
    return model.norm.largest > jnp.finfo(model.iterate.residual.dtype).max ** 0.45


def _ignores_scale(analysis: Analysis) -> Array:
    """Whether an objective is level along the ray of a generic point too, by Euler's identity.

    The point's own ray is also level where the function has only saturated. That is the case for a
    decay or a peak that has left the data. For a zero, a level ray is taken for a symmetry without
    this test.
    """
    if not analysis.is_minimum:
        return jnp.asarray(True)
    model, position = analysis.model, analysis.model.free_part(analysis.position)
    generic = generic_array(Probe.RAY, position.shape, position.dtype)
    move = jnp.where(model.norm.flat, generic, 0)
    move *= SLIGHT * jnp.divide(*norms(position, move))
    frame, _ = model.problem.walk(model.iterate.frame, move, geodesic=False)
    terms = (position + move) * model.problem.visit(frame).residual
    total, size = sums(terms, jnp.abs(terms))
    return jnp.abs(total) < model.precision.small * size


def _refuse_if_coarse(
    noise: Noise, found: Finding, first: Array, last_length: Array, active: Array
) -> Finding:
    """A matrix that is nearly singular to rounding makes noise of the readings.

    The point is then called ill conditioned, and falls that the noise explains are ignored. A
    scatter estimate that does not exist would otherwise chase them for up to nine times as long.
    """
    analysis = noise.analysis
    model, small = analysis.model, analysis.precision.small
    bound = model.precision.rounding_at(
        model.problem.coordinates.rounding_error(model.iterate.frame)
    )
    # Unless it is along a symmetry, the last step shows how far that noise moves the solution.
    is_coarse = ~found.is_level & (jnp.minimum(bound, last_length) > small)
    # A symmetry hides the next weakest direction, along which the noise moves it furthest.
    in_doubt = active & found.is_level & (bound > small)
    error = when(in_doubt, lambda: analysis.error_beside(first), jnp.zeros_like(bound))
    is_coarse |= (error > READING_MARGIN * small) | ~(bound <= BOUND_MARGIN * small)
    is_coarse &= noise.arrived
    is_fall_real = found.fall > bound**analysis.order * noise.scale
    return found._replace(
        cause=jnp.where(
            is_coarse & (found.cause != Cause.RUNAWAY), Cause.ILL_CONDITIONED, found.cause
        ),
        fall=jnp.where(is_coarse & ~is_fall_real, 0, found.fall),
    )
