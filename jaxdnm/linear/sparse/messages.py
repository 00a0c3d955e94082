"""What the program and the host tell each other. Vectors are in the basis of the blocks."""

from typing import Any, NamedTuple


class Point(NamedTuple):
    residual: Any
    value: Any


class StepRequest(NamedTuple):
    point: Point
    estimates: Any
    needs_second: Any  # For a fit, whether Σ rᵢ ∇²rᵢ is wanted,
    insists: Any  # and whether it is even if it makes the Hessian indefinite.
    offset: Any
    magnitudes: Any
    coarse: Any
    # The trust region, as `dense.py` has it.
    least_columns: Any
    radius: Any
    slack: Any
    by_reach: Any
    newton_by_reach: Any
    last_shift: Any


class StepAnswer(NamedTuple):
    step: Any
    image: Any
    left: Any
    column_norms: Any
    exact: Any
    needless: Any
    is_placed: Any  # For an estimate: Newton's step is small, or is well conditioned.
    condition: Any
    shift: Any  # What made the Hessian definite, or zero.


class Findings(NamedTuple):
    """For the diagnosis."""

    directions: Any  # The weakest in two metrics, and the null part of the position.
    null: Any
    settled: Any
    column_norms: Any
    sensitivity: Any
    polish: Any
    ran_along_null: Any
    decrement: Any


class Inversion(NamedTuple):
    solution: Any
    condition: Any
    distance: Any  # Roughly how far the exact solution is.
    scale: Any


class KKTRequest(NamedTuple):
    """(H + diag(`diagonal`)) x + Aᵀu = −`gradient` and A x − u / `weights` = −`residuals`.

    The unknowns x are those of the problem over `scales`.
    """

    scales: Any
    diagonal: Any
    gradient: Any
    residuals: Any
    weights: Any
    row_norms: Any


class KKTAnswer(NamedTuple):
    x: Any
    u: Any
    is_definite: Any
