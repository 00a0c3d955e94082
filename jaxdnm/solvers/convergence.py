"""Whether the steps have converged, and at what rate.

Near a solution rounding can hide the merit's fall, so a whole Newton step is also accepted in these
cases. Its *drift* is the change of the derivative along it.

| The step | The residual | The drift | The stage becomes |
| --- | --- | --- | --- |
| negligible | falls, fast or linearly | | `ARRIVED` |
| negligible | does not | | `NOISY` |
| short | does not fall fast | is slight | `NOISY`, once the step is small and does not shrink |
| short | falls | is less than all of the derivative | as it was |
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.linalg.basic import epsilon, norms
from jaxdnm.linalg.tolerances import SLIGHT, Tolerance
from jaxdnm.linear.interface import Step, Survey
from jaxdnm.linear.model import Model
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import Scaling
from jaxdnm.linear.trial import Kind
from jaxdnm.optimality.record import LINEAR_STEPS, Record, SlowSteps, Stage
from jaxdnm.solvers.merit import Progress

# Near a multiple zero, a whole Newton step leaves between 1/4 and 1/e of the residual.
LEAST_LINEAR, MOST_LINEAR = 0.2, 0.4


class Lengths(NamedTuple):
    """Those of a move's whole step, at the point that it reached."""

    mixed: Array
    relative: Array
    fine: Array  # Relative, with a quarter of the digits more for a coordinate that tends to zero.
    collapsed: Array  # Relative to a point that has shrunk as a whole.
    # In the mixed norm, the part of the move that could belong to a runaway, and the last such.
    unbounded: Array
    last_slow_step: Array
    from_origin: Array  # In the mixed norm at the origin, and only in flat coordinates.
    curved: Array  # The unbounded part, in curved coordinates alone.
    in_model: Array  # ‖D s‖.
    objective_scale: Array  # What the point's own length would do to an objective, at most.

    def is_lost(self, size: Array) -> Array:
        """Whether this share of the step is below the rounding of its origin."""
        return ~(size * jnp.maximum(self.relative, self.from_origin) > epsilon(size))


def lengths_of(model: Model, record: Record, scaling: Scaling) -> Lengths:
    norm, trial, coordinates = model.norm, model.trial, model.problem.coordinates
    step = trial.move.step
    unbounded = coordinates.unbounded_part(trial.origin.frame, trial.step)
    flat = jnp.where(norm.flat, step, 0) / ScaledNorm.at(coordinates, trial.origin.frame).coarse
    unit = 1 / norm.coarse
    ratios = {
        "mixed": step * unit,
        "relative": norm.ratios(step),
        "fine": norm.ratios(step, model.precision.eps**0.25),
        "collapsed": norm.ratios(step, norm.collapse),
        "unbounded": unbounded * unit,
        "last_slow_step": record.slow_steps.last * unit,
        "from_origin": flat,
        "curved": jnp.where(norm.flat, 0, unbounded * unit),
    }
    return Lengths(
        **dict(zip(ratios, norm.lengths(*ratios.values()), strict=True)),
        in_model=scaling.length(step),
        objective_scale=scaling.stiff_change(jnp.max(scaling.columns * norm.typical), 2),
    )


class Pace(NamedTuple):
    """What a step shows before its drift is known."""

    is_fast: Array
    is_linear: Array
    shrinks: Array
    is_tiny: Array  # Its relative length is `negligible`.
    is_negligible: Array  # It is tiny, and short beside its distance to any bound.
    may_converge: Array  # The step may be accepted though the merit has not fallen.
    is_in_doubt: Array  # Only the drift can tell whether rounding has held the residual up.


def pace_of(model: Model, record: Record, lengths: Lengths, is_sufficient: Array) -> Pace:
    trial, precision = model.trial, model.precision
    is_whole, is_fast = trial.finite & trial.move.is_whole_newton, trial.ratio <= LEAST_LINEAR
    shrinks = trial.move.size * lengths.mixed < (1 - SLIGHT) * record.last_length
    is_linear = is_whole & shrinks & ~is_fast & (trial.ratio <= MOST_LINEAR)
    # Linear convergence gains no digits from its last step, so it must go further.
    is_tiny = is_whole & (
        jnp.where(is_linear, lengths.fine, lengths.relative) <= precision.negligible
    )
    is_negligible = is_tiny & ~_is_long_beside_a_bound(model, trial.origin.frame, trial.move.step)
    is_short = is_whole & (lengths.mixed <= precision.short)
    is_in_doubt = is_short & ~is_negligible & ~(is_sufficient & is_fast)
    may_converge = is_tiny | is_in_doubt
    return Pace(is_fast, is_linear, shrinks, is_tiny, is_negligible, may_converge, is_in_doubt)


def _drift(model: Model, last_image: Array) -> Array:
    """‖∇X(reached) s − ∇X(origin) s‖ / ‖∇X(origin) s‖."""
    trial = model.trial
    frames = trial.origin.frame, trial.reached.frame
    image = model.problem.coordinates.carry(*frames, trial.move.image, parallel=False)
    if model.derivative.unrestricted is not None:
        # Bounds may hold other coordinates by now, and the image is zero in those they held.
        last_image = jnp.where(image == 0, 0, model.derivative.unrestricted.apply(model.last_step))
    return jnp.divide(*norms(last_image - image, image))


def assess(
    model: Model,
    record: Record,
    scaling: Scaling,
    tol: Tolerance,
    progress: Progress,
    lengths: Lengths,
    pace: Pace,
    survey: Survey,
) -> tuple[Array, Record]:
    """Whether the step is acceptable whatever the merit did, and the record if it is taken."""
    trial, precision, drift = model.trial, model.precision, _drift(model, survey.last_image)
    # If the derivative is the same at both ends, only rounding can have kept the residual up.
    is_rounding = pace.is_in_doubt & (drift < SLIGHT) & ~pace.is_fast
    # At a multiple zero the derivative shrinks too, but no faster than the residual.
    falls_smoothly = pace.is_in_doubt & (drift < 1 - LEAST_LINEAR) & (trial.ratio <= MOST_LINEAR)
    is_at_rest = is_rounding & (~pace.shrinks | (lengths.mixed <= precision.negligible))
    is_noisy = is_at_rest & (lengths.mixed <= precision.small)
    is_noisy |= pace.is_negligible & ~pace.is_fast & ~pace.is_linear
    is_linear = pace.is_linear & ~is_rounding
    is_quadratic = trial.finite & trial.move.is_whole_newton & pace.is_fast

    # A short step that has changed the derivative is proof enough of a singular solution.
    count = record.linear_steps + jnp.where(pace.is_in_doubt, LINEAR_STEPS, 1)
    record = record._replace(
        last_length=trial.move.size * lengths.mixed, linear_steps=jnp.where(is_linear, count, 0)
    )
    if not model.problem.convex:
        converges = is_linear | (is_quadratic & ~_only_looks_quadratic(model, progress, pace))
        converges |= _gains_as_predicted(model, progress)
        slow_steps = _with_slow_step(
            record.slow_steps, model, scaling, progress, lengths, converges
        )
        record = record._replace(slow_steps=slow_steps)
    may_rest = ~_lacks_digits(model, lengths)
    record = record.with_stage(trial.move.kind == Kind.ESCAPE, Stage.SEARCHING)
    record = record.with_stage(may_rest & pace.is_negligible & ~tol.given, Stage.ARRIVED)
    record = record.with_stage(may_rest & is_noisy, Stage.NOISY)
    return pace.is_tiny | is_rounding | falls_smoothly, record


def _only_looks_quadratic(model: Model, progress: Progress, pace: Pace) -> Array:
    """Whether a step that removed the residual only looks like convergence, for it did not shrink.

    A leap onto a plateau does so and gains nothing. So do the last steps toward a manifold's edge.
    Logistic fits to separable data take such steps.
    """
    is_curved = model.problem.goal == "minimum" and not model.norm.flat.any()
    return ~pace.shrinks & (progress.has_fallen_short | is_curved)


def _gains_as_predicted(model: Model, progress: Progress) -> Array | bool:
    """Whether a fit's step gained just what the model said, which no step of a runaway does.

    An ill-conditioned straight-line fit would otherwise be taken for one.
    """
    is_exact = jnp.abs(progress.gain_ratio - 1) < model.precision.small
    return model.problem.is_fit and model.trial.move.is_whole_newton & is_exact


def _with_slow_step(
    run: SlowSteps,
    model: Model,
    scaling: Scaling,
    progress: Progress,
    lengths: Lengths,
    converges: Array,
) -> SlowSteps:
    """A step joins the record if it gains next to nothing, for a step of its length."""
    trial, precision = model.trial, model.precision
    step = model.problem.coordinates.unbounded_part(trial.origin.frame, trial.step)
    order = 1 + (model.problem.goal == "minimum")
    stiff = scaling.stiff_change(trial.move.size * lengths.in_model, order)
    # An abrupt drop in length may only mean that rounding hid a direction.
    is_abrupt = lengths.unbounded < SLIGHT**2 * lengths.last_slow_step
    # An escape is straight, and so shows only a slight part of a curved valley's fall.
    is_escape, length = trial.move.kind == Kind.ESCAPE, lengths.unbounded
    distance = run.distance + jnp.where(is_escape, length / SLIGHT, length * ~converges)
    longer = run._replace(distance=distance, last=jnp.where(is_abrupt, run.last, step))
    # Noise ends a runaway before its gains are small, so those near the noise count too.
    share = jnp.maximum(precision.small, scaling.relative_noise() / SLIGHT)
    return select(progress.at_stake <= share * stiff, longer, run)


def _lacks_digits(model: Model, lengths: Lengths) -> Array | np.bool_:
    """Whether a point that has shrunk far below its start can gain digits of its own.

    It can if the step beat the pace of any multiple zero, or cancelled most of the point. A
    regression with tiny coefficients would otherwise stop with none of them right.
    """
    if not model.norm.flat.any():
        return np.False_
    step, point = norms(model.trial.move.step, model.norm.magnitudes)
    gains = (model.trial.ratio <= SLIGHT) | (step > 2 * point)
    return gains & (model.norm.collapse < 1) & (lengths.collapsed > model.precision.negligible)


def note_residual(record: Record, model: Model, tol: Tolerance) -> Record:
    """Arrive if the residual meets `tol`, or vanishes. An escape is owed one more step."""
    size = model.iterate.residual_norm
    may_stop = (model.trial.move.kind != Kind.ESCAPE) | (size == 0)
    return record.with_stage((size <= tol.value) & may_stop, Stage.ARRIVED)


def needs_no_step(model: Model, found: Step, tol: Tolerance, is_last: Array) -> Array:
    """Whether Newton's step is too short to try, or negligible when no step is left."""
    precision, norm = model.precision, model.norm
    floor = precision.eps**0.25 * norm.collapse
    length, finest = norm.lengths(norm.ratios(found.step), norm.ratios(found.step, floor))
    is_nil = (finest <= precision.rounding) | (is_last & (length <= precision.negligible))
    is_nil = jnp.where(tol.given, length == 0, is_nil)
    return found.needless | (
        found.exact & is_nil & ~_is_long_beside_a_bound(model, model.iterate.frame, found.step)
    )


def _is_long_beside_a_bound(model: Model, frame: Any, step: Array) -> Array | np.bool_:
    """Whether the step is not short beside its distance to a bound, however short it is itself.

    A bound often guards a logarithm or a root. Newton's step then leaves an error of its own square
    over that distance, as it does for the small shares of a softmax.
    """
    box = model.problem.box
    return np.False_ if box is None else box.changes_a_gap(frame, step, model.precision.short)
