"""The crossover: Newton's method on the active set, where a bound is met exactly.

The barrier's last step tells which sides are active. Each step here mends that guess: a side that
is crossed joins the set, and one whose multiplier turns negative leaves it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.constraints.barrier import Barrier, Direction, PrimalDual, Sides
from jaxdnm.constraints.sizes import Sizes
from jaxdnm.linalg.basic import norm
from jaxdnm.linalg.tolerances import SLIGHT, Precision
from jaxdnm.linear.kkt import KKTMatrix, KKTStep
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.problem.lagrangian import Lagrangian

# The longest step, relative to the point: from the path, and from a start that may be the solution.
REACH_FROM_PATH, REACH_FROM_START = 0.2, 0.01
# After so many steps, convergence is linear, and is left to the ordinary solver.
MOST_CROSSOVER_STEPS = 8
# So many steps may fail to lower the error, as those do that change the active set.
MOST_STALLS = 2
# With bounds alone, a step this short leaves the rest to the ordinary solver.
HANDOVER_LENGTH = 2e-3


class Crossover(NamedTuple):
    may_hold: Array  # The coordinates that the last step moved, and may have taken to a bound.
    rows: Array  # The constraints that the last step left active.
    error: Array
    length: Array
    steps: Array
    stalls: Array
    is_from_start: Array  # There is no path to go back to.
    is_last: Array  # The path has nothing more to give.

    @staticmethod
    def guessing(zeros: Array, y: Array) -> "Crossover":
        """Without multipliers the gradient does not tell which bounds hold, so all are tried."""
        may_hold, count = jnp.full(zeros.shape, len(y) > 0), jnp.int32(0)
        error = jnp.full((), jnp.inf, zeros.dtype)
        return Crossover(
            may_hold=may_hold,
            rows=y != 0,
            error=error,
            length=error,
            steps=count,
            stalls=count,
            is_from_start=jnp.asarray(True),
            is_last=jnp.asarray(False),
        )

    @property
    def vanishing(self) -> Array:
        """The relative size below which a matrix's eigenvalues are on their way to zero, or zero.

        If a zero eigenvalue has a zero multiplier, its root converges only linearly, and is about
        as long as the step. The least shift of the Hessian would stop it short of the edge.
        """
        is_near = self.length <= max(1e-4, Precision(self.length).sqrt_eps ** 0.5 / 10)
        return jnp.where((self.steps >= MOST_CROSSOVER_STEPS) & is_near, (10 * self.length) ** 2, 0)

    def holds(self, at: Lagrangian, sides: Sides) -> Array:
        lower = (sides.down == 0) & (self.may_hold | (at.gradient > 0))
        return lower | ((sides.up == 0) & (self.may_hold | (at.gradient < 0)))

    def active(self, at: Lagrangian, sides: Sides, sizes: Sizes, y: Array) -> Array:
        precision = Precision(y)
        share = jnp.where(
            self.is_from_start & (self.steps == 0), precision.small, -precision.rounding
        )
        # A constraint with no slope at all is not held merely because it is zero.
        margin = jnp.where(sizes.slopes > 0, share * sizes.slopes, -jnp.finfo(y.dtype).tiny)
        return self.rows | sides.kinds.active(at.values, margin)


def begin(
    sides: Sides, point: PrimalDual, direction: Direction, size: Array
) -> tuple[Crossover, Array, Array]:
    """With the first step, and the multipliers at its end."""
    (lower, upper, rows), dx = sides.split(direction.closes), size * direction.step.frame
    # Twice the gap cannot be rounded to just short of the bound.
    dx = jnp.where(lower, -2 * sides.down, jnp.where(upper, 2 * sides.up, dx))
    rows |= sides.is_equality
    y = jnp.where(rows, point.y + direction.dual_size * direction.step.y, 0)
    crossover = Crossover.guessing(dx, y)
    return (
        crossover._replace(may_hold=lower | upper, rows=rows, is_from_start=jnp.asarray(False)),
        dx,
        y,
    )


def equation(
    at: Lagrangian, y: Array, active: Array, barrier: Barrier
) -> tuple[Array, Array, Array, Array]:
    """The first four parts of a `KKTSystem`."""
    residuals = jnp.where(active, at.values - barrier.softness * y, 0)
    softness = jnp.where(active, barrier.softness, jnp.inf)
    return at.gradient, jnp.zeros_like(at.gradient), residuals, softness


def residual_norm(at: Lagrangian, sides: Sides, y: Array) -> Array:
    """That of the KKT conditions, in the user's units."""
    unmet = jnp.where(sides.is_equality, at.values, jnp.maximum(at.values, -y))
    gradient = at.gradient if sides.cones is None else sides.cones.in_own_metric(at.gradient)
    return norm(jnp.append(jnp.clip(gradient, -sides.up, sides.down), unmet))


def allowed_gradient(at: Lagrangian, sides: Sides, linear: KKTMatrix, sizes: Sizes) -> Array:
    """For each unknown, the most of the Lagrangian's gradient that a solution may have left.

    It is a small share of what the objective does, or of the terms that cancel in this entry. The
    constraints' curvature is left out: where no multipliers exist, as at a cusp, their estimates
    grow without limit, and that curvature would excuse any gradient.
    """
    size = jnp.where(sizes.objective_alone > 0, sizes.objective_alone, sizes.objective)
    reach = jnp.minimum(sides.clearance, sides.typical)
    terms = (
        size / sides.typical + jnp.abs(at.objective_gradient) + linear.objective_curvatures * reach
    )
    return Precision(terms).small * terms


def is_stationary(at: Lagrangian, sides: Sides, allowed: Array) -> Array:
    """A bound takes only a gradient that presses on it, since its multiplier cannot be negative."""
    is_taken = ~sides.is_open | (jnp.where(at.gradient > 0, sides.down, sides.up) == 0)
    return jnp.all(is_taken | (jnp.abs(at.gradient) <= allowed))


def leaves_singularity(sides: Sides, sizes: Sizes, dx: Array) -> Array:
    """Whether a singular unknown moves away from its bound, by more than a slight share of its gap.

    Newton's steps are tiny there however far the solution is, and they grow only slowly.
    """
    gap = jnp.where(dx > 0, sides.down, sides.up)
    return jnp.any((sizes.trust < 1) & (jnp.abs(dx) > SLIGHT * gap))


def errors(
    at: Lagrangian,
    sides: Sides,
    linear: KKTMatrix,
    sizes: Sizes,
    scaled: ScaledNorm,
    free: Array,
    active: Array,
    y: Array,
    barrier: Barrier,
) -> tuple[Array, Array]:
    """The largest residuals of the gradient and of the constraints, each over its own terms."""
    trusted = jnp.clip(sides.clearance, sizes.trust * sides.typical, sides.typical)
    dual = jnp.where(free & (at.gradient != 0), jnp.abs(at.gradient) / (sizes.metric * trusted), 0)
    # A coordinate that is held can round a constraint, but not mend it.
    terms = linear.row_norms(jnp.where(free & (sizes.trust == 1), sides.typical, scaled.magnitudes))
    terms += barrier.restores * jnp.abs(at.values)
    primal = jnp.where(active, jnp.abs(at.values - barrier.softness * y), 0)
    return jnp.max(dual), jnp.max(jnp.where(primal == 0, 0, primal / terms), initial=0)


class Outcome(NamedTuple):
    is_solved: Array
    may_stop: Array  # If the residual is small enough.
    hands_over: Array  # Not solved, but the ordinary solver will do better.
    has_failed: Array


def judge(
    last: Crossover,
    sides: Sides,
    free: Array,
    active: Array,
    y: Array,
    step: KKTStep,
    errors: tuple[Array, Array],
    length: Array,
    climbs: Array,
) -> tuple[Crossover, Array, Outcome]:
    """With the next multipliers. `length` is the step's, relative to the point.

    A step `climbs` if it `leaves_singularity`. The path gets away far sooner, unless it has nothing
    more to give. Then the climb goes on here, and its steps do not count.
    """
    (dual, primal), precision = errors, Precision(length)
    error = jnp.maximum(dual, primal)
    y = jnp.where(active, y + step.y, 0)
    rows = active & sides.kinds.binding(y)
    stagnates = ~(error < last.error * 3 / 4)
    is_exact = (error <= precision.rounding) & (stagnates | (length <= precision.rounding))
    is_noise = stagnates & (length <= precision.small) & (primal <= precision.noise)
    is_noise &= dual <= precision.sqrt_eps

    # A saddle is left by way of the path, which keeps to the constraints.
    may_stop = (step.shift == 0) | ~last.is_from_start
    is_astray = (
        ~(length <= jnp.where(last.is_from_start, REACH_FROM_START, REACH_FROM_PATH)) | ~may_stop
    )
    # Curved constraints would make a narrow valley for the ordinary solver.
    is_spent = (last.steps >= MOST_CROSSOVER_STEPS) & (stagnates | (len(y) == 0))
    is_stuck = stagnates & ~(length < last.length * 7 / 8)
    stalls = last.stalls + is_stuck
    has_failed = is_astray | (is_stuck & (is_spent | (stalls > MOST_STALLS)))
    hands_over = is_spent & ~has_failed
    if not len(y):
        hands_over |= ~is_astray & (length <= HANDOVER_LENGTH)
    may_hold = free & (step.x != 0)
    following = last._replace(
        may_hold=may_hold,
        rows=rows,
        error=error,
        length=length,
        steps=last.steps + 1,
        stalls=stalls,
    )
    outcome = Outcome((is_exact | is_noise) & may_stop, may_stop, hands_over, has_failed)
    no = jnp.asarray(False)
    outcome = select(climbs, Outcome(no, may_stop, no, is_astray | ~last.is_last), outcome)
    following = select(climbs, following._replace(steps=last.steps, stalls=last.stalls), following)
    return following, jnp.where(rows, y, 0), outcome
