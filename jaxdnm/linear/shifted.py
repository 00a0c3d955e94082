"""The trust-region subproblem for a matrix, by one shifted factorisation.

Every step solves (H + τI + ν²M²) s = −g. A short loop finds the two shifts:

1. With no shift, this is Newton's step. It is taken if H is far from singular, or if the step is
   too long for rounding to have made it.
2. If not, a tiny τ filters out the numerical null space. That step is Newton's too, if it leaves
   nothing of the residual but noise.
3. If H is indefinite, bisection finds its least eigenvalue, and τ is twice that in size.
4. If the step is too long, ν grows until ‖M s‖ ≤ 1, by the iteration of Moré and Sorensen (1983).

The unknowns are scaled, so that the columns of H and the point itself have a length near one.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import batched_alike, select, when, while_loop
from jaxdnm.linalg import triangular
from jaxdnm.linalg.basic import identity_like, matvec, nonzero, norm, norms, sums
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linear.tolerances import SLIGHT, Precision

# Bisection takes about nine, and the iteration for ν about three.
MOST_ATTEMPTS = 40
# Bisection ends at a bracket this wide.
BRACKET = 1.3
# Beside a valley of solutions, the residual gives the valley a curvature: its own size over the
# valley's radius. That radius may be this many times less than the point's length.
SHARPEST_VALLEY = 64
# The filter's τ is this far above any eigenvalue that it is to remove.
FILTER_MARGIN = 8
# The filter over 1 − t, from its highest power down.
FILTER = -10, 26, -19, 1, 1, 1


class Quadratic(NamedTuple):
    """m(s) = ½‖R s + q‖² + gᵀs + ½ sᵀS s, so H = RᵀR + S. RᵀR is never formed."""

    root: Any = None  # R; None for an objective.
    projection: Any = None  # q.
    gradient: Any = None  # g.
    second: Any = None  # S; None for a field.
    second_norm: Any = 0  # Roughly that of S. Zero leaves it out.
    misfit: Any = 0  # The share of the residual that is not q. It squares the condition number.
    size: Any = 0  # The residual's, by its largest entry.
    noise: Any = 0  # The length of its rounding.
    weights: Any = None  # For a field, whose rows are equilibrated: those that its merit has.
    is_optional: Any = None  # For a fit: whether to leave out an S that makes H indefinite.
    held: Any = None  # The rows and columns of H that bounds have made zero.


class Region(NamedTuple):
    metric: Array  # M.
    newton_metric: Array  # Its like for Newton's own step.
    caution: Array  # Against negative curvature, τ is this much larger for each unknown,
    floor: Array  # and this much is added.


class Phase(enum.IntEnum):
    PLAIN = 0
    FILTERED = 1
    UNFILTERED = 2  # As the first, now that the weak directions have proved real.
    DAMPED = 3
    DONE = 4


class Shift(NamedTuple):
    tau: Array
    filters: Array
    low: Array  # The largest τ that has failed, or zero.
    high: Any  # The least that has not; None if H cannot be indefinite.


class Attempt(NamedTuple):
    """What to try next, and what the last try gave."""

    phase: Array
    tries: Array
    shift: Shift
    nu: Array
    second_norm: Array
    step: Array
    weakest: Array  # By inverse iteration, one step with each factor.
    condition: Array  # Infinite unless the matrix was definite.
    exact: Array  # The step is Newton's, and within the region.


def solve(
    model: Quadratic, region: Region, generic: Array, active: Array, estimates: Array
) -> Attempt:
    """An estimate stops at the first attempt. Inverse iteration starts from `generic`."""
    zero, no, count = jnp.zeros((), generic.dtype), jnp.asarray(False), jnp.int32(0)
    phase = jnp.where(active, Phase.PLAIN, Phase.DONE).astype(jnp.int32)
    shift = Shift(zero + _least(zero), no, zero, None if model.second is None else zero + jnp.inf)
    second_norm = zero + model.second_norm
    found = while_loop(
        lambda last: (last.phase != Phase.DONE) & (last.tries < MOST_ATTEMPTS),
        lambda last: _attempt(model, region, estimates, last),
        batched_alike(Attempt(phase, count, shift, zero, second_norm, generic, generic, zero, no)),
    )
    if model.second is None:
        return found
    # Beside a saddle the gradient may have no part along the way off, so the step is given one.
    step, direction, metric = found.step, found.weakest, region.metric
    length, unit, along = sums((metric * step) ** 2, (metric * direction) ** 2, step * direction)
    share = SLIGHT * jnp.sqrt(length / unit)
    # The way is known only roughly, so `along` may be all its error.
    lack = jnp.maximum(share - jnp.abs(along), SLIGHT * share)
    adds = _is_indefinite(found) & (lack < jnp.inf)
    return found._replace(step=step + jnp.where(adds, jnp.copysign(lack, along), 0) * direction)


def _least(like: Array) -> float:
    """A τ that changes no digit of a step, and keeps a zero column from making NaN."""
    return Precision(like).eps ** 3


def _level(share: Array | float, second_norm: Array) -> Array:
    """The eigenvalue of H that relative errors of this size in R and S would make."""
    return share**2 + share * second_norm


def _is_indefinite(attempt: Attempt) -> Array:
    least = Precision(attempt.nu).root * attempt.second_norm
    return (attempt.shift.low > least) & (attempt.second_norm > 0)


def _attempt(model: Quadratic, region: Region, estimates: Array, last: Attempt) -> Attempt:
    precision, shift, is_damped = Precision(last.nu), last.shift, last.phase == Phase.DAMPED
    # A coordinate that is all but frozen needs no more, and its square must not overflow.
    damping = jnp.minimum(last.nu * region.metric, jnp.finfo(last.nu.dtype).max ** 0.4)
    shifts = shift.tau
    if model.second is not None:
        shifts = jnp.where(_is_indefinite(last), shifts * region.caution, shifts)
        # Once τ is placed: a curvature that the residual could have made is not believed.
        is_placed = is_damped & ~shift.filters & (shift.low > 0) & (shift.tau > shift.high)
        shifts += jnp.where(
            is_placed & (last.second_norm > 0), region.floor + jnp.minimum(model.size, SLIGHT), 0
        )
    inverse_factor, slopes = _factorise(model, shifts + damping**2, last.second_norm, is_damped)

    def inverse(b: Array) -> Array:
        return matvec(inverse_factor.T, matvec(inverse_factor, b))

    plain, no = -matvec(inverse_factor.T, slopes), jnp.asarray(False)
    step, is_null = when(shift.filters, lambda: _filtered(model, inverse, plain, last), (plain, no))
    weakest, growth = inverse(last.weakest), jnp.sum(inverse_factor**2) / len(step)
    size, length, newton_length, weakest_size = norms(
        step, region.metric * step, region.newton_metric * step, weakest
    )

    # Is this Newton's step? `growth` is roughly ‖H⁻¹‖, and a fit's sensitivity is κ + κ²‖r‖.
    condition = jnp.sqrt(growth) * (model.root is not None) + growth * model.misfit
    has_failed = ~(growth * _level(precision.rounding, last.second_norm) < 1)
    is_sure = (condition * _null_level(model) < 1) | (size > len(step) * condition * model.noise)
    is_sound = ~has_failed & (is_sure | (last.phase != Phase.PLAIN))
    is_solved = jnp.where(shift.filters, is_null, condition * precision.rounding < 1)
    exact = is_sound & ~is_damped & is_solved & (newton_length <= 1)

    # If not, τ is placed first, and then ν. A field's damped steps need a factor of their own.
    shift, phase, is_placed = _next_shift(model, last, is_sound, has_failed, is_null)
    may_stop = is_placed & (is_damped | (model.weights is None))
    is_done = estimates | (is_placed & exact) | (may_stop & ~(length > 1 + SLIGHT))
    rate = norm(matvec(inverse_factor, region.metric * (region.metric * step / length)))
    more = jnp.where(may_stop, jnp.sqrt(jnp.maximum(length - 1, 0)) / rate, 0)
    following = Attempt(
        phase=jnp.where(is_done, Phase.DONE, phase).astype(jnp.int32),
        tries=last.tries + 1,
        shift=shift,
        nu=jnp.hypot(last.nu, more),
        second_norm=last.second_norm,
        step=step,
        weakest=jnp.where(weakest_size < jnp.inf, weakest / nonzero(weakest_size), last.weakest),
        condition=jnp.where(has_failed, jnp.inf, condition),
        exact=exact,
    )
    if model.is_optional is None:
        return following
    # Negative curvature is left to Gauss–Newton, for as long as that makes headway.
    drops_second = model.is_optional & has_failed
    # So is a valley of solutions, which S gives a false curvature, but in which J is exactly null.
    # But an unknown whose own column of J has vanished has only S to move it.
    has_columns = jnp.min(jnp.sum(model.root**2, axis=0)) > precision.root
    drops_second |= (model.size <= model.noise) & has_columns & ~(is_sound | estimates)
    anew = last._replace(tries=following.tries, second_norm=jnp.zeros_like(last.nu))
    return select(drops_second & (last.second_norm > 0), anew, following)


def _null_level(model: Quadratic) -> Array:
    """The reciprocal of the least condition number that a null direction could give."""
    precision, is_fit = Precision(model.noise), model.is_optional is not None
    most = precision.noise if is_fit else precision.root
    return jnp.minimum(precision.rounding + SHARPEST_VALLEY * model.size, most)


def _next_shift(
    model: Quadratic, last: Attempt, is_sound: Array, has_failed: Array, is_null: Array
) -> tuple[Shift, Array, Array]:
    """The next τ, the next phase, and whether the last τ was the right one.

    | From | If | To |
    | --- | --- | --- |
    | `PLAIN` | the factor failed, or the step may be noise | `FILTERED`, with a tiny τ |
    | `FILTERED` | the residual left is real, and no factor has failed | `UNFILTERED`, with no τ |
    | any later | a factor with S has failed | `DAMPED`, bisecting τ between `low` and `high` |
    | any | otherwise | `DAMPED`, with τ as it is |
    """
    precision, (tau, filters, low, high) = Precision(last.nu), last.shift
    floor = _level(precision.rounding, last.second_norm)
    low = jnp.where(has_failed, jnp.maximum(tau, floor), low)
    starts_filter = (last.phase == Phase.PLAIN) & ~is_sound
    # Without S no eigenvalue is negative, and what a factor cannot resolve is null.
    is_root = last.second_norm == 0
    keeps_filter = filters & ~has_failed & (is_null | (is_root & (low > 0)))
    goes_back = (last.phase == Phase.FILTERED) & ~keeps_filter & (low == 0)
    cutoff = jnp.maximum(precision.negligible, FILTER_MARGIN * _null_level(model))
    following = jnp.where(goes_back, _least(tau), tau)
    following = jnp.where(starts_filter, _level(cutoff, last.second_norm), following)

    bisects: Any = False
    if high is not None:
        bisects = ~is_root & ~starts_filter & ~keeps_filter & (low > 0)
        bisects &= has_failed | (tau <= high)
        has_relapsed = has_failed & (tau >= high)
        high = jnp.where(has_failed, high, jnp.minimum(tau, high))
        # No eigenvalue is beyond Gershgorin's bound.
        bound = jnp.maximum(2 * len(last.step) * last.second_norm, low / SLIGHT)
        middle = jnp.sqrt(low * jnp.where(high < jnp.inf, high, bound))
        # Twice the least eigenvalue's size makes that eigenvalue its own negative.
        middle = jnp.where(high <= BRACKET * low, 2 * high, middle)
        following = jnp.where(bisects, jnp.where(has_relapsed, tau / SLIGHT, middle), following)
    is_early = starts_filter | goes_back
    phase = jnp.where(is_early, last.phase + 1, Phase.DAMPED)
    return (
        Shift(following, starts_filter | keeps_filter, low, high),
        phase,
        ~(is_early | bisects),
    )


def _factorise(
    model: Quadratic, shifts: Array, second_norm: Array, is_damped: Array
) -> tuple[Array, Array]:
    """The W for which WᵀW is the inverse of H + diag(`shifts`), and W times the gradient."""
    if model.held is not None:
        shifts += model.held
    if model.root is None:
        inverse_factor = triangular.inverse_cholesky(model.second + jnp.diag(shifts))
        return inverse_factor, matvec(inverse_factor, model.gradient)

    upper = jnp.column_stack([model.root, model.projection])
    if model.weights is not None:
        upper *= jnp.where(is_damped, model.weights, 1)[:, None]
    # With ‖S‖ added here and taken from S below, R may be singular where H is not.
    lower = jnp.sqrt(shifts + second_norm)[:, None] * jnp.eye(
        len(upper), len(upper) + 1, dtype=upper.dtype
    )
    triangle, slopes = triangular.triangularise(jnp.vstack([upper, lower]).T)
    inverse_factor = triangular.invert(triangle)
    if model.gradient is not None:
        slopes += matvec(inverse_factor, model.gradient)
    if model.second is None:
        return inverse_factor, slopes

    def with_second() -> tuple[Array, Array]:
        identity = identity_like(inverse_factor)
        middle = triangular.product(inverse_factor, model.second - second_norm * identity)
        more = triangular.inverse_cholesky(identity + triangular.product(middle, inverse_factor.T))
        return triangular.product(more, inverse_factor), matvec(more, slopes)

    return when(second_norm > 0, with_second, (inverse_factor, slopes))


def _filtered(
    model: Quadratic, inverse: Operator, plain: Array, last: Attempt
) -> tuple[Array, Array]:
    """The step without its part in the null space, and whether the residual there is noise.

    With t = τ / (λ + τ), the filter on each eigenvalue is (1 − t)⁴(1 + 4t + 10t²). It is flat at
    both ends, so it neither shortens the stiff part of the step nor divides noise by τ.
    """

    def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
        return last.shift.tau * inverse(total) + coefficient * plain, None

    step = lax.scan(horner, jnp.zeros_like(plain), jnp.array(FILTER, plain.dtype))[0]
    if model.root is None:
        image = matvec(model.second, step)
        left = model.gradient + image
    else:
        image = matvec(model.root, step)
        left = model.projection + image
    if model.is_optional is not None:
        left = matvec(model.root.T, left) + (last.second_norm > 0) * matvec(model.second, step)
        left += 0 if model.gradient is None else model.gradient
    stiff, left = norms(image, left)
    is_weak = ~(last.condition * (Precision(step).rounding + SHARPEST_VALLEY * stiff) < 1)
    return step, (left <= model.noise) & (is_weak | (last.phase != Phase.FILTERED))
