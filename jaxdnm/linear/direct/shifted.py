"""The trust-region subproblem, by shifted factorisations (Nocedal and Wright, section 4.3).

Every step solves (H + τI + ν²M²) s = −g. A short loop, with one factorisation in each round, finds
the two shifts:

1. With no shift, this is Newton's step. It is taken if H is far from singular, or if the step is
   too long for rounding to have made it.
2. If not, a tiny τ filters out the numerical null space. That step is Newton's too, if it leaves
   nothing of the residual but noise.
3. If H is indefinite, bisection finds its least eigenvalue, and τ is twice that in size.
4. If the step is too long, ν grows until ‖M s‖ ≤ 1, by the iteration of Moré and Sorensen (1983).

JAX traces this loop for a dense matrix, and NumPy runs it for a sparse one.
"""

from typing import NamedTuple

from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linear.direct.backend import Backend, Numbers
from jaxdnm.linear.direct.equation import Attempt, ScaledEquation, Shift, ShiftPhase, level

# Bisection takes about nine, and the iteration for ν about three.
MOST_ATTEMPTS = 40
# Where the last step's τ is known, the next starts from a share of it and grows by a factor. At
# 1 / GROWTH the share could leave τ too large for ever.
DECAY, GROWTH = 1 / 3, 4


class Damping(NamedTuple):
    """The trust region, and how far negative curvature is followed."""

    metric: Numbers  # M.
    newton_metric: Numbers  # The same for Newton's own step, which may be longer.
    caution: Numbers  # Against negative curvature, τ is this much larger for each unknown,
    floor: Numbers  # and this much is added.
    last_shift: Numbers = None  # What made H definite at the last point, or zero.

    @property
    def is_warm(self) -> Numbers:
        """If so, the first τ that does not fail is taken, which spares most of the bisection."""
        return self.last_shift is not None and self.last_shift > 0


def solve(
    equation: ScaledEquation,
    damping: Damping,
    generic: Numbers,
    active: Numbers,
    estimates: Numbers,
) -> Attempt:
    """An estimate stops at the first attempt. Inverse iteration starts from `generic`."""
    xp = equation.backend.xp
    zero, no = xp.zeros((), generic.dtype), xp.asarray(False)
    high = zero + xp.inf if equation.is_minimum else None
    first = Attempt(
        phase=xp.where(active, ShiftPhase.PLAIN, ShiftPhase.DONE).astype(xp.int32),
        tries=xp.int32(0),
        shift=Shift(tau=zero + equation.least_shift, filters=no, low=zero, high=high),
        nu=zero,
        second_norm=zero + equation.second_norm,
        step=generic,
        weakest=generic,
        condition=zero,
        exact=no,
    )
    found = equation.backend.while_loop(
        lambda last: (last.phase != ShiftPhase.DONE) & (last.tries < MOST_ATTEMPTS),
        lambda last: _attempt(equation, damping, estimates, last),
        first,
    )
    return _off_saddle(equation, damping, found) if equation.is_minimum else found


def raised(backend: Backend, failed: Numbers, last_shift: Numbers) -> Numbers:
    """The τ to try after one that has `failed`, as in Wächter and Biegler (2006, section 3.1)."""
    return backend.xp.maximum(GROWTH * failed, DECAY * last_shift)


def is_indefinite(equation: ScaledEquation, attempt: Attempt) -> Numbers:
    """Whether a τ has failed that is too large for rounding to be the cause."""
    least = equation.precision.sqrt_eps * attempt.second_norm
    return (attempt.shift.low > least) & (attempt.second_norm > 0)


def _attempt(
    equation: ScaledEquation, damping: Damping, estimates: Numbers, last: Attempt
) -> Attempt:
    backend, xp, shift = equation.backend, equation.backend.xp, last.shift
    factor = equation.factorise(_diagonal(equation, damping, last), last, estimates)
    unfiltered = factor.step, xp.asarray(False)
    step, is_null = backend.when(
        shift.filters, lambda: equation.filtered(factor, shift.tau, last), unfiltered
    )
    size, length, newton_length, weakest_size = backend.norms(
        step, damping.metric * step, damping.newton_metric * step, factor.weakest
    )

    # Is this Newton's step?
    condition, is_damped = (
        equation.condition(factor.growth, last.second_norm),
        last.phase == ShiftPhase.DAMPED,
    )
    has_failed = ~(condition < xp.inf)
    is_sure = condition * equation.null_level < 1
    is_sure |= size > equation.understatement * condition * equation.noise
    is_sound = ~has_failed & ((is_sure & factor.is_accurate) | (last.phase != ShiftPhase.PLAIN))
    is_regular = (condition * equation.precision.rounding < 1) & factor.is_accurate
    is_solved = xp.where(shift.filters, is_null, is_regular)
    exact = is_sound & ~is_damped & is_solved & (newton_length <= 1)

    # If not, τ is placed first, and then ν. A field's damped steps need a factor of their own.
    shift, phase, is_placed = _next_shift(equation, damping, last, is_sound, has_failed, is_null)
    may_stop = is_placed & (is_damped | equation.is_minimum)
    is_done = estimates | (is_placed & exact) | (may_stop & ~(length > equation.overshoot))

    def larger_nu() -> Numbers:
        """Newton's step in ν² for the equation 1 / ‖M s‖ = 1."""
        rate = factor.inverse_norm(damping.metric * (damping.metric * step / length))
        return xp.hypot(last.nu, xp.sqrt(xp.maximum(length - 1, 0)) / rate)

    weakest = factor.weakest / xp.where(weakest_size == 0, 1, weakest_size)
    following = Attempt(
        phase=xp.where(is_done, ShiftPhase.DONE, phase).astype(xp.int32),
        tries=last.tries + 1,
        shift=shift,
        nu=backend.when(may_stop & ~is_done, larger_nu, last.nu),
        second_norm=last.second_norm,
        step=step,
        weakest=xp.where(weakest_size < xp.inf, weakest, last.weakest),
        condition=condition,
        exact=exact,
    )
    if equation.is_optional is None:
        return following
    # Negative curvature is left to Gauss–Newton, for as long as that makes headway.
    drops_second = equation.is_optional & has_failed
    drops_second |= ~(is_sound | estimates) & _is_in_valley(equation)
    anew = last._replace(tries=following.tries, second_norm=xp.zeros_like(last.nu))
    return backend.select(drops_second & (last.second_norm > 0), anew, following)


def _is_in_valley(equation: ScaledEquation) -> Numbers:
    """Whether a fit whose Hessian is all but singular has only noise left in its gradient.

    S gives a valley of solutions a false curvature, while J is exactly singular along it. Bundle
    adjustment with no camera held needs this. But an unknown whose own column of J has vanished has
    only S to move it.
    """
    least_column = equation.backend.xp.min(equation.column_norms / equation.columns)
    has_columns = least_column**2 > equation.precision.sqrt_eps
    return has_columns & (equation.residual_size <= equation.noise)


def _diagonal(equation: ScaledEquation, damping: Damping, last: Attempt) -> Numbers:
    """τI + ν²M², with the damping of negative curvature."""
    xp, (tau, filters, low, high) = equation.backend.xp, last.shift
    # A coordinate that is all but frozen needs no more, and its square must not overflow.
    root = xp.minimum(last.nu * damping.metric, xp.finfo(last.nu.dtype).max ** 0.4)
    shifts = tau
    if equation.is_minimum:
        shifts = xp.where(is_indefinite(equation, last), tau * damping.caution, tau)
        # Once τ is placed: a curvature that the residual could have made is not believed.
        is_placed = (last.phase == ShiftPhase.DAMPED) & ~filters & (low > 0)
        is_placed &= (tau > high) | damping.is_warm
        floor = damping.floor + xp.minimum(equation.residual_size, SLIGHT)
        shifts = shifts + xp.where(is_placed & (last.second_norm > 0), floor, 0)
    shifts = shifts + root**2
    return shifts if equation.held is None else shifts + equation.held


def _next_shift(
    equation: ScaledEquation,
    damping: Damping,
    last: Attempt,
    is_sound: Numbers,
    has_failed: Numbers,
    is_null: Numbers,
) -> tuple[Shift, Numbers, Numbers]:
    """The next τ, the next phase, and whether the last τ was the right one.

    | From | If | To |
    | --- | --- | --- |
    | `PLAIN` | the factor failed, or the step may be noise | `FILTERED`, with a tiny τ |
    | `FILTERED` | the residual left is real, and no factor has failed | `UNFILTERED`, with no τ |
    | any later | a factor with S has failed | `DAMPED`, bisecting τ between `low` and `high` |
    | any | otherwise | `DAMPED`, with τ as it is |
    """
    xp, precision, (tau, filters, low, high) = equation.backend.xp, equation.precision, last.shift
    low = xp.where(has_failed, xp.maximum(tau, level(precision.rounding, last.second_norm)), low)
    starts_filter = (last.phase == ShiftPhase.PLAIN) & ~is_sound
    # Without S no eigenvalue is negative, and what a factor cannot resolve is null.
    is_root = last.second_norm == 0
    keeps_filter = filters & ~has_failed & (is_null | (is_root & (low > 0)))
    goes_back = (last.phase == ShiftPhase.FILTERED) & ~keeps_filter & (low == 0)
    of_filter = equation.filter_shift(last.second_norm)
    following = xp.where(starts_filter, of_filter, xp.where(goes_back, equation.least_shift, tau))

    bisects = xp.asarray(False)
    if high is not None:
        bisects = ~is_root & ~starts_filter & ~keeps_filter & (low > 0)
        is_settled = (tau > high) | (damping.is_warm & (last.phase == ShiftPhase.DAMPED))
        bisects &= has_failed | ~is_settled
        has_relapsed = has_failed & (tau >= high)
        high = xp.where(has_failed, high, xp.minimum(tau, high))
        middle = _between(equation, damping, last, low, high)
        following = xp.where(bisects, xp.where(has_relapsed, tau / SLIGHT, middle), following)
    is_early = starts_filter | goes_back
    phase = xp.where(is_early, last.phase + 1, ShiftPhase.DAMPED)
    return Shift(following, starts_filter | keeps_filter, low, high), phase, ~(is_early | bisects)


def _between(
    equation: ScaledEquation, damping: Damping, last: Attempt, low: Numbers, high: Numbers
) -> Numbers:
    """The next τ of the bisection, or the final one if the bracket is narrow enough."""
    xp, is_narrow = equation.backend.xp, high <= equation.bracket * low
    # No eigenvalue is beyond Gershgorin's bound.
    bound = xp.maximum(2 * len(last.step) * last.second_norm, low / SLIGHT)
    middle = xp.sqrt(low * xp.where(high < xp.inf, high, bound))
    if (hint := damping.last_shift) is not None:
        middle = xp.where(hint > 0, raised(equation.backend, low, hint), middle)
    # Twice the least eigenvalue's size makes that eigenvalue its own negative.
    return xp.where(is_narrow, 2 * high, middle)


def _off_saddle(equation: ScaledEquation, damping: Damping, found: Attempt) -> Attempt:
    """The hard case: the gradient has no part along the negative curvature, so one is added.

    A symmetric start, such as equal components of a mixture, leads to such a point.
    """
    xp, step, direction, metric = equation.backend.xp, found.step, found.weakest, damping.metric
    length, unit, along = equation.backend.sums(
        (metric * step) ** 2, (metric * direction) ** 2, step * direction
    )
    share = SLIGHT * xp.sqrt(length / unit)
    # The direction is known only roughly, so `along` may be all its error.
    lack = xp.maximum(share - xp.abs(along), SLIGHT * share)
    adds = is_indefinite(equation, found) & (lack < xp.inf)
    return found._replace(step=step + xp.where(adds, xp.copysign(lack, along), 0) * direction)
