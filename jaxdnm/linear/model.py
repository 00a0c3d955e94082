"""The local model of the field at a point: X + ∇X s."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import norm
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.trial import Trial
from jaxdnm.problem.field import Derivative, Iterate, Problem


class Model(NamedTuple):
    """X + ∇X s, at the point that `trial` reached."""

    problem: Problem
    trial: Trial
    norm: ScaledNorm

    @property
    def iterate(self) -> Iterate:
        return self.trial.reached

    @property
    def derivative(self) -> Derivative:
        assert self.trial.derivative is not None
        return self.trial.derivative

    @property
    def precision(self) -> Precision:
        return Precision(self.iterate.residual)

    @property
    def last_step(self) -> Array:
        """The step that was last planned, in this point's coordinates."""
        frames = self.trial.origin.frame, self.iterate.frame
        return self.problem.coordinates.carry(*frames, self.trial.move.step, parallel=False)

    def pool(self, sizes: Array) -> Array:
        return self.problem.coordinates.pool(self.iterate.frame, sizes)

    def free_part(self, s: Array, otherwise: Array | float = 0) -> Array:
        """`s`, but for the active set: the coordinates that a bound holds."""
        free = self.derivative.free
        return s if free is None else jnp.where(free, s, jnp.asarray(otherwise, s.dtype))


def natural_sizes(model: Model, column_norms: Array) -> Array:
    """For each unknown, the change that does as much as the whole point does."""
    signal = norm(column_norms * model.norm.magnitudes) + jnp.sqrt(model.iterate.value)
    return signal / jnp.abs(column_norms)


def faded(model: Model, columns: Array, peak: Array) -> Array:
    """The flat unknowns whose column has all but vanished since its `peak`, as on a plateau."""
    is_lost = model.norm.flat & (columns**2 < model.precision.noise * model.free_part(peak) ** 2)
    if not model.problem.is_fit:
        return is_lost
    # A fit that starts with huge residuals loses most of every column, and no harm is done.
    influence = model.free_part(columns * model.norm.typical)
    signal = jnp.maximum(jnp.max(influence), jnp.sqrt(model.iterate.value))
    return is_lost & (influence < model.precision.short * signal)
