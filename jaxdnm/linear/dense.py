"""The dense linear solver: forms the derivative as a matrix, scales it, and steps by it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import zeros_unless
from jaxdnm.linalg.basic import nonzero, reduce_together
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear import shifted
from jaxdnm.linear.basis import Basis
from jaxdnm.linear.matrices import Matrices, form
from jaxdnm.linear.model import Model, Request, Scaling, Step, Survey, faded, natural_sizes
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.problem.field import Problem

# A negative curvature is not believed below this share of the slope, both over the point's own
# length. A function that ignores the point's scale would lead it to the origin, or out for ever.
FLOOR = 3e-4


@dataclass(frozen=True)
class Dense:
    problem: Problem

    def start(self, scaled_norm: ScaledNorm) -> Scaling:
        zeros = jnp.zeros_like(scaled_norm.magnitudes)
        peak = zeros if self.problem.goal == "minimum" and scaled_norm.flat.any() else None
        return Scaling(zeros[0] if self.problem.coordinates.uniform else zeros, peak)

    def survey(
        self, model: Model, scaling: Scaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        matrices = zeros_unless(wanted, lambda: form(model, wanted & (estimates | drifts)))
        basis = Basis(self.problem.coordinates, model.iterate.frame, matrices.basis)
        last_image = basis.vector(matrices.apply(basis.components(model.last_step)))
        found = Survey(last_image, wanted * jnp.int32(len(matrices.rows)), matrices)
        if scaling.peak is None:
            return found
        column_norms = basis.spread(matrices.column_norms)
        found = found._replace(natural=natural_sizes(model, column_norms))
        return found if matrices.root is None else found._replace(column_norms=column_norms)

    def solve(self, model: Model, survey: Survey, scaling: Scaling, request: Request) -> Step:
        matrices, precision, estimates = survey.own, model.precision, request.estimates
        basis = Basis(self.problem.coordinates, model.iterate.frame, matrices.basis)
        column_norms, columns = (
            model.free_part(basis.spread(matrices.column_norms)),
            matrices.columns,
        )
        scaling = _updated(model, scaling, column_norms)

        # The subproblem's unknowns are `columns` · s / `size`.
        residual = basis.components(model.iterate.residual) * (1 / matrices.rows)
        coarse = columns * basis.gather(model.norm.coarse)
        largest = _largest(model, matrices, basis, residual, coarse)
        size, is_finite = nonzero(largest.typical), largest.typical + largest.noise < jnp.inf
        quadratic = _quadratic(model, matrices, basis, request, residual, size)._replace(
            size=largest.residual / size, noise=largest.noise / size * len(residual) ** 0.5
        )
        metric, newton_metric = (
            basis.gather(m) * (size / columns) for m in _metrics(model, scaling, request)
        )
        region = shifted.Region(
            metric,
            newton_metric,
            caution=_caution(jnp.maximum(size / coarse, 1)),
            floor=jnp.minimum(FLOOR * largest.slope / coarse * (1 / coarse), precision.eps**-3),
        )
        # The weakest direction is that of the largest error in the mixed norm.
        generic = generic_array(Probe.ESTIMATE, residual.shape, residual.dtype)
        generic *= -largest.negative_coarse / coarse
        if quadratic.held is not None:
            generic = jnp.where(quadratic.held, 0, generic)
        found = shifted.solve(quadratic, region, generic, request.active & is_finite, estimates)

        is_regular = found.condition * precision.rounding < 1
        if model.norm.flat.any():
            # Probes look along one direction, and a step from so weak a matrix may miss another.
            is_placed = jnp.max(jnp.abs(found.step)) * size <= precision.small * largest.magnitude
            is_placed |= found.condition * precision.root < 1
            if scaling.peak is not None:
                # Where an unknown has all but faded away, rounding can make a minimum of its own.
                is_placed &= ~jnp.any(faded(model, column_norms, scaling.peak))
            is_regular &= is_placed | (request.enough > 0)
        weakest = jnp.where(found.condition < jnp.inf, found.weakest, 0)
        step = jnp.where(estimates, weakest, found.step) * (size / columns)
        image = matrices.apply(step, found.second_norm > 0)
        left = (
            step if self.problem.goal == "minimum" else image / matrices.rows * (1 / matrices.rows)
        )
        return Step(
            step=model.free_part(basis.vector(step)),
            image=basis.vector(image),
            exact=jnp.where(estimates, is_regular, found.exact),
            needless=~found.exact & (largest.excess <= 0),
            finite=is_finite,
            products=jnp.int32(0),
            scaling=scaling,
            condition=found.condition,
            left=basis.vector(left),
        )


class _Largest(NamedTuple):
    """Each is the largest entry of a vector, in equilibrated units."""

    typical: Array
    magnitude: Array
    negative_coarse: Array
    residual: Array
    noise: Array  # The residual's.
    excess: Array  # The residual, beyond the last digit of its terms.
    slope: Array  # What it says of the point's own length, beyond rounding.


def _largest(
    model: Model, matrices: Matrices, basis: Basis, residual: Array, coarse: Array
) -> _Largest:
    precision, sizes = model.precision, jnp.abs(residual)
    terms = matrices.sensitivity(basis, model.norm.typical) / matrices.rows
    vectors = _Largest(
        typical=matrices.columns * basis.gather(model.free_part(model.norm.typical)),
        magnitude=matrices.columns * basis.gather(model.free_part(model.norm.magnitudes)),
        negative_coarse=-coarse,
        residual=sizes,
        noise=precision.noise * terms + precision.rounding * sizes,
        excess=sizes - precision.eps * terms,
        slope=jnp.maximum(sizes - precision.rounding * terms, 0) * coarse,
    )
    return _Largest(*reduce_together(vectors))


def _caution(weakness: Array) -> Array:
    """Against negative curvature, an unknown of little effect is damped more, by the power ¼.

    At 0 it may leap onto a plateau; at 2 the damping would take no heed of the Hessian.
    """
    return jnp.sqrt(jnp.sqrt(weakness))


def remembered(model: Model, scaling: Scaling) -> Array:
    """D is slow to forget a larger column, so that a fading unknown cannot leap away."""
    # While a minimum's step is solved again, forgetting would undo the cut of its radius.
    is_cut = model.trial.move.stays & (model.problem.goal == "minimum")
    return jnp.where(is_cut, scaling.columns, scaling.columns / 2)


def _updated(model: Model, scaling: Scaling, column_norms: Array) -> Scaling:
    columns = jnp.maximum(
        column_norms if scaling.columns.ndim else column_norms[0], remembered(model, scaling)
    )
    peak = None if scaling.peak is None else jnp.maximum(column_norms, scaling.peak)
    return scaling._replace(columns=columns, peak=peak)


def _quadratic(
    model: Model, matrices: Matrices, basis: Basis, request: Request, residual: Array, size: Array
) -> shifted.Quadratic:
    free, offset = model.derivative.free, None
    found = shifted.Quadratic(
        held=None if free is None else basis.gather(free.astype(size.dtype)) < 1 / 2
    )
    if model.problem.goal != "minimum":
        weights = matrices.rows / jnp.max(matrices.rows)
        return found._replace(root=matrices.square, projection=residual / size, weights=weights)
    if request.offset is not None:
        offset = basis.components(request.offset) / matrices.rows * (1 / size)
    if matrices.root is None:
        gradient = residual / size + (0 if offset is None else offset)
        return found._replace(gradient=gradient, second=matrices.square, second_norm=1, misfit=1)
    return found._replace(
        root=matrices.root,
        projection=matrices.projection / size,
        gradient=offset,
        second=matrices.square,
        second_norm=jnp.max(jnp.abs(matrices.square)),
        misfit=jnp.minimum(jnp.sqrt(2 * model.iterate.value) / size, 1),
        is_optional=matrices.is_optional,
    )


def _metrics(model: Model, scaling: Scaling, request: Request) -> tuple[Array, Array]:
    """That of the ellipsoid within the radius and half the reach; and that for Newton's step."""
    if request.reach is None:
        return (jnp.zeros_like(model.norm.coarse),) * 2
    by_radius, by_reach = scaling.columns / request.radius, 2 / request.reach
    # In flat space a linear problem takes one step, however long.
    newton = jnp.maximum(by_radius / request.slack, jnp.where(model.norm.flat, 0, by_reach))
    return jnp.hypot(by_radius, by_reach), newton
