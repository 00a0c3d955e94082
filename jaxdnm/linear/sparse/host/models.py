"""The two kinds of scaled derivative, with Newton's step: that of a minimum, and that of a zero."""

import functools
from typing import Any

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.direct.backend import Numbers
from jaxdnm.linear.direct.equation import (
    Attempt,
    Factorisation,
    Residual,
    ShiftPhase,
    level,
)
from jaxdnm.linear.sparse.host.equation import (
    CLEAR,
    INVERSE_ITERATIONS,
    LEAST_SHIFT,
    RESOLUTION,
    UNSOLVED_SHARE,
    SparseEquation,
    factorisation,
    iterated,
)
from jaxdnm.linear.sparse.host.general import Inverses, inverses
from jaxdnm.linear.sparse.host.matrix import Matrix
from jaxdnm.linear.sparse.host.reading import Source
from jaxdnm.linear.sparse.host.symmetric import Hessian, Solve


class Minimum(SparseEquation):
    """H = JᵀJ + S, with either or both."""

    is_minimum = True

    def __init__(
        self, source: Source, given: Residual, first: Matrix | None, second: Matrix | None
    ) -> None:
        column_norms = scales = 0.0 if first is None else source.pool(first.column_norms)
        if second is not None:
            scales = np.maximum(column_norms, _diagonal_scales(source, second, column_norms**2))
        self.rows = self.columns = columns = _nonzero(scales)
        self.column_norms, self.has_root = column_norms if source.is_fit else scales, source.is_fit
        self.first = None if first is None else first.scaled(None, 1 / columns)
        self.second = None if second is None else second.scaled(1 / columns, 1 / columns)
        if self.second is not None:
            self.second_norm = np.max(self.second.largest(1)) if source.is_fit else 1.0
        super().__init__(source, given)
        self.hessian, self.misfit = Hessian(source, self.first, self.second), 1.0
        if first is not None and source.is_fit:
            self.misfit = min(np.sqrt(2 * given.value / first.layout.shape[0]) / self.size, 1)

    @property
    def gradient(self) -> np.ndarray:
        return self.residual if self.offset is None else self.residual + self.offset

    @property
    def first_shift(self) -> float:
        """For a fit that of the filter, which is tiny too, so that one factor serves for both."""
        return self.filter_shift(self.second_norm) if self.is_fit else LEAST_SHIFT

    def drop_second(self) -> None:
        self.second, self.second_norm = None, 0.0
        self.hessian = Hessian(self.source, self.first, None)

    def apply(self, s: np.ndarray, second_norm: float) -> np.ndarray:
        return self.hessian.apply(s)

    def factorise(self, shifts: np.ndarray, last: Attempt, estimates: bool) -> Factorisation:
        if self.second_norm and not last.second_norm:
            self.drop_second()
        return super().factorise(shifts, last, estimates)

    def bound(self, v: np.ndarray) -> np.ndarray:
        own: Any = 0 if self.second is None else self.second.sizes.apply(v)
        if self.first is None:
            return own
        return own + self.first.sizes.adjoint(self.first.sizes.apply(v))

    def stretch(self, unit: np.ndarray) -> float:
        own = 0.0 if self.first is None else norm(self.first.apply(unit)) ** 2
        return own if self.second is None else own + unit @ self.second.apply(unit)

    def newton(self, last: Attempt) -> Factorisation:
        if (inverse := self.inverse(shift := self.first_shift)) is None:
            return factorisation(last.step, None, np.inf, last.weakest)
        step = -inverse(self.gradient)
        again = inverse(step)
        growth = norm(again) / (norm(step) or 1)
        if CLEAR * shift * growth < 1:
            # That takes out the shift, to second order.
            return factorisation(step + shift * again, inverse, growth, last.weakest)
        direction = again / norm(again)
        if last.phase == ShiftPhase.PLAIN:
            direction, value = self._settled(inverse, direction)
            if not self.condition_at(value) * self.null_level < 1:
                # The factor is definite, so even an eigenvalue below rounding is no failure.
                least = max(RESOLUTION, 2 * level(self.precision.rounding, self.second_norm))
                growth = 1 / np.maximum(value, least)
                return factorisation(step, inverse, growth, last.weakest, accurate=False)
        step, exact = self.refined(inverse, self.gradient, UNSOLVED_SHARE, True, [step, direction])
        return factorisation(step, inverse, 0.0, last.weakest, accurate=exact)

    def _settled(self, inverse: Solve, direction: np.ndarray) -> tuple[np.ndarray, float]:
        """Inverse iteration, until it settles at a weak eigenvalue or sinks into the null space."""
        value = np.inf
        for _ in range(2 * INVERSE_ITERATIONS):
            last, value = value, abs(self.stretch(direction))
            if value > last / 2 or not self.condition_at(value) * self.null_level < 1:
                break
            direction, _ = iterated(inverse, direction, 1)
        return direction, value

    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, Numbers]:
        if (inverse := self.inverse(LEAST_SHIFT)) is None:
            return 0 * start, np.inf
        direction, value = self.least_mode(inverse, LEAST_SHIFT, start)
        return direction, 1 / value if value > RESOLUTION else np.inf

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        inverse = self.inverse(LEAST_SHIFT)
        assert inverse is not None
        return self.refined(inverse, -b, self.precision.noise, filters=False)[0]


class Zero(SparseEquation):
    """H = AᵀA. Newton's own step comes from a factor of A, which does not square its condition."""

    is_minimum, has_root, misfit = False, True, 0.0

    def __init__(self, source: Source, given: Residual, first: Matrix) -> None:
        self.rows = rows = _nonzero(source.pool(first.largest(1)))
        self.columns = _nonzero(source.pool(first.scaled(1 / rows, np.ones_like(rows)).largest(0)))
        self.column_norms, self.weights = source.pool(first.largest(0)), np.ones_like(rows)
        self.given, self.first = first, first.scaled(1 / rows, 1 / self.columns)
        self.is_weighted = False
        super().__init__(source, given)

    @functools.cached_property
    def hessian(self) -> Hessian:  # type: ignore[override]
        return Hessian(self.source, self.first.scaled(self.weights, np.ones_like(self.rows)), None)

    @property
    def gradient(self) -> np.ndarray:
        return self.first.adjoint(self.weights**2 * self.residual)

    @functools.cached_property
    def inverses(self) -> Inverses | None:
        return inverses(self.source, self.given, self.rows, self.columns)

    def factorise(self, shifts: np.ndarray, last: Attempt, estimates: bool) -> Factorisation:
        if last.phase == ShiftPhase.DAMPED and not self.is_weighted:
            self.weights, self.is_weighted = self.rows / np.max(self.rows), True
            vars(self).pop("hessian", None)
        return super().factorise(shifts, last, estimates)

    def apply(self, s: np.ndarray, second_norm: float) -> np.ndarray:
        return self.first.apply(s)

    def bound(self, v: np.ndarray) -> np.ndarray:
        return self.first.sizes.apply(v)

    def stretch(self, unit: np.ndarray) -> float:
        return float(norm(self.first.apply(unit)))

    def newton(self, last: Attempt) -> Factorisation:
        if not self.inverses:
            return factorisation(last.step, None, np.inf, last.weakest)
        step = -self.solve(self.residual)
        growth = (norm(self.solve(step, True)) / (norm(step) or 1)) ** 2
        return factorisation(step, None, growth, last.weakest)

    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        if not self.inverses:
            return 0 * start, np.inf
        direction, growth = iterated(
            lambda v: self.solve(self.solve(v, True)), start, INVERSE_ITERATIONS - 1
        )
        return (direction, growth) if growth < np.inf else (0 * start, np.inf)

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.inverses[transposed](b) if self.inverses else 0 * b


def read(source: Source, given: Residual, needs_second: bool = True) -> Routine[SparseEquation]:
    first = yield from source.first()
    if "second" not in source.operators:
        assert first is not None
        return Zero(source, given, first)
    second = None
    if needs_second or not source.is_fit:
        second = yield from source.second(first, 0.0 if first is None else first.column_norms)
    return Minimum(source, given, first, second)


def _nonzero(sizes: Any) -> np.ndarray:
    return np.where(sizes == 0, 1, sizes)


def _diagonal_scales(source: Source, matrix: Matrix, beside: Any) -> np.ndarray:
    """As `equilibration.diagonal_scales`."""
    layout, sizes = matrix.layout, matrix.sizes
    rows = _nonzero(np.maximum(matrix.largest(1), beside))
    others = sizes.data * np.where(
        layout.rows == layout.columns, 1, sizes.data / rows[layout.columns]
    )
    found = np.maximum.reduceat(others, layout.indptr[:-1])
    return np.sqrt(source.pool(found + np.sum(sizes.left * sizes.right, axis=0)))
