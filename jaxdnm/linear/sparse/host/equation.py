"""Newton's equation for a sparse matrix, and what is done about its weak directions.

The factor is that of H itself, with a tiny shift. Where that shift or its rounding would matter,
the factor only serves to build a subspace in which the spectrum is known.
"""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm

from jaxdnm.linalg.probes import Probe
from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linear.direct.backend import HOST, Numbers
from jaxdnm.linear.direct.equation import (
    FILTER_MARGIN,
    Attempt,
    Factorisation,
    Residual,
    ScaledEquation,
    ShiftPhase,
    level,
)
from jaxdnm.linear.sparse.host.reading import Source, generic_vector
from jaxdnm.linear.sparse.host.subspace import Subspace
from jaxdnm.linear.sparse.host.symmetric import Hessian, Solve

# The least shift of any factor. It is well above the rounding of a null eigenvalue.
LEAST_SHIFT = 256 * np.finfo(np.float64).eps
# A subspace resolves eigenvalues down to this, so a fit's singular values down to its root.
RESOLUTION = 1e-19
# A factor alone serves for eigenvalues so far above its shift.
CLEAR = 1e2
# The share of a step that may be left unsolved.
UNSOLVED_SHARE = 1e-4
# Rounds of inverse iteration, and the most dimensions of a subspace.
INVERSE_ITERATIONS, LARGEST_SUBSPACE = 3, 24


class SparseEquation(ScaledEquation):
    backend, bracket, overshoot = HOST, 4, 1.5
    least_shift, understatement = LEAST_SHIFT, 1
    second_norm = 0.0
    hessian: Hessian  # H.

    def __init__(self, source: Source, given: Residual) -> None:
        self.source, self.precision, self.free = source, source.precision, source.free
        self.held, given = ~source.free, given._replace(typical=given.typical * source.free)
        super().__init__(given, source.pool(self.bound(self.columns * given.typical)))

    @property
    @abc.abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abc.abstractmethod
    def bound(self, v: np.ndarray) -> np.ndarray:
        """|A| v."""

    @abc.abstractmethod
    def stretch(self, unit: np.ndarray) -> float:
        """The eigenvalue or singular value of A that a unit vector stands for."""

    @abc.abstractmethod
    def weakest(self, start: np.ndarray) -> tuple[np.ndarray, Numbers]:
        """With ‖H⁻¹‖, which is infinite unless the matrix is regular."""

    @abc.abstractmethod
    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A⁻¹b. The matrix must be regular."""

    @abc.abstractmethod
    def newton(self, last: Attempt) -> Factorisation:
        """With no shift, and all the accuracy that can be had."""

    def factorise(self, shifts: np.ndarray, last: Attempt, estimates: bool) -> Factorisation:
        if estimates:
            weakest, growth = self.weakest(last.weakest)
            condition = self.condition(growth, self.second_norm)
            # The step only shows whether a weak matrix has placed the point.
            is_weak = self.precision.rounding < 1 / condition <= self.precision.sqrt_eps
            step = -self.solve(self.residual) if is_weak else 0 * weakest
            return factorisation(step, None, growth, weakest)
        if last.phase in (ShiftPhase.PLAIN, ShiftPhase.UNFILTERED):
            return self.newton(last)
        if last.phase == ShiftPhase.DAMPED and np.any(self.offset):
            # A second-order correction that must be damped is not worth more factorisations.
            return factorisation(0 * last.step, None, 0.0, last.weakest)
        if (inverse := self.hessian.inverse(shifts)) is None:
            return factorisation(last.step, None, np.inf, last.weakest)
        weakest, _ = iterated(inverse, last.weakest, INVERSE_ITERATIONS * (last.shift.low > 0))
        return factorisation(-inverse(self.gradient), inverse, 0.0, weakest)

    def remainder(self, step: np.ndarray, second_norm: float) -> tuple[Numbers, Numbers]:
        image = self.apply(step, second_norm)
        residual = self.gradient if self.is_minimum else self.residual
        return np.max(np.abs(image)), norm(residual + image)

    @property
    def faint_level(self) -> float:
        return min(self.blur(self.residual_size), self.precision.sqrt_eps)

    @property
    def valley_shift(self) -> float:
        """Beyond any curvature that the residual could give to a valley."""
        return max(LEAST_SHIFT, level(FILTER_MARGIN * self.faint_level, self.second_norm))

    def condition_at(self, values: Numbers) -> Numbers:
        """For eigenvalues of H."""
        growth = np.where(np.abs(values) > RESOLUTION, 1 / np.abs(values), np.inf)
        return self.condition(growth, self.second_norm)

    def inverse(self, shift: float) -> Solve | None:
        """That of H + `shift` I, if it is definite."""
        return self.hessian.inverse(shift + self.held)

    def generic(self) -> np.ndarray:
        return generic_vector(Probe.ESTIMATE, len(self.free)) * self.free

    def refined(
        self,
        inverse: Solve,
        gradient: np.ndarray,
        tolerance: float,
        filters: bool,
        known: Sequence[np.ndarray] = (),
    ) -> tuple[np.ndarray, bool]:
        """Newton's step for `hessian`, and whether it is exact.

        If it `filters`, it has no part along a null direction whose slope is noise. The
        subspace starts from the directions that are `known`.
        """
        space, step, left = Subspace(self.hessian), 0 * gradient, gradient
        exact = not gradient.any()
        for count in range(LARGEST_SUBSPACE):
            directions: Any = known if known and not count else [inverse(left)]
            if not sum(
                space.grow(direction, tolerance * float(norm(step))) for direction in directions
            ):
                return step, exact
            values, directions = space.spectrum()
            parts, conditions = directions @ gradient, self.condition_at(values)
            lengths = -parts / np.maximum(np.abs(values), RESOLUTION)
            is_null = filters & ~(conditions * self.null_level < 1)
            if is_null.any():
                blur = self.blur(
                    np.max(np.abs(self.hessian.apply(np.where(is_null, 0, lengths) @ directions)))
                )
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
        self, inverse: Solve, shift: float, start: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The least eigenvalue of `hessian` with its vector, from the inverse with this shift."""
        direction, growth = iterated(inverse, start, INVERSE_ITERATIONS)
        if CLEAR * shift * growth < 1:
            return direction, 1 / (growth or 1) - shift
        space, correction, value = Subspace(self.hessian), direction, np.inf
        for _ in range(LARGEST_SUBSPACE):
            if not space.grow(correction, 0.0):
                break
            values, directions = space.spectrum()
            last, value, direction = value, np.min(values), directions[np.argmin(values)]
            if self.condition_at(value) == np.inf or last - value < SLIGHT**2 * abs(value):
                break
            correction = inverse(self.hessian.apply(direction) - value * direction)
        return direction, value


def factorisation(
    step: np.ndarray,
    inverse: Solve | None,
    growth: Numbers,
    weakest: np.ndarray,
    accurate: bool = True,
) -> Factorisation:
    """`inverse` is None if the iteration can have no use for it."""
    solve = inverse or np.zeros_like
    return Factorisation(
        step,
        solve,
        lambda v: np.sqrt(v @ solve(v)),
        np.float64(growth),
        weakest,
        np.bool_(accurate),
    )


def iterated(inverse: Solve, start: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """Inverse iteration: a unit vector, and how much it grew in the last round."""
    direction, growth = start / (norm(start) or 1), 0.0
    for _ in range(rounds):
        direction = inverse(direction)
        growth = float(norm(direction))
        direction = direction / (growth or 1)
    return direction, growth
