"""A step or a condition estimate by factorisation, in three parts.

`query_of` writes the loop's request in an orthonormal basis. `answer` scales it and solves the
subproblem, in JAX or on the host. `step_of` takes the result back to local coordinates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linear.basis import AnyBasis
from jaxdnm.linear.direct import shifted
from jaxdnm.linear.direct.backend import Numbers
from jaxdnm.linear.direct.equation import Residual, ScaledEquation
from jaxdnm.linear.direct.shifted import Damping
from jaxdnm.linear.interface import Step, StepRequest
from jaxdnm.linear.model import Model, faded
from jaxdnm.linear.scaling import OwnScaling, Scaling
from jaxdnm.problem.field import Iterate

# The share in `_curvature_floor`.
LEAST_CURVATURE = 3e-4


class Query(NamedTuple):
    residual: Residual
    active: Numbers
    estimates: Numbers
    magnitudes: Numbers  # These two are as in `ScaledNorm`.
    coarse: Numbers
    least_columns: Numbers  # D is at least this.
    radius: Numbers
    slack: Numbers
    # The reciprocal of the longest move of each unknown; None if there is no trust region.
    by_reach: Numbers = None
    newton_by_reach: Numbers = None
    last_shift: Numbers = None


class Answer(NamedTuple):
    """Most fields are those of a `Step`."""

    step: Numbers
    image: Numbers
    left: Numbers
    column_norms: Numbers
    exact: Numbers
    needless: Numbers
    finite: Numbers
    is_placed: Numbers  # For an estimate: Newton's step is small, or is well conditioned.
    condition: Numbers
    shift: Numbers  # What made the Hessian definite, or zero.


def residual_of(basis: AnyBasis, iterate: Iterate, typical: Array) -> Residual:
    return Residual(basis.components(iterate.residual), iterate.value, basis.gather(typical))


def query_of(model: Model, basis: AnyBasis, scaling: Scaling, request: StepRequest) -> Query:
    norm = model.norm
    residual = residual_of(basis, model.iterate, model.free_part(norm.typical))
    if request.offset is not None:
        residual = residual._replace(offset=basis.components(request.offset))
    query = Query(
        residual=residual,
        active=request.active,
        estimates=request.estimates,
        magnitudes=basis.gather(model.free_part(norm.magnitudes)),
        coarse=basis.gather(norm.coarse),
        least_columns=basis.gather(_remembered(model, scaling)),
        radius=request.radius,
        slack=request.slack,
    )
    if request.reach is None:
        return query
    by_reach = 2 / request.reach
    # In flat space a linear problem takes one step, however long.
    for_newton = jnp.where(norm.flat, 0, by_reach)
    return query._replace(by_reach=basis.gather(by_reach), newton_by_reach=basis.gather(for_newton))


def answer(equation: ScaledEquation, query: Query, generic: Numbers) -> Answer:
    """`generic` is any vector with a part along every eigenvector."""
    xp, precision, estimates = equation.backend.xp, equation.precision, query.estimates
    units, sizes = equation.size / equation.columns, xp.abs(equation.residual)
    coarse = query.coarse / units
    magnitude, least_coarse, excess, slope = equation.backend.maxima(
        [
            query.magnitudes / units,
            -coarse,
            # The residual beyond the last digit of its terms,
            sizes - precision.eps * equation.terms,
            # and what it says of the point's own length, beyond rounding.
            xp.maximum(sizes - precision.rounding * equation.terms, 0) * coarse,
        ]
    )
    metric, newton_metric = _metrics(equation, query)
    damping = Damping(
        metric=metric * units,
        newton_metric=newton_metric * units,
        caution=_caution(equation, coarse),
        floor=_curvature_floor(equation, slope, coarse),
        last_shift=query.last_shift,
    )
    # The weakest direction is that of the largest error in the mixed norm.
    generic = generic * (-least_coarse / coarse)
    generic = generic if equation.held is None else xp.where(equation.held, 0, generic)
    found = shifted.solve(equation, damping, generic, query.active & equation.is_finite, estimates)

    weakest = xp.where(found.condition < xp.inf, found.weakest, 0)
    scaled = xp.where(estimates, weakest, found.step)
    step, image = scaled * units, equation.apply(scaled * equation.size, found.second_norm)
    is_near = xp.max(xp.abs(found.step)) <= precision.small * magnitude
    is_shifted = equation.is_minimum and shifted.is_indefinite(equation, found)
    return Answer(
        step=step,
        image=equation.rows * image,
        left=step if equation.is_minimum else image * (1 / equation.rows),
        column_norms=equation.column_norms,
        exact=xp.where(estimates, found.condition * precision.rounding < 1, found.exact),
        needless=~found.exact & (excess <= 0),
        finite=equation.is_finite,
        # Probes look along one direction, and a step from so weak a matrix may miss another.
        is_placed=is_near | (found.condition * precision.sqrt_eps < 1),
        condition=found.condition,
        shift=xp.where(is_shifted, found.shift.tau, 0),
    )


def step_of(
    model: Model, basis: AnyBasis, scaling: OwnScaling, request: StepRequest, found: Answer
) -> Step[OwnScaling]:
    column_norms, exact = model.free_part(basis.spread(found.column_norms)), found.exact
    columns = column_norms if scaling.columns.ndim else column_norms[0]
    scaling = scaling.replace(
        columns=jnp.maximum(columns, _remembered(model, scaling)),
        peak=None if scaling.peak is None else jnp.maximum(column_norms, scaling.peak),
        column_sizes=None if scaling.column_sizes is None else column_norms,
    )
    if model.norm.flat.any():
        is_placed = found.is_placed
        if scaling.peak is not None:
            # Where an unknown has all but faded away, rounding can make a minimum of its own.
            is_placed &= ~jnp.any(faded(model, column_norms, scaling.peak))
        exact &= is_placed | ~request.estimates | (request.tol > 0)
    return Step(
        step=model.free_part(basis.vector(found.step)),
        image=basis.vector(found.image),
        exact=exact,
        needless=found.needless,
        finite=found.finite,
        products=jnp.int32(0),
        scaling=scaling,
        condition=found.condition,
        left=basis.vector(found.left),
    )


def _caution(equation: ScaledEquation, coarse: Numbers) -> Numbers:
    """Against negative curvature, an unknown of little effect is damped more, by the power ¼.

    At 0 it may leap onto a plateau, and at 2 the damping would take no heed of the Hessian. Decays
    that are fitted by `minimize` need it.
    """
    xp = equation.backend.xp
    return xp.sqrt(xp.sqrt(xp.maximum(1 / coarse, 1)))


def _curvature_floor(equation: ScaledEquation, slope: Numbers, coarse: Numbers) -> Numbers:
    """A negative curvature is not believed below a share of the slope, over the point's length.

    A function that ignores the point's scale would lead it to the origin, or out for ever. It also
    saves some fits of decays in float32.
    """
    floor = LEAST_CURVATURE * slope / coarse * (1 / coarse)
    return equation.backend.xp.minimum(floor, equation.precision.eps**-3)


def _remembered(model: Model, scaling: Scaling) -> Array:
    """D is slow to forget a larger column, so that a fading unknown cannot leap away.

    Bundle adjustment with distant landmarks needs this.
    """
    # While a minimum's step is solved again, forgetting would undo the cut of its radius.
    is_cut = model.trial.move.stays & (model.problem.goal == "minimum")
    return jnp.where(is_cut, scaling.columns, scaling.columns / 2)


def _metrics(equation: ScaledEquation, query: Query) -> tuple[Numbers, Numbers]:
    """That of the ellipsoid within the radius and half the reach; and that for Newton's step."""
    xp = equation.backend.xp
    if query.by_reach is None:
        return (xp.zeros_like(query.coarse),) * 2
    by_radius = xp.maximum(equation.column_norms, query.least_columns) / query.radius
    newton = xp.maximum(by_radius / query.slack, query.newton_by_reach)
    return xp.hypot(by_radius, query.by_reach), newton
