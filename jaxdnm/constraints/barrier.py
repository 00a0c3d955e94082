"""The barrier problem, and its primal-dual step.

    minimise f(x) − μ Σ (log gap − gap / span)    where c(x) + s = 0

A *side* is a bound or an inequality. Its gap is the distance to the bound, or the slack s, and it
has a positive multiplier z. Newton's method is applied with gap · z = μ. The linear term is the
*tilt*, which keeps the logarithm from pushing a point out for ever. The restoration phase has
½‖(c + s) / C‖² in place of f and of the constraints, for the constraints' sizes C.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.constraints.cones import Cones
from jaxdnm.constraints.sizes import Sizes
from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.kkt import KKTMatrix, KKTStep
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.active_set import ConstraintKinds
from jaxdnm.problem.box import Box
from jaxdnm.problem.lagrangian import Lagrangian

# A step may use up this share of a gap or of its multiplier.
TO_BOUNDARY = 0.995
# The same for an eigenvalue. Eigenvectors turn only slowly near the edge, so more is left.
TO_EDGE = 0.9
# A first point keeps this share of its size from each bound.
BOUND_CLEARANCE = 1e-2
# The first μ and the least first slack, as shares of the objective's and the constraint's size.
FIRST_BARRIER, FIRST_SLACK = 0.1, 0.1
# A span is renewed when its constraint's size is this many times as large.
OUTGROWN = 30


class PrimalDual(NamedTuple):
    """A point with its slacks and multipliers, or a step between two such."""

    frame: Frame
    slacks: Array  # One for each constraint; zero for an equality.
    duals: Array  # The multipliers of the lower bounds, the upper bounds and the constraints.
    cone_duals: Array | None  # W, as in `cones.py`; None if there is no cone.

    @property
    def y(self) -> Array:
        return self.duals[len(self.duals) - len(self.slacks) :]


class Barrier(NamedTuple):
    """What stays as it is from step to step, so that their merits can be compared."""

    mu: Array
    tilts: Array  # The linear term's slope for each side, over μ.
    sizes: Array  # C.
    restores: Array
    spans: list[Array]  # Those of the cones.

    @property
    def softness(self) -> Array:
        return jnp.where(self.restores, self.sizes**2, 0)


class Sides:
    """The bounds and constraints at one frame, in vectors laid out like `PrimalDual.duals`."""

    def __init__(
        self,
        box: Box | None,
        cones: Cones | None,
        frame: Frame,
        typical: Array,
        kinds: ConstraintKinds,
    ):
        self.cones = cones
        self.typical, self.kinds, self.is_equality = typical, kinds, kinds.is_equality
        self.down = self.up = typical + jnp.inf
        self.has_box = box is not None
        if box is not None:
            down, self.up = box.gaps(frame)
            self.down = -down
        self.is_open = self.down + self.up > 0
        lower, upper = (self.is_open & (gap < jnp.inf) for gap in (self.down, self.up))
        self.is_side = self.join(lower, upper, jnp.asarray(~self.is_equality))
        count = jnp.sum(self.is_side) + (0 if cones is None else cones.count)
        self.count = jnp.maximum(count, 1).astype(typical.dtype)

    def join(self, lower: Array, upper: Array, rows: Array) -> Array:
        return jnp.concatenate([lower, upper, rows]) if self.has_box else rows

    def split(self, sides: Array) -> Any:
        size = len(self.typical)
        if not self.has_box:
            return *jnp.zeros((2, size), sides.dtype), sides
        return sides[:size], sides[size : 2 * size], sides[2 * size :]

    def gaps(self, slacks: Array) -> Array:
        """One where there is no side. Rounding may have closed a gap."""
        least = Precision(slacks).eps ** 2 * self.typical
        down, up = (jnp.maximum(gap, least) for gap in (self.down, self.up))
        return jnp.where(self.is_side, self.join(down, up, slacks), 1)

    def total(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.is_side, terms, 0))

    def complementarity(self, point: PrimalDual) -> Array:
        """The mean of gap · z."""
        total = self.total(self.gaps(point.slacks) * point.duals)
        if self.cones is not None and point.cone_duals is not None:
            total += jnp.sum(self.cones.identity * point.cone_duals)
        return total / self.count

    @property
    def clearance(self) -> Array:
        """Each unknown's distance to its nearer bound."""
        return jnp.minimum(self.down, self.up)

    @property
    def is_near_bound(self) -> Array:
        """Whether each unknown is well within the margin that a first point keeps."""
        margin = BOUND_CLEARANCE * jnp.minimum(self.typical, self.down + self.up)
        return self.clearance < margin / 2

    def inward(self, entry_scale: Array) -> Array:
        """The move that takes a point inside the bounds."""
        margin = BOUND_CLEARANCE * entry_scale * jnp.minimum(self.typical, self.down + self.up)
        return jnp.clip(0, margin - self.down, self.up - margin)


def length(scaled: Array) -> Array:
    return jnp.sqrt(jnp.sum(scaled**2))


def enter(
    at: Lagrangian, sides: Sides, sizes: Sizes, restores: Array, entry_scale: Array
) -> tuple[PrimalDual, Barrier]:
    """First slacks and multipliers, on the central path."""
    values, units, cones = at.values, sizes.constraints, sides.cones
    violation = length(sides.kinds.violations(values) / units)
    mu = (
        FIRST_BARRIER
        * entry_scale
        * jnp.where(restores, violation**2 / sides.count, sizes.objective)
    )
    slacks = jnp.where(values < 0, -values, jnp.minimum(values, sizes.slopes))
    slacks = jnp.maximum(slacks, FIRST_SLACK * entry_scale * nonzero(sizes.slopes))
    # The restoration's merit is least at these.
    root = jnp.hypot(values, 2 * jnp.sqrt(mu) * units) + jnp.abs(values)
    best = jnp.where(values < 0, root / 2, 2 * mu * units * (units / root))
    slacks = jnp.where(sides.is_equality, 0, jnp.where(restores, best, slacks))
    gaps, zeros = sides.gaps(slacks), jnp.zeros_like(sides.typical)
    others = sides.join(zeros, zeros, jnp.where(restores, values / units / units, 0))
    duals = jnp.where(sides.is_side, mu / gaps, others)
    reach = jnp.maximum(gaps, sides.join(sides.typical, sides.typical, units))
    tilts = jnp.where(sides.is_side, 1 / reach, 0)
    cone_duals, spans = (None, []) if cones is None else (mu * cones.identity, cones.spans)
    return PrimalDual(at.frame, slacks, duals, cone_duals), Barrier(
        mu, tilts, units, restores, spans
    )


def eased(tilts: Array, sides: Sides, units: Array) -> Array:
    """A constraint that has outgrown its span gets a new one, or the tilt would hold it back."""
    lower, upper, rows = sides.split(tilts)
    return sides.join(lower, upper, jnp.where(rows * units > OUTGROWN, 1 / units, rows))


def merits(
    at: Lagrangian, sides: Sides, point: PrimalDual, barrier: Barrier
) -> tuple[Array, Array]:
    """The violation and the cost."""
    violation = length((at.values + point.slacks) / barrier.sizes)
    linear = barrier.tilts * sides.join(sides.down, sides.up, -at.values)
    term = barrier.mu * sides.total(linear - jnp.log(sides.gaps(point.slacks)))
    if sides.cones is not None:
        term += barrier.mu * sides.cones.barrier(barrier.spans)
    cost = jnp.where(barrier.restores, violation**2 / 2, at.value) + term
    return jnp.where(barrier.restores, 0, violation), cost


def error(
    at: Lagrangian,
    sides: Sides,
    point: PrimalDual,
    barrier: Barrier,
    metric: Array,
    transposed: Operator,
) -> Array:
    """Roughly what a step would gain if μ stayed, for each side. A μ below that is of no use."""
    lower, upper, y = sides.split(point.duals)
    curvatures = metric + sum(sides.split(point.duals / sides.gaps(point.slacks))[:2])
    dual = jnp.where(
        sides.is_open, at.gradient + _tilt(sides, barrier, transposed) - lower + upper, 0
    )
    if sides.cones is not None:
        dual, curvatures = (
            dual - point.cone_duals,
            curvatures + sides.cones.curvatures(point.cone_duals),
        )
    primal = at.values + point.slacks - barrier.softness * y
    return (jnp.sum(dual * (dual / curvatures)) + jnp.sum(jnp.abs(y * primal))) / sides.count


def _tilt(sides: Sides, barrier: Barrier, transposed: Operator) -> Array:
    lower, upper, rows = sides.split(barrier.mu * barrier.tilts)
    tilt = lower - upper - transposed(rows)
    return tilt if sides.cones is None else tilt + barrier.mu * sides.cones.tilt(barrier.spans)


def equation(
    at: Lagrangian, sides: Sides, point: PrimalDual, barrier: Barrier, transposed: Operator
) -> tuple[Array, Array, Array, Array]:
    """g, Σ, r and Θ of a `KKTSystem`, with the steps of the slacks and of z eliminated.

        g = ∇f + Aᵀy + the tilt's gradient − μ / (x − lower) + μ / (upper − x)
        Σ = z_lower / (x − lower) + z_upper / (upper − x)

    An inequality has r = c + μ / y and Θ = s / y, and an equality r = c and Θ = 0. The restoration
    phase takes C²y from r, and adds C² to Θ.
    """
    gaps, y = sides.gaps(point.slacks), point.y
    lower, upper, _ = sides.split(jnp.where(sides.is_side, barrier.mu / gaps, 0))
    # The multipliers may be newer than the expansion.
    gradient = (
        at.weight * at.objective_gradient
        + transposed(y)
        + _tilt(sides, barrier, transposed)
        - lower
        + upper
    )
    below, above, _ = sides.split(point.duals / gaps)
    centred, softness = (jnp.where(sides.is_equality, 0, a / y) for a in (barrier.mu, point.slacks))
    residuals = at.values + centred - barrier.softness * y
    diagonal = below + above
    if sides.cones is not None:
        gradient -= barrier.mu * sides.cones.identity
        diagonal += sides.cones.curvatures(point.cone_duals)
    return gradient, diagonal, residuals, softness + barrier.softness


class Direction(NamedTuple):
    step: PrimalDual
    primal_size: Array  # The longest shares that keep the gaps and the multipliers positive.
    dual_size: Array
    slope: Array  # That of the cost.
    closes: Array  # Each side's gap shrinks faster than its multiplier, as an active one's does.


def direction(
    at: Lagrangian,
    sides: Sides,
    point: PrimalDual,
    barrier: Barrier,
    found: KKTStep,
    linear: KKTMatrix,
) -> Direction:
    """The whole step, from its part in x and y (Nocedal and Wright, section 19.3)."""
    (dx, dy, *_), mu, y = found, barrier.mu, point.y
    gaps, duals = sides.gaps(point.slacks), point.duals
    ds = jnp.where(sides.is_equality, 0, mu / y - point.slacks * (1 + dy / y))
    widening = jnp.where(sides.is_side, sides.join(dx, -dx, ds) / gaps, 0)
    lower, upper, _ = sides.split(jnp.where(sides.is_side, mu / gaps - duals * (1 + widening), 0))
    changes = sides.join(lower, upper, dy)
    growth = jnp.where(sides.is_side, changes / nonzero(duals), 0)
    primal, dual = (jnp.max(-share / TO_BOUNDARY, initial=1) for share in (widening, growth))
    log_change, cone_step = jnp.sum(widening), None
    if (cones := sides.cones) is not None:
        cone_step = cones.dual_step(point.cone_duals, mu, dx)
        falls = cones.fastest_falls(point.cone_duals, dx, cone_step)
        primal, dual = jnp.maximum(jnp.stack([primal, dual]), falls / TO_EDGE)
        log_change += jnp.sum(cones.identity * dx)

    change = (linear.jacobian(dx) + ds) / barrier.sizes
    own = jnp.where(
        barrier.restores,
        jnp.sum((at.values + point.slacks) / barrier.sizes * change),
        jnp.sum(jnp.where(sides.is_open, at.objective_gradient * dx, 0)),
    )
    slope = own + jnp.sum(_tilt(sides, barrier, linear.transposed) * dx) - mu * log_change
    closes = widening < jnp.minimum(growth, -1 / 4)
    return Direction(PrimalDual(dx, ds, changes, cone_step), 1 / primal, 1 / dual, slope, closes)
