"""What the host tells of a point where the solve has stopped: for its diagnosis and derivative."""

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.direct import shifted
from jaxdnm.linear.direct.equation import Attempt, Residual
from jaxdnm.linear.direct.shifted import Damping
from jaxdnm.linear.sparse.host.equation import (
    INVERSE_ITERATIONS,
    LEAST_SHIFT,
    SparseEquation,
    iterated,
)
from jaxdnm.linear.sparse.host.models import Minimum, Zero, read
from jaxdnm.linear.sparse.host.reading import Source
from jaxdnm.linear.sparse.messages import Findings, Inversion


def examine(
    source: Source, given: tuple[Residual, np.ndarray, np.ndarray, bool]
) -> Routine[Findings]:
    """The point comes with its position in flat space, the last step that gained little, and
    whether it meets `tol`, which places it as well as was asked."""
    point, position, last, meets_tol = given
    equation = yield from read(source, point)
    precision, columns = equation.precision, equation.columns
    newton = _unbounded_step(equation) if isinstance(equation, Zero) else None
    shift, is_definite = _least_shift(equation)
    inverse = equation.hessian.unchecked_inverse(shift + equation.held)

    def null_part(direction: np.ndarray) -> np.ndarray:
        """Each round keeps the share τ / (λ + τ) along an eigenvector."""
        for _ in range(2 * INVERSE_ITERATIONS):
            direction = shift * inverse(direction * equation.free)
        return direction

    def is_null(direction: np.ndarray) -> bool:
        return (
            not abs(equation.stretch(direction / norm(direction)))
            > precision.noise + equation.faint_level
        )

    # Scaling can make a vanishing curvature look real, so the point's own metric is tried too.
    sizes = columns * source.typical
    weights = (np.min(sizes) / sizes) ** 2
    directions = [
        equation.least_mode(inverse, shift, inverse(equation.generic() * sizes))[0],
        iterated(
            lambda direction: inverse(weights * direction),
            equation.generic()[::-1] * equation.free,
            INVERSE_ITERATIONS,
        )[0],
    ]
    null, settled = list(map(is_null, directions)), []
    for direction in directions:
        error = equation.size * abs(
            direction @ equation.gradient / (direction @ equation.hessian.apply(direction))
        )
        is_placed = (
            not is_null(direction) and error * np.max(np.abs(direction) / sizes) <= precision.small
        )
        settled.append(is_placed or meets_tol)
    inward, last = null_part(position * columns), last * columns
    has_inward = (
        is_definite and null[0] and norm(inward) > precision.sqrt_eps * norm(position * columns)
    )
    ran_along_null = is_null(last) or (null[0] and norm(null_part(last)) > norm(last) / 2)
    decrement = 0.0
    if meets_tol and is_definite:
        decrement = equation.size**2 * (equation.gradient @ inverse(equation.gradient)) / 2
    return Findings(
        np.stack([*directions, inward * has_inward]) / columns,
        np.array([*null, True]),
        np.array([*settled, True]),
        equation.column_norms,
        equation.terms * equation.rows * equation.size,
        newton.step * equation.size / columns if newton and newton.exact else 0.0,
        # Short of a solution, it is the escapes that go along a valley.
        ran_along_null and not meets_tol,
        decrement,
    )


def _unbounded_step(equation: SparseEquation) -> Attempt:
    """The subproblem's result with no trust region."""
    zeros = np.zeros(len(equation.free))
    damping = Damping(metric=zeros, newton_metric=zeros, caution=1, floor=0)
    return shifted.solve(equation, damping, equation.generic(), np.True_, np.False_)


def _least_shift(equation: SparseEquation) -> tuple[float, bool]:
    """One that makes the matrix definite, and whether a valley could account for it."""
    least = equation.first_shift if isinstance(equation, Minimum) else equation.valley_shift
    if equation.inverse(least):
        return least, True
    if not equation.inverse(equation.valley_shift):
        return float(_unbounded_step(equation).shift.tau), False
    if not (isinstance(equation, Minimum) and equation.source.is_fit):
        return equation.valley_shift, True
    # Short of a solution the Hessian's eigenvectors lean out of a valley, but those of J do not.
    equation.drop_second()
    return LEAST_SHIFT, True


def invert(source: Source, given: tuple[Residual, np.ndarray, bool]) -> Routine[Inversion]:
    """Solves with the derivative, or if asked with its transpose."""
    point, b, transposed = given
    equation = yield from read(source, point)
    condition = equation.condition(equation.weakest(equation.generic())[1], equation.second_norm)
    before, after = (
        (equation.columns, equation.rows) if transposed else (equation.rows, equation.columns)
    )
    if condition == np.inf:
        return Inversion(0.0, condition, condition, 1.0)
    error = condition * equation.residual_size * np.max(source.typical)
    solution = equation.solve(b / before, bool(transposed)) / after
    return Inversion(solution, condition, error, np.max(equation.rows * equation.columns))
