"""What the program and the host tell each other. Vectors are in the basis of the blocks."""

from typing import NamedTuple

from jaxdnm.linear.direct.backend import Numbers


class Findings(NamedTuple):
    """For the diagnosis."""

    directions: Numbers  # The weakest in two metrics, and the null part of the position.
    null: Numbers
    settled: Numbers
    column_norms: Numbers
    sensitivity: Numbers
    polish: Numbers
    ran_along_null: Numbers
    decrement: Numbers


class Inversion(NamedTuple):
    solution: Numbers
    condition: Numbers
    distance: Numbers  # Roughly how far the exact solution is.
    scale: Numbers


class KKTRequest(NamedTuple):
    """(H + diag(`diagonal`)) x + Aᵀu = −`gradient` and A x − u / `weights` = −`residuals`.

    The unknowns x are those of the problem over `scales`.
    """

    scales: Numbers
    diagonal: Numbers
    gradient: Numbers
    residuals: Numbers
    weights: Numbers
    row_norms: Numbers


class KKTAnswer(NamedTuple):
    x: Numbers
    u: Numbers
    is_definite: Numbers
