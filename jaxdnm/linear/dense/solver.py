"""The dense linear solver: it forms the derivative as a matrix, scales it, and factorises it."""

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import zeros_unless
from jaxdnm.linalg.basic import matvec, nonzero, norm
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear import equilibration
from jaxdnm.linear.analysis import Analysis, Doubt
from jaxdnm.linear.basis import Basis
from jaxdnm.linear.dense.analysis import FromSpectrum
from jaxdnm.linear.dense.equation import DenseEquation
from jaxdnm.linear.dense.kkt import DenseKKT
from jaxdnm.linear.dense.matrices import form
from jaxdnm.linear.direct import step as direct
from jaxdnm.linear.interface import Inverse, LinearSolver, RegularityTest, Step, StepRequest, Survey
from jaxdnm.linear.kkt import KKTMatrix
from jaxdnm.linear.model import Model, natural_sizes
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import OwnScaling, Scaling
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.lagrangian import Lagrangian


class Dense(LinearSolver[Scaling]):
    def start(self, scaled_norm: ScaledNorm) -> Scaling:
        return Scaling.first(self.problem, scaled_norm)

    def survey(
        self, model: Model, scaling: Scaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        matrices = zeros_unless(wanted, lambda: form(model, wanted & (estimates | drifts)))
        basis = Basis(self.problem.coordinates, model.iterate.frame, matrices.basis)
        last_image = basis.vector(matrices.apply(basis.components(model.last_step)))
        found = Survey(last_image, wanted * jnp.int32(len(matrices.rows)), matrices)
        if scaling.peak is None:
            return found
        return found._replace(natural=natural_sizes(model, basis.spread(matrices.column_norms)))

    def solve(
        self, model: Model, survey: Survey, scaling: OwnScaling, request: StepRequest
    ) -> Step[OwnScaling]:
        matrices, free = survey.own, model.derivative.free
        basis = Basis(self.problem.coordinates, model.iterate.frame, matrices.basis)
        query = direct.query_of(model, basis, scaling, request)
        terms = matrices.sensitivity(basis, model.norm.typical)
        equation = DenseEquation(matrices, self.problem.goal == "minimum", query.residual, terms)
        if free is not None:
            equation.held = basis.gather(free.astype(terms.dtype)) < 1 / 2
        generic = generic_array(Probe.ESTIMATE, terms.shape, terms.dtype)
        found = direct.answer(equation, query, generic)
        return direct.step_of(model, basis, scaling, request, found)

    def analyse(self, model: Model, scaling: Scaling, doubt: Doubt) -> Analysis:
        return FromSpectrum(model, scaling, doubt)

    def kkt_matrix(self, at: Lagrangian, free: Array, typical: Array, is_exact: Array) -> KKTMatrix:
        return DenseKKT(at, free, is_exact)

    def invert(self, frame: Frame, wanted: Array, is_regular: RegularityTest) -> Inverse:
        iterate, derivative = self.problem.linearize(frame)
        basis = Basis(self.problem.coordinates, frame)
        matrix, pool = basis.matrix(derivative.apply, derivative.symmetric), basis.pool
        if self.problem.is_gradient:
            rows = columns = equilibration.symmetric_scales(matrix, pool)
        else:
            rows, columns = equilibration.row_and_column_scales(matrix, pool)
        inverse, condition = equilibration.scaled_inverse(matrix, rows, columns)
        distance = norm(jnp.abs(inverse) @ pool(jnp.abs(basis.components(iterate.residual))))

        def apply(b: Array, transposed: bool) -> Array:
            return basis.vector(matvec(inverse.T if transposed else inverse, basis.components(b)))

        regular = wanted & is_regular(condition, distance)
        return Inverse(apply, nonzero(jnp.max(jnp.abs(matrix))), regular)
