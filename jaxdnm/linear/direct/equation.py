"""Newton's equation in scaled unknowns, with a way to factorise it.

The derivative is diag(`rows`) A diag(`columns`), where the rows and columns of A are about one in
size. The unknowns are `columns` · s / `size`, in which the point's own length is about one too.
The step minimises gᵀs + ½ sᵀH s, where H = RᵀR + S:

| Problem | R | S |
| --- | --- | --- |
| an objective | none | A, the Hessian |
| a fit | the Jacobian of the residuals | Σ rᵢ ∇²rᵢ, or none |
| a field | A, the Jacobian | none |
"""

import abc
import enum
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.direct.backend import Backend, Numbers

# Beside a valley of solutions, the residual gives the valley a curvature: its own size over the
# valley's radius. That radius may be this many times less than the point's length.
SHARPEST_VALLEY = 64
# The filter's τ is this far above any eigenvalue that it is to remove.
FILTER_MARGIN = 8
# The filter polynomial over 1 − t, from its highest power down.
FILTER = -10, 26, -19, 1, 1, 1


class Residual(NamedTuple):
    """What is known of the point besides its derivative, in the solver's basis."""

    vector: Numbers
    value: Numbers  # The objective's.
    typical: Numbers  # The typical size of each unknown; zero for one that a bound holds.
    offset: Numbers = None  # To add to `vector`.


class ShiftPhase(enum.IntEnum):
    PLAIN = 0
    FILTERED = 1
    UNFILTERED = 2  # As the first, now that the weak directions have proved real.
    DAMPED = 3
    DONE = 4


class Shift(NamedTuple):
    tau: Numbers
    filters: Numbers
    low: Numbers  # The largest τ that has failed, or zero.
    high: Numbers  # The least that has not; None if H cannot be indefinite.


class Attempt(NamedTuple):
    """The state of the shifted iteration: what to try next, and what the last try gave."""

    phase: Numbers
    tries: Numbers
    shift: Shift
    nu: Numbers
    second_norm: Numbers  # Roughly that of S. Zero leaves S out.
    step: Numbers
    weakest: Numbers  # The direction of the least eigenvalue, by inverse iteration.
    condition: Numbers  # Infinite unless the matrix was definite.
    exact: Numbers  # The step is Newton's, and within the region.


class Factorisation(NamedTuple):
    """That of B = H + a diagonal."""

    step: Numbers  # −B⁻¹g.
    inverse: Callable[[Numbers], Numbers]
    inverse_norm: Callable[[Numbers], Numbers]  # √(vᵀB⁻¹v).
    growth: Numbers  # Roughly ‖B⁻¹‖. It is NaN or infinite unless B is definite.
    weakest: Numbers  # The last attempt's, after more inverse iteration.
    is_accurate: Numbers = np.True_  # If not, the factor could not resolve part of `step`.


class ScaledEquation(abc.ABC):
    backend: ClassVar[Backend]
    least_shift: float  # The least τ that the factorisation can work with.
    understatement: int  # ‖B⁻¹‖ may be this many times the `growth`.
    # The least eigenvalue is bracketed within this factor, and a damped step may be the second
    # factor too long. They are wider where a factorisation is dear.
    bracket: ClassVar[float]
    overshoot: ClassVar[float]

    precision: Precision
    has_root: bool  # There is an R,
    is_minimum: bool  # and there may be an S.
    rows: Numbers
    columns: Numbers
    column_norms: Numbers  # How much the merit changes with each unknown, in the user's units.
    second_norm: Numbers
    is_optional: Numbers = None  # For a fit: whether to leave out an S that makes H indefinite.
    held: Numbers = None  # The rows and columns of H that bounds have made zero.
    misfit: Numbers  # The share of the residual that no step removes. It squares the condition.

    def __init__(self, given: Residual, terms: Numbers) -> None:
        """`terms` is how much each row of A changes when the point moves by its own length."""
        xp, precision = self.backend.xp, self.precision
        residual = given.vector * (1 / self.rows)
        noise = precision.noise * terms + precision.rounding * xp.abs(residual)
        size, largest, noise = self.backend.maxima(
            [self.columns * given.typical, xp.abs(residual), noise]
        )
        self.is_finite, self.size = size + noise < xp.inf, xp.where(size == 0, 1, size)
        self.residual, self.terms = residual / self.size, terms / self.size
        self.offset = None if given.offset is None else given.offset / self.rows * (1 / self.size)
        self.residual_size = largest / self.size
        self.noise = noise / self.size * len(residual) ** 0.5  # The length of its rounding.

    @abc.abstractmethod
    def apply(self, s: Numbers, second_norm: Numbers) -> Numbers:
        """A s."""

    @abc.abstractmethod
    def factorise(self, shifts: Numbers, last: Attempt, estimates: Numbers) -> Factorisation:
        """H + diag(`shifts`). If it `estimates`, the growth and the weakest direction matter most.

        A field's damped step must lower its residual in the user's units, so its rows get those.
        """

    @abc.abstractmethod
    def remainder(self, step: Numbers, second_norm: Numbers) -> Sequence[Numbers]:
        """How much of the residual `step` removes, and how much of the equation is left unmet."""

    @property
    def is_fit(self) -> bool:
        return self.has_root and self.is_minimum

    @property
    def null_level(self) -> Numbers:
        """The reciprocal of the least condition number that a null direction could give."""
        most = self.precision.noise if self.is_fit else self.precision.sqrt_eps
        return self.backend.xp.minimum(self.blur(self.residual_size), most)

    def blur(self, residual_size: Numbers) -> Numbers:
        """The eigenvalue that rounding, or such a residual, could give to a valley."""
        return self.precision.rounding + SHARPEST_VALLEY * residual_size

    def condition(self, growth: Numbers, second_norm: Numbers) -> Numbers:
        """A fit's is κ + κ²‖r‖ (Higham, 2002, chapter 20). It is infinite beyond rounding."""
        xp, is_resolved = self.backend.xp, growth * level(self.precision.rounding, second_norm) < 1
        return xp.where(is_resolved, xp.sqrt(growth) * self.has_root + growth * self.misfit, xp.inf)

    def filter_shift(self, second_norm: Numbers) -> Numbers:
        """The τ that separates the null space from the rest."""
        xp = self.backend.xp
        cutoff = xp.maximum(self.precision.negligible, FILTER_MARGIN * self.null_level)
        return xp.maximum(level(cutoff, second_norm), self.least_shift)

    def filtered(
        self, factor: Factorisation, tau: Numbers, last: Attempt
    ) -> tuple[Numbers, Numbers]:
        """The step without its part in the null space, and whether the residual there is noise.

        With t = τ / (λ + τ), the filter on each eigenvalue is (1 − t)⁴(1 + 4t + 10t²). It is flat
        at both ends, so it neither shortens the stiff part of the step nor divides noise by τ.
        """

        def horner(total: Numbers, coefficient: Numbers) -> Numbers:
            return tau * factor.inverse(total) + coefficient * factor.step

        xp, plain = self.backend.xp, factor.step
        step = self.backend.fold(horner, xp.asarray(FILTER, plain.dtype), xp.zeros_like(plain))
        removed, left = self.remainder(step, last.second_norm)
        is_weak = ~(last.condition * self.blur(removed) < 1)
        return step, (left <= self.noise) & (is_weak | (last.phase != ShiftPhase.FILTERED))


def level(share: Numbers, second_norm: Numbers) -> Numbers:
    """The eigenvalue of H that relative errors of this size in R and S would make."""
    return share**2 + share * second_norm
