"""The derivative in equilibrated units, and what is done about its weak directions.

The rules for a weak direction are those of `shifted.py`. A factor has a tiny shift, and where that
or its rounding would matter, it only serves to build a subspace in which the spectrum is known.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from jaxdnm.linalg.probes import Probe
from jaxdnm.linear.shifted import FILTER, FILTER_MARGIN, SHARPEST_VALLEY
from jaxdnm.linear.sparse.messages import Point
from jaxdnm.linear.sparse.reading import Source, generic_vector
from jaxdnm.linear.sparse.subspace import Subspace
from jaxdnm.linear.sparse.symmetric import Hessian, Inverse
from jaxdnm.linear.tolerances import SLIGHT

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
        self,
        source: Source,
        point: Point,
        rows: Any,
        columns: Any,
        column_norms: Any,
        most_null: float,
    ) -> None:
        self.source, self.precision, self.free = source, source.precision, source.free
        self.rows, self.columns, self.column_norms = rows, columns, column_norms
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
        space, step, left, exact = (
            Subspace(self.hessian),
            0 * gradient,
            gradient,
            not gradient.any(),
        )
        for count in range(LARGEST_SUBSPACE):
            directions: Any = known if known and not count else [inverse(left)]
            if not sum(
                space.grow(direction, tolerance * float(norm(step))) for direction in directions
            ):
                return step, exact
            values, directions = space.spectrum()
            parts, conditions = directions @ gradient, self.condition(values)
            lengths = -parts / np.maximum(np.abs(values), RESOLUTION)
            is_null = filters & ~(conditions * self.null_level < 1)
            if is_null.any():
                blur = self.blur(self.apply(np.where(is_null, 0, lengths) @ directions))
                is_null &= ~(conditions * blur < 1) & (np.abs(parts) <= self.noise)
            exact = bool(
                np.all(is_null | ((values > 0) & (conditions * self.precision.rounding < 1)))
            )
            last, step = step, np.where(is_null, 0, lengths) @ directions
            if norm(step - last) < tolerance * norm(step):
                return step, exact
            left = gradient + self.hessian.apply(step) - np.where(is_null, parts, 0) @ directions
        return step, False

    def least_mode(
        self, inverse: Inverse, shift: float, start: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The least eigenvalue of `hessian` with its vector, from the inverse with this shift."""
        direction, growth = iterated(inverse, start, ROUNDS)
        if CLEAR * shift * growth < 1:
            return direction, 1 / (growth or 1) - shift
        space, correction, value = Subspace(self.hessian), direction, np.inf
        for _ in range(LARGEST_SUBSPACE):
            if not space.grow(correction, 0.0):
                break
            values, directions = space.spectrum()
            last, value, direction = value, np.min(values), directions[np.argmin(values)]
            if self.condition(value) == np.inf or last - value < SLIGHT**2 * abs(value):
                break
            correction = inverse(self.hessian.apply(direction) - value * direction)
        return direction, value


def iterated(inverse: Inverse, start: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """Inverse iteration: a unit vector, and how much it grew in the last round."""
    direction, growth = start / (norm(start) or 1), 0.0
    for _ in range(rounds):
        direction = inverse(direction)
        growth = float(norm(direction))
        direction = direction / (growth or 1)
    return direction, growth
