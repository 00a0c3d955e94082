"""The trust-region subproblem for a sparse matrix, and the estimate of its condition.

It follows `shifted.py`, but each factorisation is dear here. So the shifts are placed more roughly.
"""

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.shifted import MOST_ATTEMPTS
from jaxdnm.linear.sparse.messages import StepAnswer, StepRequest
from jaxdnm.linear.sparse.models import Minimum, Zero, read
from jaxdnm.linear.sparse.reading import Source
from jaxdnm.linear.sparse.scaled import FLOOR, ROUNDS, Scaled, iterated
from jaxdnm.linear.tolerances import SLIGHT

# The least eigenvalue is bracketed within this factor.
BRACKET = 4
# A damped step that is up to this many times too long is cut back, and not solved for again.
OVERSHOOT = 1.5


def step(source: Source, request: StepRequest) -> Routine[StepAnswer]:
    model = yield from read(source, request.point, request.needs_second)
    precision, condition, shift, is_placed = model.precision, np.inf, 0.0, False
    if request.estimates:
        # The weakest direction is that of the largest error in the mixed norm.
        found, condition = model.weakest(model.generic() / (model.columns * request.coarse))
        if exact := condition * precision.rounding < 1:
            is_placed = condition * precision.root < 1 or _is_near(model, request.magnitudes)
    else:
        model.offset = request.offset / model.rows
        found, exact, shift = _within_region(model, request)
    is_needless = not exact and np.all(np.abs(model.residual) <= precision.eps * model.terms)
    image, found = model.apply(found), found / model.columns
    left = found if isinstance(model, Minimum) else image / model.rows
    flags = exact, is_needless, is_placed
    return StepAnswer(found, image * model.rows, left, model.column_norms, *flags, condition, shift)


def _is_near(model: Scaled, magnitudes: np.ndarray) -> bool:
    allowed = model.precision.small * np.max(model.columns * magnitudes * model.free)
    return np.max(np.abs(model.solve(model.residual))) <= allowed


def _within_region(model: Scaled, request: StepRequest) -> tuple[np.ndarray, bool, float]:
    """The step, whether it is Newton's, and the shift that an indefinite Hessian needed."""
    by_radius = np.maximum(model.column_norms, request.least_columns) / request.radius
    metric = np.hypot(by_radius, request.by_reach) / model.columns
    newton_metric = np.maximum(by_radius / request.slack, request.newton_by_reach) / model.columns
    newton = model.newton()
    is_optional = not request.insists or bool(norm(model.residual) <= model.noise)
    has_failed = model.source.is_fit and model.second_norm and not (newton and newton.exact)
    if isinstance(model, Minimum) and is_optional and has_failed:
        # Negative curvature is left to Gauss–Newton, for as long as that makes headway. So is a
        # valley of solutions, which S gives a false curvature, but in which J is exactly null.
        model.drop_second()
        newton = model.newton()
    if newton and newton.exact and norm(newton_metric * newton.step) <= 1:
        return newton.step, True, 0.0
    if newton and isinstance(model, Minimum) and norm(metric * newton.step) <= 1:
        return newton.step, False, 0.0
    if np.any(request.offset):
        # A correction that must be damped is not worth more factorisations.
        return 0 * metric, False, request.last_shift
    if isinstance(model, Zero):
        model.weigh_as_merit()
    if newton or isinstance(model, Zero):
        return _damped(model, newton.shift if newton else FLOOR, metric), False, 0.0

    shift, direction = made_definite(model, model.valley_shift, request.last_shift)
    found = _damped(model, shift, metric)
    # Beside a saddle the gradient may have no part along the way off, so the step is given one.
    share, along = SLIGHT * norm(metric * found) / norm(metric * direction), found @ direction
    return (
        found + np.copysign(max(share - abs(along), SLIGHT * share), along) * direction,
        False,
        shift,
    )


def made_definite(model: Scaled, low: float, last: float) -> tuple[float, np.ndarray]:
    """A shift of a few times the least eigenvalue's size, and its vector. `low` is too small."""
    high, bound = np.inf, 2 * np.max(model.bound(np.ones(len(model.free))))
    shift = max(last / BRACKET, BRACKET * low) if last else np.sqrt(low * bound)
    for _ in range(MOST_ATTEMPTS):
        low, high = (low, shift) if model.inverse(shift) else (shift, high)
        if high <= BRACKET * low or (last and high < np.inf):
            break
        shift = BRACKET * low if last else np.sqrt(low * min(high, max(bound, BRACKET * low)))
    direction, _ = iterated(model.surely(high), model.generic(), 2 * ROUNDS)
    return max(high, -2 * model.stretch(direction)), direction


def _damped(model: Scaled, shift: float, metric: np.ndarray) -> np.ndarray:
    """With ν²M² added until ‖M s‖ ≤ 1.

    The iteration of Moré and Sorensen creeps up a wide spectrum, so a power law hastens it.
    """
    damping, gradient, last = 0.0, model.gradient, (0.0, 0.0)
    for _ in range(MOST_ATTEMPTS):
        inverse = model.surely(shift + damping * metric**2)
        found = -inverse(gradient)
        if not (length := float(norm(metric * found))) > OVERSHOOT:
            break
        pull = metric * (metric * found / length)
        more = damping + (length - 1) / (pull @ inverse(pull))
        if last[0] > 0:
            power = np.log(last[1] / length) / np.log(damping / last[0])
            more = max(more, damping * min(np.power(length, 1 / max(power, SLIGHT)), 1 / SLIGHT**3))
        damping, last = more, (damping, length)
    return found / max(length, 1)
