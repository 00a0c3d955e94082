"""For a zero: Newton's step by MINRES or GMRES, or else a step down the residual's norm."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import all_finite, when
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import nonzero, norm, norms
from jaxdnm.linear import equilibration
from jaxdnm.linear.interface import Step, StepRequest, Survey
from jaxdnm.linear.krylov import inexact
from jaxdnm.linear.krylov.inexact import FORCING, Solved
from jaxdnm.linear.krylov.scaling import KrylovScaling
from jaxdnm.linear.krylov.system import KrylovSystem
from jaxdnm.linear.model import Model
from jaxdnm.problem.field import Derivative


def solve(
    model: Model, survey: Survey, scaling: KrylovScaling, request: StepRequest, aided: Array | bool
) -> Solved:
    """`aided` is False, and no array, if no equilibration is to be compiled."""
    precision, samples, estimates = model.precision, survey.own, request.estimates
    rows = columns = jnp.ones_like(model.trial.ratio)
    if aided is not False:
        ones = jnp.ones_like(model.iterate.residual)
        rows, columns = when(aided, lambda: _measure_scales(model), (ones, ones))
    scaled = dataclasses.replace(
        model.derivative, apply=lambda s: model.derivative.apply(s / columns) / rows
    )
    system = system_of(model, scaling, scaled)
    # The paper solves accurately however far the solution is, and asks for no other step.
    tolerance = inexact.forcing(
        model, samples, scaling, request.tol, request.reach is None, FORCING
    )
    # The last step's ratio is in the user's units, and says little of the weak unknowns.
    tolerance = jnp.where(aided, precision.sqrt_eps, tolerance)
    tolerance = jnp.where(estimates, system.probe_tolerance, tolerance)
    b = jnp.where(estimates, inexact.generic_side(model, request), -model.iterate.residual / rows)
    result = system.solve(b, krylov.Stopping(tolerance, system.max_products, request.active))

    step = jnp.where(estimates & (result.operator_norm == 0), b, result.solution)
    length, side = norms(step, b)
    condition, image = length / nonzero(side) * result.operator_norm, b - result.residual
    result = result._replace(
        residual=result.residual * rows,
        operator_norm=result.operator_norm * jnp.max(rows) * jnp.max(columns),
    )
    found = inexact.step_of(model, samples, scaling, request, result, step / columns, image * rows)
    products = found.products + system.setup_products + aided * 2 * equilibration.PRODUCTS
    found = found._replace(condition=condition, left=b / rows, products=products)
    if not model.norm.flat.any():
        return Solved(found, ~result.solved)

    # With so weak a Jacobian, a rough last step may have missed whole unknowns.
    is_weak = estimates & ~(found.exact & (condition * precision.sqrt_eps < 1))
    # This is by the point's own magnitudes, which its typical sizes can far exceed.
    terms, more = inexact.sample(model, model.norm.magnitudes, is_weak)
    assert terms.rows is not None
    sizes = jnp.abs(model.iterate.residual)
    unmet = jnp.where(is_weak, jnp.max(jnp.where(sizes == 0, 0, sizes / terms.rows)), 0)
    is_doubtful = inexact.has_left_a_step(model) | (unmet > precision.negligible)
    # An exact step that no singularity has stretched says more than a small residual does.
    is_sound = aided & found.exact & (condition * precision.rounding < 1)
    # At a multiple zero the new units find nothing to do.
    is_idle = aided & found.exact & model.trial.move.stays
    is_idle &= model.norm.relative(found.step) <= precision.negligible
    found = found._replace(
        exact=found.exact & ~(estimates & is_doubtful),
        needless=(found.needless & ~is_sound) | is_idle,
        products=found.products + more,
    )
    return Solved(found, ~result.solved, wants_units=unmet > precision.rounding)


def system_of(model: Model, scaling: KrylovScaling, derivative: Derivative) -> KrylovSystem:
    # At the start nothing is known of the derivative, and the residual gives a scale.
    size = model.iterate.residual_norm / model.norm.largest
    typical = jnp.where(scaling.operator_norm > 0, scaling.operator_norm, size)
    return KrylovSystem(model.problem, model.iterate.frame, derivative, typical)


def must_descend(newton: Step[KrylovScaling], request: StepRequest) -> Array:
    is_near = norm(newton.step) <= request.slack * request.radius
    return request.active & ~request.estimates & ~newton.needless & ~(newton.exact & is_near)


def descend(
    model: Model, newton: Step[KrylovScaling], request: StepRequest, active: Array
) -> Step[KrylovScaling]:
    """Conjugate gradients on the normal equations, stopped at the radius."""
    assert request.reach is not None
    scale = newton.scaling.operator_norm
    system = KrylovSystem(model.problem, model.iterate.frame, model.derivative, scale, wanted=False)
    # Such a step is a heuristic, and needs only its shape.
    limits = krylov.Stopping(FORCING**4, system.max_products, active)
    radius = jnp.minimum(request.radius, inexact.bound_of(request.reach, 1))
    result, exit, descent = system.least_squares(-model.iterate.residual, scale, limits, radius)
    step, _ = inexact.to_boundary(result, exit, descent, radius, radius)
    return newton._replace(
        step=step,
        image=model.derivative.apply(step),
        exact=jnp.asarray(False),
        products=newton.products + 2 * result.products + 2,
    )


def _measure_scales(model: Model) -> tuple[Array, Array]:
    derivative, like = model.derivative, model.iterate.residual
    if derivative.symmetric:
        rows = columns = equilibration.sampled_scales(derivative.apply, like, jnp.asarray)
    else:
        rows, columns = equilibration.sampled_row_and_column_scales(
            derivative.apply, derivative.adjoint, like
        )
    are_usable = all_finite((rows, columns))
    return jnp.where(are_usable, rows, 1), jnp.where(are_usable, columns, 1)
