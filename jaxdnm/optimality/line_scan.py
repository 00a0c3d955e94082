"""Reads the merit along a line through a point, and tells real changes from rounding."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm.linalg.basic import dot, norms, sums
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.optimality.noise import CLEARLY, Noise

# They run from half the digits to the point's own length, in geometric steps once it has arrived.
SAMPLES = 12
# On each side there are also two samples too near for any real change, and two far beyond the rest.
READINGS = 2 * (2 + SAMPLES + 2)
IS_FAR = np.arange(SAMPLES + 2) >= SAMPLES


class Line(NamedTuple):
    """The first axis of an array is the side, and the second the sample."""

    direction: Array
    distances: Array
    rise: Array  # The merit's change; zero where rounding can explain it.
    second_difference: Array  # The sum of both sides' changes as read, in which a slope cancels.
    slopes: Array  # Along the line, but for the far samples.
    gradients: Array  # The steepest slope along any axis.
    is_level: Array  # The readings are equal to their last digits, whatever the model allows.
    is_inward: Array  # This side leads to the origin, and the last sample stops just short of it.
    is_boxed_in: Array  # Bounds end the line on both sides, before the merit changes.

    @property
    def onset(self) -> Array:
        """On each side, the first sample at which the merit changes."""
        return jnp.argmax(self.rise != 0, axis=1)

    @property
    def signs(self) -> Array:
        return jnp.sign(jnp.take_along_axis(self.rise, self.onset[:, None], axis=1)[:, 0])


def read(noise: Noise, direction: Array, distance: Array) -> tuple[Array, Array, Array]:
    """At this distance along `direction`: the merit's change, its slope, and its steepest slope."""
    model = noise.analysis.model
    frame, in_range = model.problem.walk(model.iterate.frame, distance * direction, geodesic=False)
    reached = model.problem.visit(frame)
    steepest = jnp.max(jnp.abs(reached.residual) * model.norm.typical)
    in_range &= jnp.isfinite(reached.residual_norm)
    change = jnp.where(in_range, noise.merit(reached) - noise.height, jnp.nan)
    carried = model.problem.coordinates.carry(model.iterate.frame, frame, direction, parallel=False)
    slope = dot(carried, reached.residual) if noise.analysis.is_minimum else change
    return change, slope, jnp.where(in_range, steepest, 0)


def scan(noise: Noise, direction: Array) -> tuple[Line, Array]:
    """The line, and its rise with every far sample counted."""
    model, precision = noise.analysis.model, noise.analysis.precision
    direction = model.problem.coordinates.tangent_part(model.iterate.frame, direction)
    direction /= jnp.max(jnp.abs(direction) / model.norm.typical)
    distances, is_inward = _distances(noise, direction)
    readings = lax.map(lambda distance: read(noise, direction, distance), distances.ravel())
    changes, slopes, gradients = (reading.reshape(distances.shape) for reading in readings)
    last_digits = noise.of_value(jnp.max(jnp.nan_to_num(jnp.abs(changes[:, :2]), posinf=0)))
    distances, changes, slopes, gradients = (
        a[:, 2:] for a in (distances, changes, slopes, gradients)
    )

    rise = _real_changes(noise, direction, distances, changes, slopes, last_digits)
    # An exact fit's amplitude is next to nothing, and a negligible move undoes what it adds.
    rise = jnp.where(
        noise.is_exact_fit & (jnp.abs(rise) <= precision.negligible * gradients), 0, rise
    )
    is_boxed_in = jnp.asarray(False)
    if (box := model.problem.box) is not None:
        rooms = [jnp.min(box.room(model.iterate.frame, s)) for s in (direction, -direction)]
        is_beyond = jnp.abs(distances) > jnp.stack(rooms)[:, None]
        rise, changes, slopes = _mirrored(is_beyond, rise, changes, slopes)
        gradients = jnp.where(is_beyond, 0, gradients)
        is_boxed_in = jnp.all(is_beyond[:, SAMPLES - 1]) & jnp.all(rise == 0)
    # The far samples count only where all else is level, to tell a symmetry from a wide plateau.
    # Past the origin, where a symmetry of scale ends, only a fall does.
    counts = ~IS_FAR | (jnp.all(IS_FAR | (rise == 0)) & (~is_inward | (rise < 0)))
    counted = jnp.where(counts, rise, 0)
    is_level = jnp.all((counted == 0) & (IS_FAR | (jnp.abs(changes) <= last_digits)))
    line = Line(
        direction,
        distances,
        counted,
        jnp.sum(changes, axis=0),
        slopes[:, :SAMPLES],
        gradients,
        is_level,
        is_inward,
        is_boxed_in,
    )
    return line, rise


def _distances(noise: Noise, direction: Array) -> tuple[Array, Array]:
    """Out to the point's own length, or just short of the line's nearest approach to the origin.

    Functions saturate far from there, and a symmetry of scale ends there.
    """
    sizes, precision = noise.analysis.model.norm, noise.analysis.precision
    top = own = 1 / sizes.mixed(direction)
    sides, is_inward = np.array([[1], [-1]], top.dtype), jnp.zeros((2, 1), bool)
    if sizes.flat.any():
        position, scaled = noise.analysis.position / sizes.coarse, direction / sizes.coarse
        approach = -jnp.divide(*sums(position * scaled, scaled**2))
        gap, length = norms(position + approach * scaled, position)
        is_apart = (jnp.abs(approach) > precision.small) | noise.ignores_scale
        meets = (gap < precision.short * length) & is_apart
        stops = meets | (jnp.abs(approach) > own / 4)
        top = jnp.where(stops, (1 - precision.small) * jnp.abs(approach), own)
        is_inward = stops & (sides == jnp.sign(approach))
    # In search of a way on, the near samples matter least: the line search has been there.
    depths = np.linspace(1, 0, SAMPLES, dtype=top.dtype)
    nearest = jnp.where(top > precision.small, precision.sqrt_eps / top, precision.sqrt_eps)
    samples = top * nearest ** jnp.where(noise.arrived, depths, depths**2)
    near = np.array([1, 3], top.dtype) * precision.sqrt_eps**1.5
    far = np.array([1, CLEARLY**2], top.dtype) * own * _is_straight(sizes, direction)
    return sides * jnp.concatenate([near, samples, far]), is_inward


def _is_straight(sizes: ScaledNorm, direction: Array) -> Array | np.bool_:
    """Whether `direction` keeps to flat coordinates, along which a line has no end."""
    if sizes.flat.ndim == 0:
        return sizes.flat.all()
    return sizes.mixed(jnp.where(sizes.flat, 0, direction)) < Precision(direction).small


def _real_changes(
    noise: Noise,
    direction: Array,
    distances: Array,
    changes: Array,
    slopes: Array,
    last_digits: Array,
) -> Array:
    """`changes`, with zero for those that rounding can explain, or that are NaN."""
    model, precision, sizes = noise.analysis.model, noise.analysis.precision, jnp.abs(changes)
    shows = sizes > last_digits + noise.of_direction(direction, distances)
    if not noise.analysis.is_minimum:
        return jnp.where(shows, changes, 0)

    # A change that cancellation could have made counts only if the trapezoidal rule bears it out.
    by_slopes, scale = (
        distances * (dot(direction, model.iterate.residual) + slopes) / 2,
        noise.growth(distances),
    )
    is_borne_out = (jnp.sign(changes) == jnp.sign(by_slopes)) & (
        CLEARLY * jnp.abs(by_slopes) > sizes
    )
    is_borne_out &= ~IS_FAR | (sizes > precision.eps * scale)
    # A far sample can land beyond a cliff, where there is no slope either.
    is_drop = IS_FAR & (distances != 0) & (-changes > CLEARLY * noise.far_out(direction, distances))
    shows &= is_borne_out | is_drop | (sizes > precision.noise * scale)

    # Under a large constant only the slopes show a change. A real one holds for two samples.
    is_hidden, signs = (
        (sizes <= last_digits) & (jnp.abs(by_slopes) <= last_digits),
        jnp.sign(slopes),
    )
    is_stray = (
        (signs[:, 1:-1] != signs[:, :-2]) & (signs[:, 1:-1] != signs[:, 2:]) & is_hidden[:, 1:-1]
    )
    stray = jnp.max(jnp.where(is_stray, jnp.abs(slopes[:, 1:-1]), 0))
    least = (noise.of_slopes(direction, distances) + CLEARLY * stray) * jnp.abs(distances)
    return jnp.where(
        shows, changes, jnp.where(is_hidden & (jnp.abs(by_slopes) > least), by_slopes, 0)
    )


def _mirrored(
    is_beyond: Array, rise: Array, changes: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """A sample beyond a bound is clipped, so it shows a fall but no shape. It copies its twin."""
    copies = is_beyond & ~(rise < 0)

    def mirror(own: Array, twins: Array) -> Array:
        return jnp.where(copies, jnp.where(is_beyond, 0, twins)[::-1], own)

    return (
        mirror(rise, jnp.maximum(rise, 0)),
        mirror(changes, jnp.maximum(changes, 0)),
        mirror(slopes, -slopes),
    )
