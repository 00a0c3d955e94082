"""What the shape of the merit along one line says of the point.

| The merit | The point | Cause |
| --- | --- | --- |
| falls on a side | is no solution; the solve goes on from the lowest sample | `NO_DESCENT` |
| rises on both, at once or as x⁴ does | is a solution | `CONVERGED` |
| rises as x² does, but only far out; or keeps a slope | may be far from one | `ILL_CONDITIONED` |
| stays level on both | is in a valley of solutions | `CONVERGED` |
| stays level, but leads onto a slope | is on a shoulder; the solve goes on there | `PLATEAU` |
| rises on one side only, or suddenly, but not as a hinge does | is on a plateau | `PLATEAU` |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import repeat, select, when
from jaxdnm.linalg.basic import dot
from jaxdnm.optimality.line_scan import READINGS, SAMPLES, Line, read, scan
from jaxdnm.optimality.noise import CLEARLY, Noise
from jaxdnm.status import Cause


class Finding(NamedTuple):
    cause: Array  # `CONVERGED` if nothing speaks against the point.
    fall: Array  # How far the merit falls at `escape`; zero if nowhere.
    escape: Array
    evaluations: Array
    is_level: Array


def examine(
    noise: Noise, direction: Array, null: Array, settled: Array, span: Array | None
) -> Finding:
    """The arguments are a row of `Suspects`."""
    line, whole_rise = scan(noise, direction)
    rises, falls = jnp.all(line.signs > 0), _falls(noise, line)
    is_wall, is_plateau, evaluations = _find_plateau(noise, line, rises, null, settled)
    shoulder = _find_shoulder(noise, line, whole_rise)
    is_stranded = is_plateau | (shoulder != 0)
    is_clear = ~falls & ~is_stranded
    # In a faint bowl, the side on which the bottom lies may show no change.
    is_bowl = rises | (jnp.any(line.signs > 0) & ~is_wall & is_clear)
    is_inaccurate = (is_bowl & _is_faint_bowl(noise, line)) | (
        is_clear & _is_sloped(noise, line, rises)
    )
    cause = jnp.where(falls, Cause.NO_DESCENT, is_stranded * jnp.int32(Cause.PLATEAU))
    cause = jnp.where(is_inaccurate & ~settled, Cause.ILL_CONDITIONED, cause).astype(jnp.int32)

    # A true solution is not left for a lower one that lies beyond a rise.
    fall = jnp.where(noise.arrived & (cause == Cause.CONVERGED), 0, -jnp.min(line.rise))
    lowest = jnp.maximum(fall, 0), line.distances.ravel()[jnp.argmin(line.rise)]
    # No fall was measured toward a shoulder. The least one stands in, so that the solve goes on.
    onto_slope = jnp.full_like(fall, jnp.finfo(fall.dtype).tiny), shoulder
    fall, distance = select((shoulder != 0) & ~(fall > 0), onto_slope, lowest)
    found = Finding(cause, fall, distance * line.direction, READINGS + evaluations, line.is_level)
    if span is None:
        return found
    is_open = (cause == Cause.CONVERGED) & ~rises & (span > 1)
    may_rise = settled | jnp.any(line.rise != 0)
    return when(is_open, lambda: _look_beyond(noise, found, line.direction, span, may_rise), found)


def _falls(noise: Noise, line: Line) -> Array:
    """Whether the merit falls on a side, past no rise but a slight one that its height hides."""
    barrier, precision = lax.cummax(jnp.maximum(line.rise, 0), axis=1), noise.analysis.precision
    is_hidden = barrier <= precision.rounding * jnp.abs(noise.height)
    return jnp.any(is_hidden & (barrier / precision.small < -line.rise))


def _find_plateau(
    noise: Noise, line: Line, rises: Array, null: Array, settled: Array
) -> tuple[Array, Array, Array]:
    """Whether the line meets a wall; whether it lies on a plateau; and the readings taken.

    A *wall* is a rise that no smooth minimum has. Level ground beside one is a plateau, as where a
    sigmoid has saturated, unless the two meet in a hinge.
    """
    null |= _has_no_visible_curvature(noise, line)
    confirms_model = rises & ~null & settled
    is_wall = _is_lopsided(noise, line) | _is_sudden(noise, line)
    is_wall &= ~confirms_model & ~_leaves_a_curved_valley(noise, line)

    side = jnp.argmax(jnp.max(line.rise, axis=1))
    may_be_hinge = noise.arrived & is_wall & jnp.all(line.slopes[1 - side, : SAMPLES // 2] == 0)
    is_hinge = when(may_be_hinge, lambda: _ends_sharply(noise, line, side), jnp.asarray(False))
    is_plateau = jnp.where(is_wall, ~is_hinge, _contradicts_model(rises, null))
    return is_wall, is_plateau & ~line.is_boxed_in, may_be_hinge * jnp.int32(SAMPLES + 1)


def _has_no_visible_curvature(noise: Noise, line: Line) -> Array | bool:
    """Whether the curvature is too small for a reading to show, though scaling enlarged it.

    So it is for the frequency of a fitted sine whose amplitude has vanished.
    """
    model = noise.analysis.model
    if not noise.analysis.is_minimum or not model.norm.flat.any():
        return False
    curvature = jnp.abs(dot(line.direction, model.derivative.apply(line.direction)))
    return (curvature < noise.zero_level) | noise.is_exact_fit


def _contradicts_model(rises: Array, null: Array) -> Array:
    """Whether the merit fails to rise on both sides, though the model has a curvature.

    A decay that has died away shows this in float32.
    """
    return ~rises & ~null


def _leaves_a_curved_valley(noise: Noise, line: Line) -> Array:
    """Whether the merit rises alike on both sides, as it does along the tangent to a valley.

    The distance from the valley grows as t², so an objective rises as t⁴. What the line meets
    further out is then off the valley, and says nothing of it. In bundle adjustment with no camera
    held, that is the pole where a landmark passes through a camera.
    """
    start = jnp.max(line.onset)
    rise = lax.dynamic_slice_in_dim(line.rise[:, :SAMPLES], start, 3, axis=1)
    growth = (line.distances[0, 1] / line.distances[0, 0]) ** (2 * noise.analysis.order)
    expected = rise[0, 1] * growth ** jnp.arange(-1, 2)
    return jnp.all((rise < 2 * expected) & (expected < 2 * rise))


def _is_lopsided(noise: Noise, line: Line) -> Array:
    """Whether the first clear rise is far greater on one side, or only at a far sample.

    That is the shape of a logistic loss on separable data.
    """
    higher, lower = jnp.max(line.rise, axis=0), jnp.min(line.rise, axis=0)
    clear = noise.analysis.precision.sqrt_eps * (jnp.abs(noise.height) + noise.scale)
    sample, factor = jnp.argmax(higher > clear), CLEARLY**noise.analysis.order
    # A direction that leans a little up a wall rises on the level side too, but stays low.
    tops = line.rise[:, SAMPLES - 1]
    stays_low = (jnp.min(tops) > 0) & (jnp.min(jnp.max(line.rise, axis=1)) < clear)
    stays_low &= jnp.min(tops) * factor < jnp.max(tops)
    is_unlike = (lower[sample] * factor < higher[sample]) | stays_low | (sample >= SAMPLES)
    return (higher[sample] > clear) & is_unlike


def _is_sudden(noise: Noise, line: Line) -> Array:
    """Whether an objective's rise outgrows the slope one sample before it, even as x⁸ would.

    That is the shape beside a fitted peak that has left the data.
    """
    if not noise.analysis.is_minimum:
        return jnp.asarray(False)
    higher, distances = jnp.max(line.rise, axis=0), line.distances[0]
    sample = jnp.argmax(higher > noise.analysis.precision.sqrt_eps * noise.scale)
    before = jnp.max(jnp.abs(line.slopes[:, jnp.minimum(sample, SAMPLES) - 1])) * distances[sample]
    if not noise.analysis.model.norm.flat.all():
        # A retraction bends away from the direction in which the slope is read.
        before = jnp.maximum(before, line.second_difference[sample - 1])
    return (sample > 0) & (before * (distances[1] / distances[0]) ** 8 < higher[sample])


def _ends_sharply(noise: Noise, line: Line, side: Array) -> Array:
    """Whether level ground ends on this side in a real slope, not in a tail that rounding cut.

    A squared hinge loss has true minima on such ground.
    """

    def bisect(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """The last round reads one bracket beyond the edge instead."""
        inside, outside, count, _ = state
        at = jnp.where(count < SAMPLES, (inside + outside) / 2, 2 * outside - inside)
        slope = jnp.abs(read(noise, line.direction, at)[1])
        return *select(slope == 0, (at, outside), (inside, at)), count + 1, slope

    top = jnp.argmax(line.rise[side])
    far, rise = line.distances[side, top], line.rise[side, top]
    slope = repeat(SAMPLES + 1, bisect, (0 * far, far, jnp.int32(0), 0 * far))[-1]
    # Over the last bracket a hinge gains that bracket's share of its slope, a tail next to none.
    least = min(2.0 ** -(SAMPLES + 2), noise.analysis.precision.sqrt_eps)
    steepness = slope * jnp.abs(far) if noise.analysis.is_minimum else slope
    # Underflow gives a tail a sharp edge too, but one that the merit hardly shows.
    is_visible = rise > noise.analysis.precision.rounding * jnp.abs(noise.height)
    return is_visible & (steepness > least * rise)


def _find_shoulder(noise: Noise, line: Line, rise: Array) -> Array:
    """The distance to a steep slope of an objective that level ground leads onto, or zero.

    A fitted peak that has shrunk onto one sample finds its way on from there.
    """
    analysis, distances = noise.analysis, line.distances
    if not analysis.is_minimum:
        return jnp.zeros_like(noise.height)
    precision, sizes = analysis.precision, analysis.model.norm
    # The slope of a function that ignores its argument's scale grows toward the origin.
    gradients = line.gradients * ((jnp.arange(SAMPLES + 2) < SAMPLES - 1) | ~line.is_inward)
    next_to_none = precision.rounding * gradients * jnp.minimum(jnp.abs(distances), 1)
    # However steep the slope, it is not worth a climb of more than the merit's own size.
    has_left = (jnp.abs(rise) > next_to_none) | (rise > jnp.abs(noise.height) + noise.scale)
    steepness = gradients / (1 + jnp.abs(distances) * sizes.mixed(line.direction))
    steepness = jnp.where(jnp.cumsum(has_left, axis=1) == 0, steepness, 0).ravel()
    # Nor is any worth leaving a value that rounding the point could account for.
    least = noise.analysis.stiff_change(precision.eps * sizes.magnitudes)
    is_zero = noise.arrived & (jnp.abs(noise.height) <= CLEARLY * least) & jnp.isfinite(least)
    # A rise that is ignored because `tol` left as much undone still has a slope.
    of_wall = CLEARLY * jnp.sqrt(analysis.decrement) * jnp.sqrt(noise.scale)
    is_steep = jnp.max(steepness) > jnp.maximum(precision.small * noise.scale, of_wall)
    is_steep &= ~noise.is_exact_fit & ~is_zero
    return jnp.where(is_steep, distances.ravel()[jnp.argmax(steepness)], 0)


def _is_faint_bowl(noise: Noise, line: Line) -> Array:
    """Whether the rise is that of a regular solution, but shows too far out to place one.

    That is the lot of an ill-conditioned regression. The merit then rises as t², or a residual as
    t, and the slope is neither zero nor sudden. A sudden slope belongs to a line that is level
    until it nears a pole, as when the scene of a bundle adjustment shrinks to a point.
    """
    order, precision = noise.analysis.order, noise.analysis.precision
    onset = jnp.minimum(jnp.max(line.onset), SAMPLES - 1)
    start, bowl = jnp.minimum(onset, SAMPLES - 3), line.second_difference
    distances, steepness = line.distances[0], jnp.max(jnp.abs(line.slopes), axis=0)
    power = jnp.log(bowl[start + 2] / bowl[start]) / jnp.log(distances[2] / distances[0])
    is_other_power = jnp.abs(power - order) > order / 2
    is_sudden = precision.small * steepness[onset] > steepness[jnp.maximum(onset - 1, 0)]
    is_far = (distances[start] > precision.small) | noise.analysis.is_inaccurate
    return is_far & jnp.all(line.slopes[:, SAMPLES // 3] != 0) & ~is_other_power & ~is_sudden


def _is_sloped(noise: Noise, line: Line, rises: Array) -> Array:
    """Whether an objective's slope keeps its sign on the near samples, or holds on the nearest.

    Most rounding would scatter the signs, so this shows a slope below the model's bounds. The long,
    curved valley of a decay fit in float32 has such a slope.
    """
    analysis, precision = noise.analysis, noise.analysis.precision
    if not analysis.is_minimum:
        return jnp.asarray(False)
    slopes, gradients = line.slopes[:, : SAMPLES // 2], line.gradients[:, : SAMPLES // 2]
    # A sum of squares has the same terms all along a straight valley, and rounds them alike.
    terms = jnp.sqrt(jnp.abs(noise.height)) * jnp.sqrt(analysis.stiff_change(line.direction))
    # In flat space, a line that rises has left a curved valley, whose slope is no such bias.
    has_left = rises & analysis.model.norm.flat.any()
    bias = jnp.where(has_left, 0, precision.rounding * terms + precision.noise * gradients)
    # A sharp bend soon outweighs that slope, but noise would not give four readings alike.
    signed = slopes * jnp.sign(slopes[0, 0]) - noise.unresolved_fall
    least = jnp.maximum(
        jnp.max(signed[:, :2] + noise.unresolved_fall) / 2, precision.eps * noise.scale
    )
    return jnp.all(signed > bias) | (has_left & jnp.all(signed[:, :2] > least))


def _look_beyond(
    noise: Noise, found: Finding, direction: Array, span: Array, may_rise: Array
) -> Finding:
    """A line that shows no bowl over the point's own length may do so over the model's.

    Regressions in mixed units need this with Krylov solves in float32.
    """
    distances = (
        jnp.array([1, -1], direction.dtype) * span / noise.analysis.model.norm.mixed(direction)
    )
    changes = lax.map(lambda distance: read(noise, direction, distance)[0], distances)
    rise = jnp.where(jnp.abs(changes) > noise.far_out(direction, distances), changes, 0)
    cause = jnp.where(jnp.any(rise > 0) & ~may_rise, Cause.ILL_CONDITIONED, found.cause)
    fall = -jnp.min(rise)
    return found._replace(
        cause=jnp.where(fall > 0, Cause.NO_DESCENT, cause),
        fall=jnp.maximum(fall, found.fall),
        escape=jnp.where(fall > found.fall, distances[jnp.argmin(rise)] * direction, found.escape),
        evaluations=found.evaluations + len(rise),
    )
