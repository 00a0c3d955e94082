"""For a minimum: conjugate gradients, stopped at the radius or at negative curvature.

A solve in the user's units can miss whole unknowns. So where one fails, or an estimate finds the
Hessian weak, the search goes on in units that equilibrate it, and only then is the point judged.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import dot, norm, sums
from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linear import equilibration
from jaxdnm.linear.gauss_newton import is_near_solution, last_gain
from jaxdnm.linear.interface import Step, StepRequest, Survey
from jaxdnm.linear.krylov import inexact
from jaxdnm.linear.krylov.inexact import FORCING, Samples, Solved
from jaxdnm.linear.krylov.scaling import Effort, KrylovScaling
from jaxdnm.linear.krylov.system import KrylovSystem
from jaxdnm.linear.model import Model, faded
from jaxdnm.problem.field import Problem

# The loosest relative residual far from a solution, where exact steps would overfit.
ROUGH_FORCING = 0.9
# A preconditioner is slow to compile and to apply, and pays only where CG needs more than this.
UNAIDED_PRODUCTS = 100


def solve(
    model: Model, survey: Survey, scaling: KrylovScaling, request: StepRequest, aided: Array | bool
) -> Solved:
    """`aided` is False, and no array, if no aid is to be compiled."""
    problem, samples, estimates = model.problem, survey.own, request.estimates
    scaling = _prepared(model, samples, scaling, request)
    is_scaled: Array | bool = False
    if aided is not False and model.norm.flat.any():
        columns = when(aided, lambda: _measure_scales(model), scaling.columns)
        scaling, is_scaled = scaling.replace(columns=columns), aided
    scales = 1.0 if is_scaled is False else scaling.columns
    # The last step's ratio is in the user's units, and says little of the weak unknowns.
    tight = is_scaled & (request.tol == 0)

    system = preconditioned(model, scaling, aided)
    tolerance = _tolerance(model, samples, scaling, request.tol, tight)
    tolerance = jnp.where(estimates, system.probe_tolerance, tolerance)
    most: Array | int = system.max_products
    if has_preconditioner(problem):
        most = jnp.where(scaling.effort == Effort.PLAIN, UNAIDED_PRODUCTS, most)
    b = jnp.where(estimates, inexact.generic_side(model, request), -model.iterate.residual / scales)
    assert request.reach is not None
    bound = jnp.minimum(request.radius, inexact.bound_of(request.reach, scales))
    # In flat space a linear problem takes one step, however long.
    radius = jnp.where(estimates, jnp.inf, request.radius if model.norm.flat.any() else bound)
    operators = scaled(model, system, _hessian(model, estimates), scales)
    limits = krylov.Stopping(tolerance, most, request.active)
    result, exit = krylov.cg(operators[0], b, operators[1], limits, radius)

    # An estimate that ran off gives the direction itself.
    origin = result._replace(
        solution=jnp.where(estimates & exit.taken, 0, result.solution),
        residual=jnp.where(estimates & exit.taken, b, result.residual),
    )
    # Along a direction with no upward curvature, go as far as the point is long.
    stride = jnp.minimum(bound, len(b) ** 0.5 * jnp.max(model.norm.typical * scales) + 1)
    step, image = inexact.to_boundary(origin, exit, b, jnp.where(estimates, 1, radius), stride)
    result = result._replace(residual=result.residual * scales)
    found = inexact.step_of(model, samples, scaling, request, result, step / scales, image * scales)
    length, seen = norm(step), found.scaling.operator_norm
    found = found._replace(
        condition=length * seen / system.dim**0.5,
        products=found.products + system.setup_products + is_scaled * equilibration.PRODUCTS,
    )
    has_failed = ~result.solved & ~exit.taken
    if problem.convex:
        return Solved(found, has_failed)

    # CG sees only the curvature along the residual, which a runaway makes vanish.
    is_stale = seen < scaling.operator_norm / 2
    seen = jnp.maximum(seen, samples.operator_norm)
    seen = jnp.where(is_stale & (samples.operator_norm == 0), scaling.operator_norm, seen)
    found = found._replace(scaling=found.scaling.replace(operator_norm=seen, is_stale=is_stale))
    curvature = dot(step / length, image / length) / seen
    if scaling.noise is not None:
        found = _allow_for_noise(model, samples, request, found, curvature)
    if not model.norm.flat.any():
        return Solved(found, has_failed)
    found, wants_units, is_inaccurate = _allow_for_units(
        model, survey, request, found, curvature, tight
    )
    return Solved(found, has_failed, wants_units, is_inaccurate)


def has_preconditioner(problem: Problem) -> bool:
    """Whether the manifold's is there to be switched on."""
    is_own = problem.coordinates.preconditioned and problem.preconditioner is None
    return is_own and not problem.convex


def preconditioned(model: Model, scaling: KrylovScaling, aided: Array | bool) -> KrylovSystem:
    size = model.iterate.residual_norm / model.norm.largest
    # At the start nothing is known of the Hessian, and the residual gives a scale.
    typical = jnp.where(scaling.operator_norm > 0, scaling.operator_norm, size)
    # Far out an objective can be linear, and its Hessian mere rounding.
    shift = model.precision.short * size
    return KrylovSystem(model.problem, model.iterate.frame, model.derivative, typical, shift, aided)


def scaled(
    model: Model, system: KrylovSystem, apply: krylov.Operator, scales: Array | float
) -> tuple[krylov.Operator, krylov.Operator]:
    """The Hessian and its preconditioner, in the variables `scales` · s."""

    def precondition(s: Array) -> Array:
        if not model.problem.is_preconditioned:
            return s
        return model.free_part(system.precondition(s * scales) * scales)

    return lambda s: apply(s / scales) / scales, precondition


def _prepared(
    model: Model, samples: Samples, scaling: KrylovScaling, request: StepRequest
) -> KrylovScaling:
    if scaling.peak is not None and samples.columns is not None:
        scaling = scaling.replace(peak=jnp.maximum(scaling.peak, samples.columns))
    if scaling.noise is None:
        return scaling
    # It is slow to measure, and matters only once the residual is faint.
    faint = model.precision.short * scaling.operator_norm * model.norm.largest
    wanted = request.active & (request.estimates | (model.iterate.residual_norm <= faint))
    rounding_error = when(
        wanted, lambda: model.problem.coordinates.rounding_error(model.iterate.frame), 0 * faint
    )
    return scaling.replace(noise=model.precision.rounding_at(rounding_error))


def _hessian(model: Model, estimates: Array) -> Callable[[Array], Array]:
    """For a fit, JᵀJ from afar."""
    squares = model.derivative.squares
    if squares is None or (second := squares.second) is None:
        return model.derivative.apply
    is_whole = estimates | is_near_solution(last_gain(model), model.iterate.value)
    transposed = jax.linear_transpose(squares.jacobian, model.iterate.residual)

    def apply(s: Array) -> Array:
        image = transposed(squares.jacobian(s))[0]
        image = model.problem.coordinates.tangent_part(model.iterate.frame, image)
        return when(is_whole, lambda: image + second(s), image)

    return apply


def _measure_scales(model: Model) -> Array:
    """The largest is one, so that the operator's norm keeps its meaning."""
    scales = equilibration.sampled_scales(
        model.derivative.apply, model.iterate.residual, model.pool
    )
    scales = model.free_part(scales, jnp.min(model.free_part(scales, jnp.inf)))
    scales /= jnp.max(scales)
    return jnp.where(jnp.all(scales > 0), scales, 1)


def _tolerance(
    model: Model, samples: Samples, scaling: KrylovScaling, enough: Array, tight: Array | bool
) -> Array:
    """Asked to remove rounding, CG would leap along a symmetry, such as softmax has."""
    precision, size = model.precision, model.iterate.residual_norm
    loosest: Array | float = FORCING
    if model.problem.coordinates.overfits:
        is_far = model.norm.mixed(model.trial.move.step) > precision.short
        loosest = jnp.where(is_far | (scaling.operator_norm == 0), ROUGH_FORCING, FORCING)
    tolerance = inexact.forcing(model, samples, scaling, enough, tight, loosest)
    if samples.rows is not None:
        # The cap lets it go on to the weak entries, once a leap would be known for needless.
        share = jnp.minimum(norm(samples.rows) * model.norm.shrinkage / size, 1 / precision.noise)
        floor = jnp.minimum(precision.rounding * share, FORCING)
        tolerance = jnp.maximum(tolerance, jnp.where(tight, 0, floor))
    if scaling.noise is None:
        return tolerance
    noise = scaling.noise * jnp.min(inexact.sensitivity(model, samples, scaling.operator_norm))
    return jnp.maximum(tolerance, 2 * jnp.minimum(noise / size, FORCING))


def _allow_for_noise(
    model: Model,
    samples: Samples,
    request: StepRequest,
    found: Step[KrylovScaling],
    curvature: Array,
) -> Step[KrylovScaling]:
    """Toward a manifold's edge a point is rounded ever more coarsely, and so is its residual.

    That noise is known only by a bound, so Newton steps that still shrink are taken.
    """
    precision, move, noise = model.precision, model.trial.move, found.scaling.noise
    assert noise is not None
    terms = inexact.sensitivity(model, samples, found.scaling.operator_norm)
    sizes = model.iterate.residual_norm if samples.rows is None else jnp.abs(model.iterate.residual)
    steps = found.step, move.size * move.step
    length, last = model.norm.lengths(*(step / model.norm.coarse for step in steps))
    shrinks = found.exact & ~move.stays & (length < (1 - SLIGHT) * last)
    is_noise = jnp.all(sizes <= noise * terms) & (length > precision.small)
    # Probes that noise swamps can agree by chance.
    rounding_error = noise * (precision.eps / precision.rounding)
    is_swamped = ~(curvature > rounding_error / precision.small) | inexact.has_left_a_step(model)
    return found._replace(
        needless=(found.needless | is_noise) & ~shrinks,
        exact=found.exact & ~(request.estimates & (request.tol == 0) & is_swamped),
    )


def _allow_for_units(
    model: Model,
    survey: Survey,
    request: StepRequest,
    found: Step[KrylovScaling],
    curvature: Array,
    tight: Array | bool,
) -> tuple[Step[KrylovScaling], Array, Array]:
    """The step, whether an estimate wants better units, and whether it leaves the point unplaced.

    In the user's units it must be plainly sound. In better ones, `tight`, it is judged for good.
    """
    precision, move, scaling = model.precision, model.trial.move, found.scaling
    assert scaling.peak is not None
    is_judged = request.estimates & (request.tol == 0)
    size, unit = map(scaling.length, (model.norm.magnitudes, model.norm.typical))

    def is_large(error: Array, floor: Array | float) -> Array:
        return error > precision.small * size + precision.negligible * floor * unit

    # The Hessian is symmetric, so an estimate gives a generic component of the exact step.
    terms = found.step * model.iterate.residual
    error, bound, before, after = sums(
        terms, jnp.abs(terms), move.step * move.image, model.last_step * survey.last_image
    )
    # Scaling makes an unknown that has all but faded away look as sound as the rest.
    has_faded = jnp.any(faded(model, survey.own.columns, scaling.peak))
    has_left_a_step = inexact.has_left_a_step(model)
    is_weak = (
        ~(found.exact & (found.condition * precision.sqrt_eps < 1)) | has_left_a_step | has_faded
    )
    # A last step that still gained much was not rounding, but may have seen only stiff directions.
    has_gained = ~move.stays & (model.trial.ratio <= SLIGHT)
    is_weak |= has_gained & is_large(bound, model.norm.collapse)
    # The last step, short as it was, changed the curvature, as at an inflection.
    has_drifted = move.is_whole_newton & (jnp.abs(after - before) > SLIGHT * jnp.abs(before))

    is_sound = tight & found.exact & (curvature > precision.rounding)
    is_inaccurate = tight & found.exact & is_large(jnp.abs(error), precision.eps**0.25)
    # One generic vector can understate the condition a hundredfold.
    is_singular = ~(is_sound & (found.condition * precision.noise < 1))
    is_doubtful = (
        has_faded | has_drifted | is_inaccurate | (tight & (has_left_a_step | is_singular))
    )
    found = found._replace(
        exact=found.exact & ~(is_judged & is_doubtful),
        # A residual that passes for rounding may be real where the step has a real curvature.
        needless=found.needless & ~is_sound,
    )
    return found, is_judged & is_weak, is_inaccurate
