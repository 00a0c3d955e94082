"""Tests of sufficient decrease. `slope` is what `descent_slope` gives for the direction."""

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import dot, nonzero
from jaxdnm.problem import Iterate, Problem
from jaxdnm.solvers.loop import Trial
from jaxdnm.solvers.stopping import Precision


def descent_slope(problem: Problem, iterate: Iterate, step: Array, image: Array) -> Array:
    """The objective's slope along `step` for a minimum; otherwise that of ln ‖X‖."""
    if problem.goal == "minimum":
        return dot(iterate.residual, step)
    size = nonzero(iterate.residual_norm)
    return dot(iterate.residual / size, image / size)


def merit_falls(trial: Trial, step_size: Array, slope: Array, sigma: float) -> Array:
    """Armijo's test on φ = ½‖X‖², divided by φ so that nothing overflows."""
    ratio = trial.reached.residual_norm / trial.origin.residual_norm
    return (ratio < 1) & (ratio**2 <= 1 + 2 * sigma * step_size * slope)


def value_rounding(trial: Trial) -> Array:
    return Precision(trial.origin.value).rounding * jnp.abs(trial.origin.value)


def objective_falls(
    trial: Trial, step_size: Array, slope: Array, end_slope: Array, sigma: float
) -> Array:
    """Armijo's test on the objective.

    Where rounding hides the change, as under a large constant, the trapezoid rule on the
    slopes at both ends stands in for it.
    """
    change = trial.reached.value - trial.origin.value
    hidden = jnp.abs(change) <= value_rounding(trial)
    change = jnp.where(hidden, step_size * (slope + end_slope) / 2, change)
    return (change < 0) & (change <= sigma * step_size * slope)
