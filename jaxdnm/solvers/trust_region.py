"""The default search: a trust region, with backtracking along a rejected step.

This is the scheme of Nocedal and Yuan (1998). The radius starts infinite, so a linear problem takes
one step. A rejected step is halved, which needs no new solve, until it has plainly pointed the
wrong way. Only then is the subproblem solved again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.linear.interface import Step
from jaxdnm.linear.model import Model
from jaxdnm.linear.trial import Kind, Move
from jaxdnm.solvers.convergence import Lengths
from jaxdnm.solvers.merit import GOOD, Progress
from jaxdnm.solvers.search import Choice, Search, dead_end, ending
from jaxdnm.status import Cause

# A step that must be cut below this share points the wrong way.
DEEPEST_CUT = 0.01
# After so many tries in a row without headway, the search is exhausted.
MOST_IDLE_STEPS = 20
# In new units it gets this many more.
SECOND_CHANCE = 5


class RegionState(NamedTuple):
    radius: Array
    first_size: Array  # The size at which the present direction was first tried.
    idle: Array


@dataclass(frozen=True)
class TrustRegion(Search):
    """Steepest descent leads into minima of a residual's norm that Newton's path would pass.

    So for a zero the radius binds only once Newton's direction has failed.
    """

    sigma: float | Array
    is_minimum: bool
    escapes = True

    def start(self, like: Array) -> RegionState:
        one = jnp.ones((), like.dtype)
        return RegionState(one * jnp.inf, one, jnp.int32(0))

    def restart(self, state: RegionState) -> RegionState:
        """Better units show their worth at once. More idle steps would only lead further out."""
        return self.start(state.radius)._replace(
            idle=jnp.minimum(state.idle, MOST_IDLE_STEPS - SECOND_CHANCE)
        )

    def region(self, state: RegionState, model: Model) -> tuple[Array, float, Array]:
        # On a curved manifold its own cap decides, unless a step is far beyond that.
        norm = model.norm
        reach = (
            jnp.where(norm.flat, norm.coarse, norm.coarse / DEEPEST_CUT) * len(norm.coarse) ** 0.5
        )
        return state.radius, 1 if self.is_minimum else 1 / DEEPEST_CUT, reach

    def accepts(self, model: Model, progress: Progress, lengths: Lengths) -> Array:
        is_earned = progress.is_sufficient(self.sigma) & ~_is_reckless(model, progress, lengths)
        return is_earned | (model.trial.move.kind == Kind.ESCAPE)

    def learn(
        self, state: RegionState, model: Model, progress: Progress, lengths: Lengths
    ) -> RegionState:
        move = model.trial.move
        taken = move.size * lengths.in_model
        radius = jnp.where(move.size < state.first_size, taken, state.radius)
        radius = jnp.where(progress.gain_ratio > GOOD, jnp.maximum(radius, 2 * taken), radius)
        radius = jnp.where(progress.gain_ratio < 1 - GOOD, taken / 2, radius)
        # A step that rounding drives tells nothing of the model, and nor does an escape.
        is_blind = (move.kind == Kind.ESCAPE) | ~(progress.change < 0) | ~(radius > 0)
        is_blind |= (move.kind == Kind.NEWTON) & (not self.is_minimum)
        idle = jnp.where(progress.headway, 0, state.idle + 1)
        if self.is_minimum and not model.norm.flat.all():
            is_long = lengths.curved > model.precision.short
            drifting = state.idle + (~progress.headway | is_long)
            idle = jnp.where(_gains_little(model, progress, lengths), drifting, idle)
        return state._replace(radius=jnp.where(is_blind, jnp.inf, radius), idle=idle)

    def aim(self, state: RegionState, model: Model, found: Step, active: Array) -> Choice:
        excess = model.problem.coordinates.overreach(model.iterate.frame, found.step)
        cap = 1 / jnp.maximum(excess, 1)
        kind = jnp.where(found.exact, Kind.NEWTON, Kind.DESCENT)
        is_lost = ~found.exact & ~(cap * model.norm.relative(found.step) > model.precision.eps)
        is_exhausted = is_lost | ~(cap > 0) | (state.idle >= MOST_IDLE_STEPS)
        move = Move.along(kind, found.step, found.image, cap)
        return Choice(move, state._replace(first_size=cap), ending(is_exhausted, Cause.NO_DESCENT))

    def retreat(
        self, state: RegionState, model: Model, progress: Progress, lengths: Lengths
    ) -> Choice:
        trial, excess = model.trial, step_over_point(model, lengths)
        # A wildly long step is brought back by halving its exponent.
        move = trial.move._replace(size=trial.move.size / jnp.maximum(2, jnp.sqrt(excess)))
        is_escape = move.kind == Kind.ESCAPE
        is_lost = lengths.is_lost(move.size) | is_escape
        is_lost |= trial.finite & progress.is_futile
        is_astray = (move.size < DEEPEST_CUT * state.first_size) & (excess <= 1) & ~is_escape
        solves_again = is_astray | (is_lost & (move.kind == Kind.NEWTON))
        radius = jnp.minimum(move.size, DEEPEST_CUT * state.first_size / 2) * lengths.in_model
        move, state = select(solves_again, within(radius, move, state), (move, state))
        return Choice(move, state, ending(is_lost & ~solves_again, dead_end(model)))


def _is_reckless(model: Model, progress: Progress, lengths: Lengths) -> Array:
    """Whether a step is longer than the point, and did not do as predicted.

    Such a step can land on a plateau, with a little gain and no slope to lead back. Fits of decays
    from distant starts do that.
    """
    return ~(step_over_point(model, lengths) <= 1) & ~progress.is_as_predicted


def _gains_little(model: Model, progress: Progress, lengths: Lengths) -> Array:
    """Whether the gain is small beside what the point's own length is worth.

    Toward a manifold's edge the steps stay long and gain ever less, so such steps count as idle. A
    mixture whose class collapses would otherwise use up all its steps.
    """
    is_slight = progress.at_stake <= model.precision.small * lengths.objective_scale
    return is_slight & (model.trial.move.kind != Kind.ESCAPE)


def within(radius: Array, move: Move, state: RegionState) -> tuple[Move, RegionState]:
    """Staying brings the model back, to be solved within this radius."""
    return move.staying(), state._replace(radius=radius, idle=state.idle + 1)


def step_over_point(model: Model, lengths: Lengths) -> Array:
    """How many times a move exceeds the point's own size, in flat coordinates."""
    # Of many unknowns, one may well move further than the rest.
    return model.trial.move.size * lengths.from_origin / max(1, len(model.trial.step) / 3) ** 0.5
