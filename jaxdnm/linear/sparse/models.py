"""The two kinds of scaled derivative, with Newton's step: that of a minimum, and that of a zero."""

import functools
from typing import Any

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.shifted import FILTER_MARGIN, SHARPEST_VALLEY
from jaxdnm.linear.sparse.general import Inverses, inverses
from jaxdnm.linear.sparse.matrix import Matrix
from jaxdnm.linear.sparse.messages import Point
from jaxdnm.linear.sparse.reading import Source
from jaxdnm.linear.sparse.scaled import CLEAR, FLOOR, FORCING, ROUNDS, Newton, Scaled, iterated
from jaxdnm.linear.sparse.symmetric import Hessian


class Minimum(Scaled):
    """H = JᵀJ + S, with either or both."""

    def __init__(
        self, source: Source, point: Point, first: Matrix | None, second: Matrix | None
    ) -> None:
        column_norms = scales = 0.0 if first is None else source.pool(first.column_norms)
        if second is not None:
            scales = np.maximum(column_norms, _diagonal_scales(source, second, column_norms**2))
        precision, columns = source.precision, _nonzero(scales)
        column_norms, most = (
            (column_norms, precision.noise) if source.is_fit else (scales, precision.root)
        )
        super().__init__(source, point, columns, columns, column_norms, most)
        self.first = None if first is None else first.scaled(None, 1 / columns)
        self.second, self.has_root, self.misfit = None, source.is_fit, 1.0
        if second is not None:
            self.second = second.scaled(1 / columns, 1 / columns)
            self.second_norm = np.max(self.second.largest(1)) if source.is_fit else 1.0
        if first is not None and source.is_fit:
            self.misfit = min(np.sqrt(2 * point.value / first.layout.shape[0]) / self.size, 1)
        self.hessian = Hessian(source, self.first, self.second)

    @property
    def gradient(self) -> np.ndarray:
        return self.residual + self.offset

    @property
    def least_shift(self) -> float:
        """Far from a solution an objective's valley shift is large, and would slow the subspace."""
        return self.shift_beyond(self.null_level) if self.source.is_fit else FLOOR

    def drop_second(self) -> None:
        self.second, self.second_norm = None, 0.0
        self.hessian = Hessian(self.source, self.first, None)

    def apply(self, v: np.ndarray) -> np.ndarray:
        return self.hessian.apply(v)

    def bound(self, v: np.ndarray) -> np.ndarray:
        own: Any = 0 if self.second is None else self.second.sizes.apply(v)
        if self.first is None:
            return own
        return own + self.first.sizes.adjoint(self.first.sizes.apply(v))

    def stretch(self, unit: np.ndarray) -> float:
        own = 0.0 if self.first is None else norm(self.first.apply(unit)) ** 2
        return own if self.second is None else own + unit @ self.second.apply(unit)

    def newton(self) -> Newton | None:
        if (inverse := self.inverse(shift := self.least_shift)) is None:
            if shift == self.valley_shift:
                return None
            if (inverse := self.inverse(shift := self.valley_shift)) is None:
                return None
        step = -inverse(self.gradient)
        again = inverse(step)
        if not again.any():
            return Newton(step, True, shift)
        value = float(norm(step) / norm(again))
        if value > CLEAR * shift and self.is_sure(step, condition := self.condition(value)):
            # That takes out the shift, to second order.
            return Newton(step + shift * again, condition * self.precision.rounding < 1, shift)
        # What has grown most settles at a weak eigenvalue, or sinks into the null space.
        direction, value = again / norm(again), np.inf
        for _ in range(2 * ROUNDS):
            last, value = value, abs(self.stretch(direction))
            if not (condition := self.condition(value)) * self.null_level < 1:
                wider = shift if self.source.is_fit else max(shift, self.valley_shift)
                if found := self.filtered(self.surely(wider), self.gradient, wider, condition):
                    return found
                inverse = self.surely(shift)
                break
            if value > last / 2:
                break
            direction, _ = iterated(inverse, direction, 1)
        return Newton(
            *self.refined(inverse, self.gradient, FORCING, True, [step, direction]), shift
        )

    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        if (inverse := self.inverse(shift := self.least_shift)) is None:
            return 0 * start, np.inf
        direction, value = self.least_mode(inverse, shift, start)
        return direction, float(self.condition(value)) if value > 0 else np.inf

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        inverse = self.inverse(self.least_shift)
        assert inverse is not None
        return self.refined(inverse, -b, self.precision.noise, filters=False)[0]


class Zero(Scaled):
    def __init__(self, source: Source, point: Point, first: Matrix) -> None:
        rows = _nonzero(source.pool(first.largest(1)))
        columns = _nonzero(source.pool(first.scaled(1 / rows, np.ones_like(rows)).largest(0)))
        column_norms = source.pool(first.largest(0))
        super().__init__(source, point, rows, columns, column_norms, source.precision.root)
        self.given, self.first = first, first.scaled(1 / rows, 1 / columns)
        self.weights = np.ones_like(rows)

    @functools.cached_property
    def hessian(self) -> Hessian:  # type: ignore[override]
        return Hessian(self.source, self.first.scaled(self.weights, np.ones_like(self.rows)), None)

    @property
    def gradient(self) -> np.ndarray:
        return self.first.adjoint(self.weights**2 * self.residual)

    @functools.cached_property
    def inverses(self) -> Inverses | None:
        return inverses(self.source, self.given, self.rows, self.columns)

    def weigh_as_merit(self) -> None:
        """A damped step must lower the residual's norm in the user's units."""
        self.weights = self.rows / np.max(self.rows)
        vars(self).pop("hessian", None)

    def apply(self, v: np.ndarray) -> np.ndarray:
        return self.first.apply(v)

    def bound(self, v: np.ndarray) -> np.ndarray:
        return self.first.sizes.apply(v)

    def stretch(self, unit: np.ndarray) -> float:
        return float(norm(self.apply(unit)))

    def newton(self) -> Newton | None:
        plain, condition = None, np.inf
        if self.inverses:
            step = -self.solve(self.residual)
            condition = float(norm(self.solve(step, True)) / (norm(step) or 1))
            plain = Newton(step, True, FLOOR) if condition * self.precision.rounding < 1 else None
            if plain and self.is_sure(step, condition):
                return plain
        # A shift of the matrix itself keeps all digits, and suits a field with a conservation law.
        least = min(self.null_level, SHARPEST_VALLEY / condition)
        shift = max(FLOOR, FILTER_MARGIN * max(least, self.precision.rounding))
        shifted = inverses(self.source, self.given, self.rows, self.columns, shift)
        if shifted and (found := self.filtered(shifted.plain, self.residual, shift, condition)):
            return found._replace(shift=FLOOR)
        shift = self.valley_shift
        return self.filtered(self.surely(shift), self.gradient, shift, condition) or plain

    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        if not self.inverses:
            return 0 * start, np.inf
        direction, growth = iterated(lambda v: self.solve(self.solve(v, True)), start, ROUNDS - 1)
        return (direction, np.sqrt(growth)) if growth < np.inf else (0 * start, np.inf)

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.inverses[transposed](b) if self.inverses else 0 * b


def read(source: Source, point: Point, needs_second: bool = True) -> Routine[Scaled]:
    first = yield from source.first()
    if "second" not in source.operators:
        assert first is not None
        return Zero(source, point, first)
    second = None
    if needs_second or not source.is_fit:
        second = yield from source.second(first, 0.0 if first is None else first.column_norms)
    return Minimum(source, point, first, second)


def _nonzero(sizes: Any) -> np.ndarray:
    return np.where(sizes == 0, 1, sizes)


def _diagonal_scales(source: Source, matrix: Matrix, beside: Any) -> np.ndarray:
    """As `scaling.diagonal_scales`."""
    layout, sizes = matrix.layout, matrix.sizes
    rows = _nonzero(np.maximum(matrix.largest(1), beside))
    others = sizes.data * np.where(
        layout.rows == layout.columns, 1, sizes.data / rows[layout.columns]
    )
    found = np.maximum.reduceat(others, layout.indptr[:-1])
    return np.sqrt(source.pool(found + np.sum(sizes.left * sizes.right, axis=0)))
