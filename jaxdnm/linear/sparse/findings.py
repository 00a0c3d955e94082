"""What the host tells of a point where the solve has stopped: for its diagnosis and derivative."""

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.sparse.messages import Findings, Inversion, Point
from jaxdnm.linear.sparse.models import Minimum, Zero, read
from jaxdnm.linear.sparse.reading import Source
from jaxdnm.linear.sparse.scaled import FLOOR, ROUNDS, Scaled, iterated
from jaxdnm.linear.sparse.steps import made_definite


def examine(source: Source, given: tuple[Point, np.ndarray, np.ndarray, bool]) -> Routine[Findings]:
    """The point comes with its position in flat space, the last step that gained little, and
    whether it meets `tol`, which places it as well as was asked."""
    point, position, last, meets_tol = given
    model = yield from read(source, point)
    precision, columns = model.precision, model.columns
    newton = model.newton() if isinstance(model, Zero) else None
    shift, is_definite = _least_shift(model)
    inverse = model.surely(shift)

    def null_part(direction: np.ndarray) -> np.ndarray:
        """Each round keeps the share τ / (λ + τ) along an eigenvector."""
        for _ in range(2 * ROUNDS):
            direction = shift * inverse(direction * model.free)
        return direction

    def is_null(direction: np.ndarray) -> bool:
        return (
            not abs(model.stretch(direction / norm(direction)))
            > precision.noise + model.faint_level
        )

    # Scaling can make a vanishing curvature look real, so the point's own metric is tried too.
    sizes = columns * source.typical
    weights = (np.min(sizes) / sizes) ** 2
    directions = [
        model.least_mode(inverse, shift, inverse(model.generic() * sizes))[0],
        iterated(
            lambda direction: inverse(weights * direction),
            model.generic()[::-1] * model.free,
            ROUNDS,
        )[0],
    ]
    null, settled = list(map(is_null, directions)), []
    for direction in directions:
        error = abs(direction @ model.gradient / (direction @ model.hessian.apply(direction)))
        is_placed = (
            not is_null(direction) and error * np.max(np.abs(direction) / sizes) <= precision.small
        )
        settled.append(is_placed or meets_tol)
    inward, last = null_part(position * columns), last * columns
    has_inward = (
        is_definite and null[0] and norm(inward) > precision.root * norm(position * columns)
    )
    ran_along_null = is_null(last) or (null[0] and norm(null_part(last)) > norm(last) / 2)
    return Findings(
        np.stack([*directions, inward * has_inward]) / columns,
        np.array([*null, True]),
        np.array([*settled, True]),
        model.column_norms,
        model.terms * model.rows,
        newton.step / columns if newton else 0.0,
        # Short of a solution, it is the escapes that go along a valley.
        ran_along_null and not meets_tol,
        model.gradient @ inverse(model.gradient) / 2 if meets_tol and is_definite else 0.0,
    )


def _least_shift(model: Scaled) -> tuple[float, bool]:
    """One that makes the matrix definite, and whether a valley could account for it."""
    least = model.least_shift if isinstance(model, Minimum) else model.valley_shift
    if model.inverse(least):
        return least, True
    if not model.inverse(model.valley_shift):
        return made_definite(model, model.valley_shift, 0.0)[0], False
    if not (isinstance(model, Minimum) and model.source.is_fit):
        return model.valley_shift, True
    # Short of a solution the Hessian's eigenvectors lean out of a valley, but those of J do not.
    model.drop_second()
    return FLOOR, True


def invert(source: Source, given: tuple[Point, np.ndarray, bool]) -> Routine[Inversion]:
    """Solves with the derivative, or if asked with its transpose."""
    point, b, transposed = given
    model = yield from read(source, point)
    _, condition = model.weakest(model.generic())
    before, after = (model.columns, model.rows) if transposed else (model.rows, model.columns)
    if condition == np.inf:
        return Inversion(0.0, condition, condition, 1.0)
    error = condition * np.max(np.abs(model.residual)) / model.size * np.max(source.typical)
    solution = model.solve(b / before, bool(transposed)) / after
    return Inversion(solution, condition, error, np.max(model.rows * model.columns))
