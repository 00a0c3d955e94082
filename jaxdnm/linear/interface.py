"""What the rest of the package asks of a linear solver, be it dense, Krylov or sparse.

| Who asks | Method | For |
| --- | --- | --- |
| Newton's method | `survey`, then `solve` | a trust-region step, or a condition estimate |
| the diagnosis | `analyse` | the directions in which the derivative is weakest |
| the interior-point method | `kkt_matrix` | Newton's step for the KKT conditions |
| the derivative of a solution | `invert` | (∇X)⁻¹ and its transpose |
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

from jax import Array

from jaxdnm.linear.analysis import Analysis, Doubt
from jaxdnm.linear.kkt import KKTMatrix
from jaxdnm.linear.model import Model
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import OwnScaling
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Problem
from jaxdnm.problem.lagrangian import Lagrangian


class Survey(NamedTuple):
    """What a solver learns of the derivative at a trial, before that is accepted."""

    last_image: Array  # The derivative applied to `Model.last_step`.
    products: Array
    own: Any  # For the solver's own `solve`: a matrix, or samples.
    natural: Array | None = None  # For `ScaledNorm.refined`.


class StepRequest(NamedTuple):
    active: Array  # If not, no work is done.
    estimates: Array  # In place of a step: the condition number, and the weakest direction.
    radius: Array  # Δ.
    slack: float  # Newton's own step may be this many times as long.
    reach: Array | None  # Bounds each coordinate of any other step. None asks for no other.
    tol: Array  # Zero if none is given.
    ignored: Array | None = None  # A unit vector, or zero, that an estimate is to leave out.
    offset: Array | None = None  # To add to the gradient.


class Step(NamedTuple, Generic[OwnScaling]):
    """A step within the trust region; or for an estimate, the derivative's weakest direction."""

    step: Array
    image: Array  # The derivative applied to `step`.
    # A step: it solves Newton's equation as closely as was asked, and no curvature is negative.
    # An estimate: the derivative is regular enough for probes to confirm it.
    exact: Array
    needless: Array  # The residual is all rounding, so the step means nothing.
    finite: Array  # The derivative is.
    products: Array
    scaling: OwnScaling
    condition: Array
    # For an estimate, the left singular vector. Its product with the residual tells how far
    # along `step` a point is.
    left: Array
    retry: Array | None = None  # The solve gave up, and will do better with a fallback.
    refusal: Array | None = None  # A `Cause` for which the solver cannot go on, or zero.


class Inverse(NamedTuple):
    """The inverse of ∇X on the tangent space, with nothing in it differentiated."""

    apply: Callable[[Array, bool], Array]  # The flag asks for the transpose.
    scale: Array  # Roughly the norm of ∇X.
    regular: Array  # If not, `apply` means nothing.


# It takes a condition number, and a bound on the distance to the exact solution: ‖(∇X)⁻¹‖ ‖X‖.
RegularityTest = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class LinearSolver(abc.ABC, Generic[OwnScaling]):
    """It keeps nothing between calls. What it learns goes from solve to solve as a `Scaling`."""

    problem: Problem
    has_matrix: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, scaled_norm: ScaledNorm) -> OwnScaling:
        """The scaling before the first solve."""

    @abc.abstractmethod
    def survey(
        self, model: Model, scaling: OwnScaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        """Unless it is `wanted`, any numbers.

        `drifts` asks for the `last_image`, and `estimates` says that an estimate may follow.
        """

    @abc.abstractmethod
    def solve(
        self, model: Model, survey: Survey, scaling: OwnScaling, request: StepRequest
    ) -> Step[OwnScaling]: ...

    def last_fallback(self, scaling: OwnScaling) -> tuple[Array, OwnScaling] | None:
        """For a search that has stalled: whether a better method is left, and its scaling."""
        return None

    @abc.abstractmethod
    def analyse(self, model: Model, scaling: OwnScaling, doubt: Doubt) -> Analysis: ...

    @abc.abstractmethod
    def kkt_matrix(self, at: Lagrangian, free: Array, typical: Array, is_exact: Array) -> KKTMatrix:
        """In the `free` coordinates. Unless it `is_exact`, a fit may leave out Σ rᵢ ∇²rᵢ."""

    @abc.abstractmethod
    def invert(self, frame: Frame, wanted: Array, is_regular: RegularityTest) -> Inverse: ...
