"""The directions along which a doubtful point is most likely to be no solution.

With a matrix they come from its spectrum. Without one, they come from the condition estimate.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.linalg import basic, krylov, spectra
from jaxdnm.linalg.basic import dot, nonzero, norm
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear import inexact, minimal_residual, truncated_cg
from jaxdnm.linear.basis import Basis
from jaxdnm.linear.inexact import FORCING
from jaxdnm.linear.matrices import form
from jaxdnm.linear.model import Model, Scaling, faded
from jaxdnm.linear.scaling import symmetric_scales
from jaxdnm.linear.shifted import SHARPEST_VALLEY

# Scaling can make a vanishing curvature look real, so this many faint ones are suspects too.
CURVED_SUSPECTS = 6


class Suspects(NamedTuple):
    directions: Array  # As rows, of which the first `used` matter.
    used: Array
    null: Array  # The model cannot tell the curvature along each from none.
    # The line need not place the point: Newton's equation has, or the way is too rough to.
    settled: Array
    spans: Any = None  # How far each must also be read, in the mixed norm, if that is known.


class Analysis(abc.ABC):
    """What is known of the derivative at the point. `weakest` is the estimate's direction."""

    sensitivity: Array  # How much each entry of the residual feels the point's own length.
    column_norms: Array  # As in `Matrices`. Without a matrix, they are estimated.
    decrement: Any = 0.0  # The fall of an objective that `tol` has left undone, if it is known.

    def __init__(self, model: Model, scaling: Scaling, weakest: Array) -> None:
        self.model, self.scaling, self.weakest = model, scaling, weakest
        self.precision, self.order = model.precision, 1 + (model.problem.goal == "minimum")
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


class FromSpectrum(Analysis):
    """The scaled matrix is `left` diag(`values`) `right`ᵀ."""

    def __init__(self, model: Model, scaling: Scaling, weakest: Array) -> None:
        super().__init__(model, scaling, weakest)
        precision, matrices = self.precision, form(model, jnp.asarray(True))
        self.basis = basis = Basis(model.problem.coordinates, model.iterate.frame, matrices.basis)
        self.column_norms, self.typical = (
            basis.spread(matrices.column_norms),
            basis.gather(model.norm.typical),
        )
        terms = matrices.sensitivity(basis, model.norm.typical)
        self.sensitivity, matrix = basis.spread(terms), matrices.scaled
        if model.derivative.free is not None:
            matrix += jnp.diag(1 - basis.gather(model.derivative.free.astype(matrix.dtype)))
        rows, self.columns = matrices.rows, matrices.columns
        if self.order == 2:
            scales = symmetric_scales(matrix, basis.pool)
            rows = self.columns = rows * scales
            self.values, left = spectra.rare_eigh(matrix / (scales[:, None] * scales))
            self.right = left
        else:
            left, self.values, transposed = basic.svd(matrix)
            self.right = transposed.T
        residual = basis.components(model.iterate.residual)
        sizes, self.parts = jnp.abs(self.values), basic.matvec(left.T, residual / rows)
        self.largest = jnp.max(sizes)
        self.is_faint = sizes <= precision.root * self.largest
        stiff_part, length = basic.norms(
            jnp.where(self.is_faint, 0, self.parts), self.typical * self.columns
        )
        least = precision.noise * self.largest + SHARPEST_VALLEY * stiff_part / length
        self.null = self.is_faint & (sizes <= least)
        noise = precision.noise * terms + precision.rounding * jnp.abs(residual)
        self.is_noise = jnp.abs(self.parts) <= basic.matvec(jnp.abs(left.T), noise / rows)

    def suspects(self) -> Suspects:
        """A mixture of the null directions, or else the weakest; then the faintest eigenvectors.

        In flat space a second mixture leads to the origin, near which nothing has saturated.
        """
        directions, null, basis = self.right.T / self.columns, self.null, self.basis
        lengths, count = jnp.max(jnp.abs(directions) / self.typical, axis=1), jnp.sum(null)
        order = jnp.argsort(jnp.where(null, 0, self.values / lengths**self.order))
        weights = [generic_array(Probe.FLAT_MIXTURE, null.shape, directions.dtype) / lengths]
        if self.model.norm.flat.any():
            weights.append(self._parts_of(self.position))
        mixtures = jnp.where(null & (count > 1), jnp.stack(weights), 0) @ directions
        is_weakest = (jnp.arange(len(weights)) == 0) & (count == 0) & (len(order) > 1)
        mixtures = jnp.where(is_weakest[:, None], basis.components(self.weakest), mixtures)
        directions = jnp.vstack([mixtures, directions[order]])
        used = len(weights) + jnp.minimum(count + CURVED_SUSPECTS, len(order))
        # The last step may have left out a direction that only now shows its curvature.
        settled = ~null & (jnp.abs(self.parts / self.values) * lengths <= self.precision.small)
        # The weakest direction may be level too, but unlike a mixture it can be settled.
        mixed = jnp.ones(len(weights), bool)
        return Suspects(
            directions if basis.is_identity else directions @ basis.rows,
            used.astype(jnp.int32),
            jnp.append(mixed, null[order]),
            jnp.append(mixed & jnp.all(settled), settled[order]),
        )

    def is_null(self, step: Array) -> Array:
        parts = self._parts_of(step)
        faint, stiff = basic.norms(parts * self.is_faint, parts * ~self.is_faint)
        return faint >= stiff

    def polish(self, rounding: Array) -> Array:
        is_used = (self.values > self.precision.rounding * self.largest) & ~(
            self.null & self.is_noise
        )
        lengths = jnp.where(is_used, -self.parts / self.values, 0)
        return self.basis.vector(basic.matvec(self.right, lengths) / self.columns)

    def _parts_of(self, step: Array) -> Array:
        return basic.matvec(self.right.T, self.basis.components(step) * self.columns)


class FromEstimate(Analysis):
    def __init__(self, model: Model, scaling: Scaling, weakest: Array) -> None:
        super().__init__(model, scaling, weakest)
        self.samples = inexact.Samples(None, None, scaling.operator_norm)
        if not model.problem.coordinates.uniform:
            self.samples = inexact.sample(model, model.norm.typical, jnp.asarray(True))[0]
        size = scaling.operator_norm * scaling.columns**self.order
        self.column_norms = size ** (1 / self.order)
        terms = inexact.sensitivity(model, self.samples, size)
        self.sensitivity = jnp.broadcast_to(terms, weakest.shape)
        self.is_singular = ~(scaling.estimate.condition * self.precision.noise < 1)
        if scaling.noise is not None:
            noise = jnp.maximum(self.precision.root, scaling.noise)
            self.is_singular |= ~(self._stretch(weakest) > noise)
        self.has_units = scaling.peak is not None
        if self.has_units:
            self.faded = faded(model, self.samples.columns, scaling.peak)

    def suspects(self) -> Suspects:
        """Where the estimate ran off, where the solve last went, and the residual.

        A null direction is known only roughly, so a faint rise along it shows nothing. In flat
        space it is sharpened, and one more leads to the origin, near which nothing has saturated.
        """
        model, last = self.model, self.scaling.estimate.last_step
        directions = jnp.stack([self.weakest, last, model.iterate.residual])
        if not self.has_units:
            null = jnp.array([self.is_singular, True, True])
            return Suspects(directions, jnp.int32(len(directions)), null, null)
        # A longer correction would be taking away the weakest direction itself.
        rough = jnp.stack([self.weakest, self.position]), jnp.array([1 / 2, 1], directions.dtype)
        weakest, inward = lax.map(lambda row: self._null_part(*row), rough)
        # In the model's units the point may be far longer than any of its weak coordinates.
        span = self.scaling.length(model.norm.magnitudes) * model.norm.mixed(weakest)
        # The scale of an unknown that has faded is no unit.
        span *= ~self._is_mostly_faded(weakest)
        is_curved: Any = False
        if not model.norm.flat.all():
            # A way that keeps to the curved factors is read as if there were no others.
            flat_part = model.norm.mixed(jnp.where(model.norm.flat, weakest, 0))
            is_curved = flat_part < self.precision.root * model.norm.mixed(weakest)
            is_curved &= self.is_singular
            span *= ~is_curved
        return Suspects(
            directions=jnp.stack([weakest, *directions[1:], inward]),
            used=jnp.int32(len(directions)) + self.is_singular,
            null=jnp.hstack([self.is_singular, lax.map(self._is_faint, directions[1:]), True]),
            settled=jnp.array([is_curved, True, True, True]),
            spans=jnp.array([span, model.norm.mixed(last), 0, 0], span.dtype),
        )

    def is_null(self, step: Array) -> Array:
        if not self.has_units:
            # Near a manifold's edge, noise gives the step itself a curvature.
            return self.is_singular if self.order == 2 else self.is_singular & self._is_faint(step)
        # In such scales, the rounding of the other unknowns would outweigh those that have faded.
        whole, part = lax.map(self._is_faint, jnp.stack([step, jnp.where(self.faded, step, 0)]))
        return (whole & self.is_singular) | (part & self._is_mostly_faded(step))

    def least_worth(self) -> Array:
        scaling = self.scaling
        curvatures = jnp.where(
            self.faded, scaling.peak**2, scaling.operator_norm * scaling.columns**2
        )
        # A peak includes the pull of stiffer unknowns, and says nothing once they have faded too.
        is_known = jnp.any(self.faded) & ~self.faded[jnp.argmax(scaling.peak)]
        is_known &= jnp.isfinite(scaling.operator_norm)
        return jnp.where(is_known, jnp.min(curvatures * self.model.norm.typical**2), 0)

    def polish(self, rounding: Array) -> Array:
        model = self.model
        system = minimal_residual.system_of(model, self.scaling, model.derivative)
        tolerance = norm(rounding) / nonzero(model.iterate.residual_norm)
        limits = krylov.Limits(tolerance, system.max_products, tolerance < 1)
        return system.solve_surely(-model.iterate.residual, limits).solution

    def error_beside(self, direction: Array) -> Array:
        if self.order == 1:
            return super().error_beside(direction)
        if direction.dtype == jnp.float64:
            # So coarse a point is too rare to be worth compiling a solve for, and is refused.
            return jnp.full((), jnp.inf, direction.dtype)
        model, axis = self.model, direction / nonzero(norm(direction))

        def across(s: Array) -> Array:
            return s - dot(axis, s) * axis

        most = truncated_cg.preconditioned(model, self.scaling, False).max_products
        limits, b = krylov.Limits(FORCING**2, most), across(model.iterate.residual)
        found, _ = krylov.cg(
            lambda s: across(model.derivative.apply(s)), b, across, limits, model.norm.largest
        )
        return model.norm.mixed(found.solution)

    def _is_mostly_faded(self, step: Array) -> Array:
        return self.faded[jnp.argmax(jnp.abs(step) / self.model.norm.typical)]

    def _stretch(self, step: Array) -> Array:
        """What the derivative does along `step`, as a share of the most that it does."""
        direction = step / self.scaling.length(step)
        image = self.model.derivative.apply(direction)
        return (
            dot(direction, image) if self.order == 2 else norm(image)
        ) / self.scaling.operator_norm

    def _is_faint(self, step: Array) -> Array:
        return jnp.abs(self._stretch(step)) <= self.precision.root

    def _null_part(self, direction: Array, longest: Array) -> Array:
        """`direction`, less what the Hessian can feel of it, up to the share `longest`."""
        model, scales = self.model, nonzero(self.scaling.columns)
        system = truncated_cg.preconditioned(model, self.scaling, False)
        apply, precondition = truncated_cg.scaled(model, system, model.derivative.apply, scales)
        direction = direction * scales / nonzero(norm(direction * scales))
        image = apply(direction)
        tolerance = self.precision.eps * self.scaling.operator_norm / nonzero(norm(image))
        limits = krylov.Limits(tolerance, system.max_products, tolerance < 1)
        left = direction - krylov.cg(apply, image, precondition, limits, longest)[0].solution
        return (
            jnp.where(jnp.abs(left) > self.precision.rounding * jnp.abs(direction), left, 0)
            / scales
        )
