"""The derivative by its products alone, for many unknowns."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import dot, generic_array, nonzero, norm
from jaxdnm.problem import Problem
from jaxdnm.solvers.models.base import Direction, Model, Region, Suspects
from jaxdnm.solvers.operators import KrylovSystem
from jaxdnm.solvers.precision import Ruler
from jaxdnm.solvers.trial import Trial

# The loosest relative residual for a Newton step. Its square is the model's relative error for
# each unit of length, until a step has measured that.
FORCING = 0.1


class _Krylov(Model):
    """Its state is the derivative's norm as last seen."""

    tight: ClassVar[bool] = False

    def __init__(self, problem: Problem, trial: Trial, ruler: Ruler, scales: Array) -> None:
        super().__init__(problem, trial, ruler, scales)
        self.trial, self.unit = trial, jnp.max(ruler.units)
        self.products, self.sampled = 0, None
        if not self.coordinates.uniform:
            # One product can miss a row's size by cancellation; two seldom do.
            moves = generic_array((2, *ruler.units.shape), self.unit.dtype) * ruler.units
            sizes = jnp.max(jnp.abs(jax.vmap(self.derivative.apply)(moves)), axis=0)
            self.products, self.sampled = 2, self.coordinates.pool(self.iterate.frame, sizes)

    @staticmethod
    def initial_scales(like: Array) -> Array:
        return jnp.zeros((), like.dtype)

    @abc.abstractmethod
    def _iterate(
        self, b: Array, limits: krylov.Limits, inspecting: Array, region: Region
    ) -> tuple[krylov.Result, Array, Array, Array]:
        """The linear solve, the step and image that come of it, and the step's witness."""

    def solve(self, inspecting: Array, region: Region, enough: Array, active: Array) -> Direction:
        residual, size, precision = (
            self.iterate.residual,
            self.iterate.residual_norm,
            self.precision,
        )
        # At the start nothing is known of the derivative, and the residual gives a scale.
        typical = jnp.where(self.scales > 0, self.scales, size / self.unit)
        self.system = system = KrylovSystem(
            self.problem, self.iterate.frame, self.derivative, typical, self._shift(region)
        )
        error = self._error_of_last_model()

        def tolerance(operator_norm: Array) -> Array:
            needed = self._tolerance(operator_norm, error, enough)
            return jnp.where(inspecting, system.probe_tolerance, needed)

        b = jnp.where(inspecting, system.generic_vector(residual), -residual)
        limits = krylov.Limits(tolerance, system.max_products, active)
        result, step, image, witness = self._iterate(b, limits, inspecting, region)

        # A small residual can hide an unsolved coordinate whose units make it look smaller.
        seen = jnp.maximum(result.operator_norm, self.scales / 2)
        sensitivity, length = self._sensitivity(seen), self.ruler.lenient(step)
        hides = jnp.any(jnp.abs(result.residual) > (length + precision.negligible) * sensitivity)
        exact = result.solved & (inspecting | (length > precision.short) | ~hides)
        # A residual that is all rounding calls for no step, whatever a singular solve made of it.
        is_rounding = jnp.all(jnp.abs(residual) <= precision.noise * sensitivity)
        spent = ~inspecting & is_rounding & (~exact | (length > precision.small))
        return Direction(
            step=jnp.where(spent, 0, step),
            image=jnp.where(spent, 0, image),
            exact=exact | spent,
            finite=jnp.isfinite(result.operator_norm),
            products=result.products + self.products + system.setup_products,
            scales=seen,
            witness=witness,
            condition=norm(step) * seen,
        )

    def _shift(self, region: Region) -> Array | float:
        return 0.0

    def _error_of_last_model(self) -> Array:
        """The share of the residual that an exact step should leave; NaN at the start."""
        origin, move = self.trial.origin, self.trial.move
        miss = norm(self.iterate.residual - origin.residual - move.size * move.image)
        return jnp.where(move.stays, jnp.nan, miss / origin.residual_norm * self.trial.ratio)

    def _tolerance(self, operator_norm: Array, error: Array, enough: Array) -> Array:
        """No tighter than the model is true, and of the order of the step, to stay quadratic."""
        size, tightest = self.iterate.residual_norm, self.precision.root
        length = size / operator_norm / self.unit
        wanted = jnp.minimum(length, jnp.where(jnp.isnan(error), FORCING**2 * length, error))
        wanted = 0 if self.tight else jnp.maximum(wanted, enough / 4 / size)
        rounding = self.precision.rounding * jnp.min(self._sensitivity(operator_norm)) / size
        return jnp.clip(jnp.maximum(wanted, rounding), tightest, FORCING)

    @classmethod
    def length(cls, step: Array, scales: Array) -> Array:
        return norm(step) * scales ** (1 / cls.order)

    def sensitivity(self, direction: Direction) -> Array:
        return jnp.broadcast_to(self._sensitivity(direction.scales), direction.step.shape)

    def _sensitivity(self, operator_norm: Array) -> Array:
        return operator_norm * self.unit if self.sampled is None else self.sampled

    def suspects(self, inspection: Direction) -> Suspects:
        """Where the inspection ran off, and where the solve last went."""
        stretch = norm(inspection.image) / norm(inspection.step)
        flat = ~inspection.exact | ~(stretch > self.precision.noise * inspection.scales)
        ways = jnp.stack([inspection.step, self.trial.move.step, -self.iterate.residual])
        # A flat direction is known only roughly, so a faint rise along it shows nothing.
        settled = jnp.array([flat, True, True])
        return Suspects(ways, jnp.int32(len(ways)), jnp.array([flat, True, True]), settled)

    def is_flat_along(self, step: Array, inspection: Direction) -> Array:
        image = self.derivative.apply(step)
        stretch = jnp.abs(dot(step, image)) / norm(step) if self.order == 2 else norm(image)
        is_faint = stretch <= self.precision.root * inspection.scales * norm(step)
        return is_faint & self.suspects(inspection).flat[0]

    def _radius(self, region: Region) -> Array:
        """The region's radius, as a plain length."""
        return region.radius / self.scales ** (1 / self.order)

    def _bound(self, region: Region) -> Array:
        return jnp.minimum(self._radius(region), norm(region.reach))


class KrylovHessian(_Krylov):
    """For a minimum: conjugate gradients, stopped at the radius or at negative curvature."""

    order = 2

    def _iterate(
        self, b: Array, limits: krylov.Limits, inspecting: Array, region: Region
    ) -> tuple[krylov.Result, Array, Array, Array]:
        # In flat space a linear problem takes one step, however long.
        radius = self._radius(region) if self.coordinates.flat else self._bound(region)
        radius = jnp.where(inspecting, jnp.inf, radius)
        result, exit = krylov.cg(self.derivative.apply, b, self.system.precondition, limits, radius)
        stride = jnp.minimum(self._bound(region), norm(self.ruler.magnitudes) + 1)
        beyond = jnp.where(exit.curvature > 0, radius, jnp.maximum(stride, norm(result.solution)))
        step, image = _leave(result, exit, b, beyond)
        ran_off = inspecting & exit.taken
        step = jnp.where(ran_off, exit.direction, step)
        return result, step, jnp.where(ran_off, exit.image, image), step

    def _shift(self, region: Region) -> Array | float:
        """Far out an objective can be linear, and its Hessian mere rounding."""
        return 0.0 if self.coordinates.flat else self.iterate.residual_norm / norm(region.reach)

    def bend(self, newton: Direction, region: Region, active: Array) -> Direction:
        """`solve` has kept to the region already."""
        return newton._replace(exact=jnp.asarray(False))


class KrylovJacobian(_Krylov):
    """For a zero: MINRES or GMRES."""

    order = 1

    def _iterate(
        self, b: Array, limits: krylov.Limits, inspecting: Array, region: Region
    ) -> tuple[krylov.Result, Array, Array, Array]:
        result = self.system.solve(b, limits)
        step = jnp.where(inspecting & jnp.all(result.solution == 0), b, result.solution)
        return result, step, b - result.residual, b

    def bend(self, newton: Direction, region: Region, active: Array) -> Direction:
        """Conjugate gradients on the normal equations, stopped at the radius."""
        # A bent step is a heuristic, and needs only its shape.
        limits = krylov.Limits(lambda _: FORCING**4, self.system.max_products, active)
        radius, b = self._bound(region), -self.iterate.residual
        result, exit, descent = self.system.least_squares(b, newton.scales, limits, radius)
        step, _ = _leave(result, exit, descent, radius)
        return newton._replace(
            step=step,
            image=self.derivative.apply(step),
            exact=jnp.asarray(False),
            products=newton.products + 2 * result.products + 2,
        )


class TightKrylovJacobian(KrylovJacobian):
    """Solves accurately however far the solution is, as the paper does."""

    tight = True


def _leave(
    result: krylov.Result, exit: krylov.Exit, b: Array, radius: Array
) -> tuple[Array, Array]:
    """CG's solution and its image, carried along the exit direction to length `radius`."""
    inside = result.solution / nonzero(radius)
    along = dot(inside, exit.direction)
    stride = radius * (jnp.sqrt(jnp.maximum(along**2 + 1 - dot(inside, inside), 0)) - along)
    stride = jnp.where(exit.taken, stride, 0)
    return result.solution + stride * exit.direction, b - result.residual + stride * exit.image
