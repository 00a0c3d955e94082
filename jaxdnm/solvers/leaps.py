"""A hazard of fits, whose unknowns differ in effect by many powers of ten.

A step can throw an unknown of little effect far onto a plateau, while the gain that the others
make hides that. So an unknown may leap by more than its own size only if its column of J stays the
same.
"""

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linear.interface import LinearSolver
from jaxdnm.linear.model import Model
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import Scaling
from jaxdnm.linear.trial import Kind, Move
from jaxdnm.solvers.convergence import Lengths
from jaxdnm.solvers.trust_region import RegionState, within

# A damped step moves each of n unknowns by at most √n / 2 times its size. That bounds only a few.
FEW_UNKNOWNS = 16


def damping_bounds_steps(solver: LinearSolver, like: Array) -> bool:
    """A Krylov step is only truncated, and is not damped."""
    return solver.has_matrix and len(like) <= FEW_UNKNOWNS


def is_leap(region: RegionState, model: Model, lengths: Lengths, is_bounded: bool) -> Array:
    """Whether the first trial along a step moves some unknown by more than its own size."""
    move = model.trial.move
    is_step = (move.kind == Kind.NEWTON) | ((move.kind == Kind.DESCENT) & (not is_bounded))
    return is_step & (move.size == region.first_size) & (move.size * lengths.from_origin > 1)


def is_wild(model: Model, last: Scaling, scaling: Scaling) -> Array | bool:
    """Whether the column of some unknown that leapt has changed by more than half.

    Without this test, up to one in seven fits of a decay from a distant start is lost.
    """
    before, after = last.column_sizes, scaling.column_sizes
    if before is None or after is None:
        return False
    sizes = ScaledNorm.at(model.problem.coordinates, model.trial.origin.frame)
    has_leapt = sizes.flat & (jnp.abs(model.trial.step) > sizes.coarse)
    share: Array | float = 1 / 2
    if len(before) > FEW_UNKNOWNS:
        # A landmark that leaps through a camera has similar norms, so a change of sign is suspect.
        position = model.problem.coordinates.position(model.trial.origin.frame)
        share = jnp.where(position * model.trial.step < 0, SLIGHT**2, share)
    is_same = jnp.abs(after - before) <= share * jnp.abs(before)
    return ~model.trial.finite | jnp.any(has_leapt & ~is_same)


def tamed(
    region: RegionState, move: Move, lengths: Lengths, is_bounded: bool
) -> tuple[Move, RegionState]:
    """A damped step in place of the leap, if that `is_bounded`. If not, the leap is cut short."""
    if is_bounded:
        return within(move.size * lengths.in_model / 2, move, region)
    return Move.along(Kind.DESCENT, move.step, move.image, 1 / lengths.from_origin), region
