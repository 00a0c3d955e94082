"""The derivative in equilibrated units, with Newton's step: for a minimum, and for a zero.

The rules for a weak direction are those of `shifted.py`. A factor has a tiny shift, and where that
or its rounding would matter, it only serves to build a subspace in which the spectrum is known.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linalg.probes import Probe
from jaxdnm.numerics.shifted import FILTER, FILTER_MARGIN, SHARPEST_VALLEY
from jaxdnm.numerics.sparse.general import Inverses, inverses
from jaxdnm.numerics.sparse.matrix import Matrix
from jaxdnm.numerics.sparse.messages import Point
from jaxdnm.numerics.sparse.reading import Source, generic_vector
from jaxdnm.numerics.sparse.subspace import Subspace
from jaxdnm.numerics.sparse.symmetric import Hessian, Inverse
from jaxdnm.numerics.tolerances import SLIGHT

# The least shift of any factor. It is well above the rounding of a null eigenvalue.
FLOOR = 256 * np.finfo(np.float64).eps
# A subspace resolves eigenvalues down to this, so a fit's singular values down to its root.
RESOLUTION = 1e-19
# A factor alone serves for eigenvalues so far above its shift.
CLEAR = 1e2
# The share of a step that may be left unsolved.
FORCING = 1e-4
# Rounds of inverse iteration, and the most dimensions of a subspace.
ROUNDS, LARGEST_SUBSPACE = 3, 24


class Newton(NamedTuple):
    step: np.ndarray
    exact: bool
    shift: float  # With this, the matrix is definite.


class Scaled(abc.ABC):
    """The derivative is diag(`rows`) A diag(`columns`), where A is what `apply` applies."""

    hessian: Hessian  # A, or for a zero AᵀA.
    second_norm = 0.0  # The size of what `hessian` holds beside a product JᵀJ.
    offset: Any = 0.0  # To add to the residual.
    has_root, misfit = True, 0.0  # As in `Quadratic`.

    def __init__(
        self, source: Source, point: Point, rows: Any, columns: Any, effects: Any, most_null: float
    ) -> None:
        self.source, self.precision, self.free = source, source.precision, source.free
        self.rows, self.columns, self.effects = rows, columns, effects
        self.residual, self.typical = point.residual / rows, columns * source.typical * source.free
        self.size = np.max(self.typical) or 1.0
        self.faint_level = min(self.blur(self.residual), source.precision.root)
        self.null_level = min(self.faint_level, most_null)

    @property
    @abc.abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abc.abstractmethod
    def apply(self, v: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def bound(self, v: np.ndarray) -> np.ndarray:
        """|A| v."""

    @abc.abstractmethod
    def stretch(self, unit: np.ndarray) -> float:
        """The eigenvalue or singular value that a unit vector stands for."""

    @abc.abstractmethod
    def newton(self) -> Newton | None:
        """None if the Hessian is indefinite, or a zero's equation has no solution."""

    @abc.abstractmethod
    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """With the condition number, which is infinite unless the matrix is regular."""

    @abc.abstractmethod
    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The matrix must be regular."""

    @functools.cached_property
    def terms(self) -> np.ndarray:
        """How much each row changes when the point moves by its own length."""
        return self.source.pool(self.bound(self.typical))

    @functools.cached_property
    def noise(self) -> Any:
        return norm(self.precision.noise * self.terms + self.precision.rounding * self.residual)

    @property
    def valley_shift(self) -> float:
        """Beyond any curvature that the residual could give to a valley."""
        return self.shift_beyond(self.faint_level)

    def shift_beyond(self, share: float) -> float:
        shift = self.level(FILTER_MARGIN * share)
        # The factor for the floor is usually at hand.
        return FLOOR if shift < FILTER_MARGIN * FLOOR else shift

    def condition(self, values: Any) -> Any:
        """For eigenvalues of `hessian`. A fit's sensitivity is κ + κ²‖r‖."""
        values = np.abs(values)
        is_resolved = values > max(RESOLUTION, self.level(self.precision.rounding))
        return np.where(is_resolved, self.has_root / np.sqrt(values) + self.misfit / values, np.inf)

    def blur(self, residual: np.ndarray) -> float:
        """The eigenvalue that rounding, or this residual, could give to a valley."""
        return self.precision.rounding + SHARPEST_VALLEY * np.max(np.abs(residual)) / self.size

    def level(self, share: float) -> float:
        """The eigenvalue of `hessian` that relative errors of this size would make."""
        return share**2 + share * self.second_norm

    def inverse(self, shifts: Any) -> Inverse | None:
        return self.hessian.inverse(shifts + ~self.free)

    def surely(self, shifts: Any) -> Inverse:
        """The inverse, for shifts that are known to suffice."""
        return self.hessian.unchecked_inverse(shifts + ~self.free)

    def generic(self) -> np.ndarray:
        return generic_vector(Probe.ESTIMATE, len(self.free)) * self.free

    def is_sure(self, step: np.ndarray, condition: float) -> bool:
        """The matrix is far from singular, or the step is too long for rounding to have made it."""
        return condition * self.null_level < 1 or bool(norm(step) > condition * self.noise)

    def filtered(
        self, inverse: Inverse, b: np.ndarray, shift: float, condition: float
    ) -> Newton | None:
        """The step without its part in the null space, if that leaves nothing but noise."""
        plain = -inverse(b)
        step = FILTER[0] * plain
        for coefficient in FILTER[1:]:
            step = shift * inverse(step) + coefficient * plain
        image = self.apply(step)
        is_null = not condition * self.blur(image) < 1
        is_met = norm(self.residual + self.offset + image) <= self.noise
        return Newton(step, True, shift) if is_null and is_met else None

    def refined(
        self,
        inverse: Inverse,
        gradient: np.ndarray,
        tolerance: float,
        filters: bool,
        known: Sequence[np.ndarray] = (),
    ) -> tuple[np.ndarray, bool]:
        """Newton's step for `hessian`, and whether it is exact.

        If it `filters`, it has no part along a null direction whose slope is noise. The
        subspace starts from the ways that are `known`.
        """
        space, step, left, exact = Subspace(self.hessian), 0 * gradient, gradient, True
        for count in range(LARGEST_SUBSPACE):
            ways: Any = known if known and not count else [inverse(left)]
            if not sum(space.grow(way, tolerance * float(norm(step))) for way in ways):
                return step, exact
            values, ways = space.spectrum()
            parts, conditions = ways @ gradient, self.condition(values)
            lengths = -parts / np.maximum(np.abs(values), RESOLUTION)
            is_null = filters & ~(conditions * self.null_level < 1)
            if is_null.any():
                blur = self.blur(self.apply(np.where(is_null, 0, lengths) @ ways))
                is_null &= ~(conditions * blur < 1) & (np.abs(parts) <= self.noise)
            exact = bool(
                np.all(is_null | ((values > 0) & (conditions * self.precision.rounding < 1)))
            )
            last, step = step, np.where(is_null, 0, lengths) @ ways
            if norm(step - last) < tolerance * norm(step):
                return step, exact
            left = gradient + self.hessian.apply(step) - np.where(is_null, parts, 0) @ ways
        return step, False

    def least_mode(
        self, inverse: Inverse, shift: float, start: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The least eigenvalue of `hessian` with its vector, from the inverse with this shift."""
        way, growth = iterated(inverse, start, ROUNDS)
        if CLEAR * shift * growth < 1:
            return way, 1 / (growth or 1) - shift
        space, correction, value = Subspace(self.hessian), way, np.inf
        for _ in range(LARGEST_SUBSPACE):
            if not space.grow(correction, 0.0):
                break
            values, ways = space.spectrum()
            last, value, way = value, np.min(values), ways[np.argmin(values)]
            if self.condition(value) == np.inf or last - value < SLIGHT**2 * abs(value):
                break
            correction = inverse(self.hessian.apply(way) - value * way)
        return way, value


class Minimum(Scaled):
    """H = JᵀJ + S, with either or both."""

    def __init__(
        self, source: Source, point: Point, first: Matrix | None, second: Matrix | None
    ) -> None:
        effects = scales = 0.0 if first is None else source.pool(first.column_norms)
        if second is not None:
            scales = np.maximum(effects, _diagonal_scales(source, second, effects**2))
        precision, columns = source.precision, _nonzero(scales)
        effects, most = (effects, precision.noise) if source.is_fit else (scales, precision.root)
        super().__init__(source, point, columns, columns, effects, most)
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
        value = norm(step) / norm(again)
        if value > CLEAR * shift and self.is_sure(step, condition := self.condition(value)):
            # That takes out the shift, to second order.
            return Newton(step + shift * again, condition * self.precision.rounding < 1, shift)
        # What has grown most settles at a weak eigenvalue, or sinks into the null space.
        way, value = again / norm(again), np.inf
        for _ in range(2 * ROUNDS):
            last, value = value, abs(self.stretch(way))
            if not (condition := self.condition(value)) * self.null_level < 1:
                wider = shift if self.source.is_fit else max(shift, self.valley_shift)
                if found := self.filtered(self.surely(wider), self.gradient, wider, condition):
                    return found
                inverse = self.surely(shift)
                break
            if value > last / 2:
                break
            way, _ = iterated(inverse, way, 1)
        return Newton(*self.refined(inverse, self.gradient, FORCING, True, [step, way]), shift)

    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        if (inverse := self.inverse(shift := self.least_shift)) is None:
            return 0 * start, np.inf
        way, value = self.least_mode(inverse, shift, start)
        return way, float(self.condition(value)) if value > 0 else np.inf

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        inverse = self.inverse(self.least_shift)
        assert inverse is not None
        return self.refined(inverse, -b, self.precision.noise, filters=False)[0]


class Zero(Scaled):
    def __init__(self, source: Source, point: Point, first: Matrix) -> None:
        rows = _nonzero(source.pool(first.largest(1)))
        columns = _nonzero(source.pool(first.scaled(1 / rows, np.ones_like(rows)).largest(0)))
        effects = source.pool(first.largest(0))
        super().__init__(source, point, rows, columns, effects, source.precision.root)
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
        way, growth = iterated(lambda v: self.solve(self.solve(v, True)), start, ROUNDS - 1)
        return (way, np.sqrt(growth)) if growth < np.inf else (0 * start, np.inf)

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


def iterated(inverse: Inverse, start: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """Inverse iteration: a unit vector, and how much it grew in the last round."""
    way, growth = start / (norm(start) or 1), 0.0
    for _ in range(rounds):
        way = inverse(way)
        growth = float(norm(way))
        way = way / (growth or 1)
    return way, growth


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
