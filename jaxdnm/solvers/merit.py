"""The merit function: how far it fell over a trial, and how far the model said that it would."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import nonzero, sums
from jaxdnm.linalg.tolerances import SLIGHT, Precision
from jaxdnm.linear.trial import Kind, Trial
from jaxdnm.problem.field import Problem

# Far below any real progress, and above the creep toward a minimum of the residual's norm.
LEAST_HEADWAY = 1e-5
# A step that gets this share of the predicted reduction has shown the model to be good. One that
# misses it by as much has shown it to be poor.
GOOD = 0.75


class Progress(NamedTuple):
    """Falls are negative."""

    change: Array
    first_order: Array  # The change that the slope alone predicts.
    gain_ratio: Array  # The actual reduction over the predicted one.
    is_as_predicted: Array
    headway: Array  # The trial did more than rounding or creeping could.
    is_futile: Array  # No shorter step along this direction is worth trying.
    at_stake: Array  # The greater of the predicted and the actual fall, in the merit's own units.
    has_fallen_short: Array  # The merit plainly failed to fall, whatever the residual did.

    def is_sufficient(self, sigma: float | Array) -> Array:
        """Armijo's test."""
        return (self.change < 0) & (self.change <= sigma * self.first_order)


def progress_of(problem: Problem, trial: Trial) -> Progress:
    return (_of_objective if problem.goal == "minimum" else _of_residual)(problem, trial)


def _of_objective(problem: Problem, trial: Trial) -> Progress:
    origin, reached, move, step = trial.origin, trial.reached, trial.move, trial.step
    carried = problem.coordinates.carry(origin.frame, reached.frame, step, parallel=False)
    terms = origin.residual * step, reached.residual * carried, move.image * step
    first_order, end_slope, curvature = sums(*terms)
    actual = reached.value - origin.value
    rounding = Precision(actual).rounding * jnp.abs(origin.value)
    # Where rounding hides the change, as under a large constant, the slopes give it.
    is_hidden = jnp.abs(actual) <= rounding
    change = jnp.where(is_hidden, (first_order + end_slope) / 2, actual)
    gain_ratio = change / (first_order + move.size * curvature / 2)
    return Progress(
        change=change,
        first_order=first_order,
        gain_ratio=gain_ratio,
        is_as_predicted=gain_ratio > GOOD,
        headway=~is_hidden | (trial.ratio < 1 - LEAST_HEADWAY**0.25),
        is_futile=jnp.asarray(False),
        at_stake=-jnp.minimum(first_order, actual),
        has_fallen_short=rounding - actual < -SLIGHT * first_order,
    )


def _of_residual(problem: Problem, trial: Trial) -> Progress:
    """φ = ½‖X‖². Changes are relative to φ, so that nothing overflows."""
    origin, reached, move = trial.origin, trial.reached, trial.move
    unit = 1 / nonzero(origin.residual_norm)
    before, image = unit * origin.residual, move.size * (unit * move.image)
    expected = before + image
    miss = problem.coordinates.carry(reached.frame, origin.frame, unit * reached.residual, False)
    miss -= expected
    slope, square, left, along, missed = sums(
        before * image, image**2, expected**2, miss * expected, miss**2
    )
    # The predicted path runs on from there to zero, as doing better is no fault.
    onward = jnp.clip(-along / nonzero(left), 0, 1)
    keeps_to_path = missed + onward * (2 * along + onward * left) < (1 - GOOD) ** 2 * square
    precision, change = Precision(unit), (trial.ratio - 1) * (trial.ratio + 1)
    # Even downhill nothing is to be had, so this is a minimum of the residual.
    is_bottom = (move.kind == Kind.DESCENT) & (jnp.abs(change) - 2 * slope < precision.sqrt_eps)
    gain_ratio = change / (2 * slope + square)
    return Progress(
        change=change,
        first_order=2 * slope,
        gain_ratio=gain_ratio,
        is_as_predicted=(gain_ratio > GOOD) & keeps_to_path,
        headway=trial.ratio < 1 - LEAST_HEADWAY,
        is_futile=(-2 * slope < precision.eps) | is_bottom,
        at_stake=origin.residual_norm,
        has_fallen_short=jnp.asarray(False),
    )
