"""The suspect directions of a derivative that has no matrix, from its condition estimate."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import dot, nonzero, norm
from jaxdnm.linear.analysis import Analysis, Doubt, Suspects
from jaxdnm.linear.krylov import inexact, minimal_residual, truncated_cg
from jaxdnm.linear.krylov.inexact import FORCING
from jaxdnm.linear.krylov.scaling import KrylovScaling
from jaxdnm.linear.model import Model, faded


class FromEstimate(Analysis):
    scaling: KrylovScaling

    def __init__(self, model: Model, scaling: KrylovScaling, doubt: Doubt) -> None:
        super().__init__(model, scaling, doubt)
        assert scaling.estimate is not None
        weakest, condition = doubt.weakest, scaling.estimate.condition
        self.last_step, self.is_inaccurate = (
            scaling.estimate.last_step,
            scaling.estimate.is_inaccurate,
        )
        self.is_regular = condition < jnp.inf
        self.samples = inexact.Samples(None, None, scaling.operator_norm)
        if not model.problem.coordinates.uniform:
            self.samples = inexact.sample(model, model.norm.typical, jnp.asarray(True))[0]
        size = scaling.operator_norm * scaling.columns**self.order
        self.column_norms = size ** (1 / self.order)
        terms = inexact.sensitivity(model, self.samples, size)
        self.sensitivity = jnp.broadcast_to(terms, weakest.shape)
        self.is_singular = ~(condition * self.precision.noise < 1)
        if scaling.noise is not None:
            noise = jnp.maximum(self.precision.sqrt_eps, scaling.noise)
            self.is_singular |= ~(self._stretch(weakest) > noise)
        self.has_units = scaling.peak is not None
        if scaling.peak is not None and self.samples.columns is not None:
            self.faded = faded(model, self.samples.columns, scaling.peak)

    def suspects(self) -> Suspects:
        """Where the estimate ran off, where the solve last went, and the residual.

        A null direction is known only roughly, so a faint rise along it shows nothing. In flat
        space it is sharpened, and one more leads to the origin, near which nothing has saturated.
        """
        model, last = self.model, self.last_step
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
        is_curved: Array | bool = False
        if not model.norm.flat.all():
            # A direction that keeps to the curved factors is read as if there were no others.
            flat_part = model.norm.mixed(jnp.where(model.norm.flat, weakest, 0))
            is_curved = flat_part < self.precision.sqrt_eps * model.norm.mixed(weakest)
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
            return self.is_singular if self.is_minimum else self.is_singular & self._is_faint(step)
        # In such scales, the rounding of the other unknowns would outweigh those that have faded.
        whole, part = lax.map(self._is_faint, jnp.stack([step, jnp.where(self.faded, step, 0)]))
        return (whole & self.is_singular) | (part & self._is_mostly_faded(step))

    def least_worth(self) -> Array:
        scaling = self.scaling
        assert scaling.peak is not None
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
        limits = krylov.Stopping(tolerance, system.max_products, tolerance < 1)
        return system.solve_surely(-model.iterate.residual, limits).solution

    def error_beside(self, direction: Array) -> Array:
        if not self.is_minimum:
            return super().error_beside(direction)
        if direction.dtype == jnp.float64:
            # So coarse a point is too rare to be worth compiling a solve for, and is refused.
            return jnp.full((), jnp.inf, direction.dtype)
        model, axis = self.model, direction / nonzero(norm(direction))

        def across(s: Array) -> Array:
            return s - dot(axis, s) * axis

        most = truncated_cg.preconditioned(model, self.scaling, False).max_products
        limits, b = krylov.Stopping(FORCING**2, most), across(model.iterate.residual)
        found, _ = krylov.cg(
            lambda s: across(model.derivative.apply(s)), b, across, limits, model.norm.largest
        )
        return model.norm.mixed(found.solution)

    def _is_mostly_faded(self, step: Array) -> Array:
        """Whether the step mainly moves a faded unknown, such as a vanished sine's frequency."""
        return self.faded[jnp.argmax(jnp.abs(step) / self.model.norm.typical)]

    def _stretch(self, step: Array) -> Array:
        """What the derivative does along `step`, as a share of the most that it does."""
        direction = step / self.scaling.length(step)
        image = self.model.derivative.apply(direction)
        return (
            dot(direction, image) if self.is_minimum else norm(image)
        ) / self.scaling.operator_norm

    def _is_faint(self, step: Array) -> Array:
        return jnp.abs(self._stretch(step)) <= self.precision.sqrt_eps

    def _null_part(self, direction: Array, longest: Array) -> Array:
        """`direction`, less its part in the Hessian's range, up to the share `longest`."""
        model, scales = self.model, nonzero(self.scaling.columns)
        system = truncated_cg.preconditioned(model, self.scaling, False)
        apply, precondition = truncated_cg.scaled(model, system, model.derivative.apply, scales)
        direction = direction * scales / nonzero(norm(direction * scales))
        image = apply(direction)
        tolerance = self.precision.eps * self.scaling.operator_norm / nonzero(norm(image))
        limits = krylov.Stopping(tolerance, system.max_products, tolerance < 1)
        left = direction - krylov.cg(apply, image, precondition, limits, longest)[0].solution
        return (
            jnp.where(jnp.abs(left) > self.precision.rounding * jnp.abs(direction), left, 0)
            / scales
        )
