"""Noise levels at a doubtful point: how large a change of the merit must be, to be real."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import dot, nonzero, norm, norms, reduce_together
from jaxdnm.linear.analysis import Analysis
from jaxdnm.problem.field import Iterate

# How far a size must exceed a rough estimate, such as the noise in a few samples, to be beyond it.
CLEARLY = 12


def exact_fit_level(analysis: Analysis) -> Array:
    """The cost that rounding the point leaves in a fit, if some unknown has no effect; or zero.

    A sum of squares cannot fall below that, so the point is a minimum. The unknown is then free, as
    the angle of a round spot is, and the faint shapes along it are those of the rounding.
    """
    model, precision = analysis.model, analysis.precision
    if not (model.problem.is_fit and model.norm.flat.any()):
        return jnp.zeros_like(model.iterate.value)
    influence = analysis.sensitivity * model.norm.typical
    least = jnp.min(model.free_part(jnp.where(model.norm.flat, influence, jnp.inf), jnp.inf))
    level = CLEARLY * norm(precision.eps * analysis.column_norms * model.norm.magnitudes) ** 2
    is_exact = (model.iterate.value < level) & (level < jnp.inf)
    return jnp.where(is_exact & (least <= precision.sqrt_eps * jnp.max(influence)), level, 0)


@dataclass(frozen=True)
class Noise:
    """Distances along a `direction` are in typical sizes: its largest entry is one of those."""

    analysis: Analysis
    arrived: Array  # The point claims to be a solution, and does not only seek a way on.
    ignores_scale: Array | bool  # The objective does, so the origin is a pole.
    weights: Array | None  # For a zero, the merit is the norm of the residual over these.
    height: Array  # The merit at the point.
    scale: Array  # How much the model lets it rise when the point moves by its own length.
    # When a·sin(ωt) is fitted to zeros, ω stops mattering as a goes to zero. The last error in a
    # still gives ω a faint effect, which is no reason to refuse the point. So once an unknown has
    # faded, a value far below what any unknown was ever worth counts as `zero_level`,
    zero_level: Array | float = 0.0
    unresolved_fall: Array | float = 0.0  # and changes are ignored below the fall that is left.

    @staticmethod
    def at(analysis: Analysis, arrived: Array, ignores_scale: Array | bool) -> "Noise":
        model, terms = analysis.model, analysis.sensitivity
        if not analysis.is_minimum:
            # At a zero, the rounding in one equation must not hide another in smaller units.
            weights = jnp.where(arrived, nonzero(terms), 1)
            height, scale = norms(model.iterate.residual / weights, terms / weights)
            return Noise(analysis, arrived, False, weights, height, jnp.where(arrived, scale, 0))
        height, typical = model.iterate.value, model.norm.typical
        scale, slope = reduce_together([terms * typical, jnp.abs(model.iterate.residual) * typical])
        left_by_tol = CLEARLY * analysis.decrement
        if not model.norm.flat.any():
            return Noise(analysis, arrived, ignores_scale, None, height, scale, 0.0, left_by_tol)
        zero_level = model.precision.eps**1.5 * analysis.least_worth()
        zero_level = jnp.where(arrived, jnp.maximum(zero_level, exact_fit_level(analysis)), 0)
        cauchy_fall = jnp.minimum(CLEARLY * slope * (slope / nonzero(scale)), zero_level)
        unresolved_fall = (
            jnp.where(jnp.abs(height) < zero_level, zero_level, cauchy_fall) + left_by_tol
        )
        return Noise(
            analysis, arrived, ignores_scale, None, height, scale, zero_level, unresolved_fall
        )

    @property
    def is_exact_fit(self) -> Array:
        return jnp.abs(self.height) < self.zero_level

    def merit(self, iterate: Iterate) -> Array:
        return iterate.value if self.weights is None else norm(iterate.residual / self.weights)

    def of_value(self, spread: Array) -> Array:
        """`spread` is that of readings too near the point to differ from it."""
        return self.analysis.precision.rounding * jnp.abs(self.height) + CLEARLY * spread

    def of_direction(self, direction: Array, distances: Array) -> Array:
        """The rise due only to the rounding in `direction`, which leans up the valley's wall."""
        order, scale = self.analysis.order, self.growth(distances)
        if order == 2 and self.analysis.model.norm.flat.any():
            # A typical size can be far above its coordinate, and `scale` with it.
            scale = jnp.minimum(scale, self._wall(direction, 1 + jnp.abs(distances)))
        # A computed direction is right to three quarters of the digits.
        lean = self.analysis.precision.eps ** (3 * order / 4) * scale
        return jnp.maximum(lean, self._unresolved_fall_at(distances))

    def of_slopes(self, direction: Array, distances: Array) -> Array:
        precision = self.analysis.precision
        bound = precision.noise * dot(jnp.abs(direction), self.analysis.sensitivity)
        return (bound + precision.rounding * self.scale) * (1 + jnp.abs(distances))

    def far_out(self, direction: Array, distances: Array) -> Array:
        """That of an objective's value, beyond the point's own length."""
        precision, wall = self.analysis.precision, self._wall(direction, distances)
        # The terms of a sum of squares are rounded at the size of the wall.
        height = jnp.abs(self.height)
        noise = precision.rounding * (height + jnp.sqrt(height) * jnp.sqrt(wall))
        return noise + self._unresolved_fall_at(distances) + precision.eps**1.5 * wall

    def growth(self, distances: Array) -> Array:
        """The `scale` at these distances."""
        return self.scale * (1 + jnp.abs(distances)) ** self.analysis.order

    def _unresolved_fall_at(self, distances: Array) -> Array:
        return (self.unresolved_fall**0.5 * (1 + jnp.abs(distances))) ** 2

    def _wall(self, direction: Array, distances: Array) -> Array:
        """The rise that the point's length, and that of a step t d, would cause in a stiff
        direction.

        It is ‖D x‖² + t² ‖D d‖², in the units of the objective.
        """
        sizes, stiff_change = self.analysis.model.norm, self.analysis.stiff_change
        # A very fine typical size makes distances whose squares would overflow.
        length = sizes.mixed(direction)
        return stiff_change(sizes.magnitudes) + (distances * length) ** 2 * stiff_change(
            direction / length
        )
