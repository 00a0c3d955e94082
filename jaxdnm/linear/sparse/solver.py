"""The sparse linear solver: what it asks of the host, and what it makes of the answer."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time, when
from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.tolerances import SLIGHT
from jaxdnm.linear.analysis import Analysis, Doubt
from jaxdnm.linear.direct import step as direct
from jaxdnm.linear.gauss_newton import has_stalled, is_near_solution, last_gain
from jaxdnm.linear.interface import Inverse, LinearSolver, RegularityTest, Step, StepRequest, Survey
from jaxdnm.linear.kkt import KKTMatrix
from jaxdnm.linear.model import Model, natural_sizes
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import Scaling
from jaxdnm.linear.sparse.analysis import FromFactor
from jaxdnm.linear.sparse.kkt import SparseKKT
from jaxdnm.linear.sparse.messages import Inversion
from jaxdnm.linear.sparse.served import Served
from jaxdnm.linear.trial import Kind
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.lagrangian import Lagrangian
from jaxdnm.status import Cause


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseScaling(Scaling):
    """The additions spare the next solve some factorisations."""

    shift: Array  # What made the last Hessian definite, or zero.
    is_slow: Array  # Gauss–Newton has been, near the end of a fit.


class Sparse(LinearSolver[SparseScaling]):
    def start(self, scaled_norm: ScaledNorm) -> SparseScaling:
        first = Scaling.first(self.problem, scaled_norm)
        zeros = jnp.zeros_like(scaled_norm.magnitudes)
        return SparseScaling(zeros, first.peak, first.column_sizes, zeros[0], jnp.asarray(False))

    def survey(
        self, model: Model, scaling: SparseScaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        """The matrix is read only in `solve`, so the natural sizes use the last point's columns."""
        drifts &= wanted
        image = when(
            drifts, lambda: model.derivative.apply(model.last_step), model.trial.move.image
        )
        natural = None if scaling.peak is None else natural_sizes(model, scaling.columns)
        return Survey(image, drifts.astype(jnp.int32), own=None, natural=natural)

    def solve(
        self, model: Model, survey: Survey, scaling: SparseScaling, request: StepRequest
    ) -> Step[SparseScaling]:
        zeros, no, count = jnp.zeros_like(scaling.columns), jnp.asarray(False), jnp.int32(0)
        idle = Step(
            step=zeros,
            image=zeros,
            exact=no,
            needless=no,
            finite=~no,
            products=count,
            scaling=scaling,
            condition=zeros[0],
            left=zeros,
            refusal=count,
        )
        return one_at_a_time(request.active, lambda: self._ask(model, scaling, request), idle)

    def analyse(self, model: Model, scaling: SparseScaling, doubt: Doubt) -> Analysis:
        return FromFactor(model, scaling, doubt)

    def kkt_matrix(self, at: Lagrangian, free: Array, typical: Array, is_exact: Array) -> KKTMatrix:
        return SparseKKT(at, free, typical, is_exact)

    def invert(self, frame: Frame, wanted: Array, is_regular: RegularityTest) -> Inverse:
        """The host keeps its last factor, so each solve after the first only reads the matrix."""
        from jaxdnm.linear.sparse.host import findings

        problem, (iterate, derivative) = self.problem, self.problem.linearize(frame)
        typical = ScaledNorm.at(problem.coordinates, frame).typical
        one = jnp.ones_like(iterate.value)

        def invert(b: Array, transposed: bool, active: Array) -> Inversion:
            def ask() -> Inversion:
                served = Served.of(problem, frame, derivative, typical)
                basis, side = served.basis, served.basis.components(b)
                given = direct.residual_of(basis, iterate, typical), side, transposed
                _, refusal, found = served.run(findings.invert, given, Inversion(side, *[one] * 3))
                condition = jnp.where(refusal > 0, jnp.inf, found.condition)
                return found._replace(solution=basis.vector(found.solution), condition=condition)

            return one_at_a_time(active, ask, Inversion(b, one, one, one))

        _, condition, distance, scale = invert(iterate.residual, False, wanted)
        regular = wanted & is_regular(condition, distance)
        return Inverse(
            lambda b, transposed: invert(b, transposed, regular).solution, nonzero(scale), regular
        )

    def _ask(
        self, model: Model, scaling: SparseScaling, request: StepRequest
    ) -> Step[SparseScaling]:
        from jaxdnm.linear.sparse.host import steps

        served = Served.of(self.problem, model.iterate.frame, model.derivative, model.norm.typical)
        query = direct.query_of(model, served.basis, scaling, request)
        needs_second, insists, is_slow = _second_order(model, scaling.is_slow)
        needs_second, insists = needs_second | request.estimates, insists | request.estimates
        asked = query._replace(last_shift=scaling.shift), needs_second, insists
        like = direct.Answer._make([query.coarse] * 4 + [insists] * 4 + [request.radius] * 2)
        products, refusal, found = served.run(steps.step, asked, like)

        scaling = scaling.replace(shift=found.shift, is_slow=is_slow)
        step = direct.step_of(model, served.basis, scaling, request, found)
        is_rough = refusal == Cause.NONFINITE_DERIVATIVE
        finite = jnp.where(refusal > 0, ~is_rough, step.finite)
        return step._replace(finite=finite, products=products, refusal=refusal * ~is_rough)


def _second_order(model: Model, was_slow: Array) -> tuple[Array, Array, Array]:
    """For a fit: whether Σ rᵢ ∇²rᵢ is wanted, whether at any price, and the next `is_slow`.

    It takes several times the products of J. So Gauss–Newton goes on for as long as it is fast,
    but for the step that is likely to be the last.
    """
    trial, precision = model.trial, model.precision
    has_moved = ~trial.move.stays
    is_near = has_moved & (trial.move.kind != Kind.ESCAPE)
    is_near &= is_near_solution(last_gain(model), model.iterate.value)
    is_slow = was_slow | (is_near & (trial.ratio > SLIGHT))
    is_last = has_moved & (model.norm.relative(trial.step) * trial.ratio <= precision.sqrt_eps)
    insists = is_slow & has_stalled(model)
    return (is_slow & (is_near | ~has_moved)) | is_last | insists, insists, is_slow
