"""The Krylov linear solver: products with the derivative alone, for as long as they suffice.

Where plain iteration fails it is aided, by equilibration or a preconditioner. Where that fails too
and the matrix fits in memory, it is factorised. So no size of problem has a cliff.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import one_at_a_time, select, when
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import nonzero, norm
from jaxdnm.linalg.probes import Probe
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.analysis import Analysis, Doubt
from jaxdnm.linear.dense.solver import Dense
from jaxdnm.linear.interface import Inverse, LinearSolver, RegularityTest, Step, StepRequest, Survey
from jaxdnm.linear.kkt import KKTMatrix
from jaxdnm.linear.krylov import inexact, minimal_residual, truncated_cg
from jaxdnm.linear.krylov.analysis import FromEstimate
from jaxdnm.linear.krylov.inexact import Samples
from jaxdnm.linear.krylov.kkt import KrylovKKT
from jaxdnm.linear.krylov.scaling import Effort, Estimate, KrylovScaling
from jaxdnm.linear.krylov.system import KrylovSystem
from jaxdnm.linear.model import Model, natural_sizes
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.scaling import Scaling
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.lagrangian import Lagrangian


@dataclass(frozen=True)
class Krylov(LinearSolver[KrylovScaling]):
    may_factorise: bool
    # If not, only plain iteration is compiled, and a `retry` is for another program to make.
    has_fallbacks: bool
    has_matrix = False

    def start(self, scaled_norm: ScaledNorm) -> KrylovScaling:
        like, no = scaled_norm.magnitudes, jnp.asarray(False)
        zero, is_minimum = jnp.zeros((), like.dtype), self.problem.goal == "minimum"
        first = Scaling.first(self.problem, scaled_norm)
        scaling = KrylovScaling(
            columns=first.columns + 1,
            peak=first.peak,
            column_sizes=None if self.problem.one_mode_only else first.column_sizes,
            operator_norm=zero,
            effort=jnp.int32(Effort.PLAIN),
        )
        if self.problem.convex:
            return scaling
        return scaling.replace(
            is_stale=no if is_minimum else None,
            noise=zero if is_minimum and not scaled_norm.flat.all() else None,
            estimate=Estimate(jnp.zeros_like(like), zero, no),
        )

    def survey(
        self, model: Model, scaling: KrylovScaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        norm, products = model.norm, jnp.int32(0)
        samples = Samples(None, None, jnp.zeros_like(scaling.operator_norm))
        if not self.problem.coordinates.uniform:
            samples, products = inexact.sample(model, norm.typical, wanted)
        is_stale = scaling.is_stale if samples.columns is None else None
        drifts |= estimates & (samples.columns is not None) if is_stale is None else is_stale
        image, bound, more = inexact.check(model, wanted & drifts, measures=is_stale is not None)
        samples = samples._replace(operator_norm=jnp.maximum(samples.operator_norm, bound))
        found = Survey(image, products + more, samples)
        if (columns := samples.columns) is None or scaling.peak is None:
            return found
        if (sums := inexact.column_sums(model)) is not None:
            samples = samples._replace(column_sums=sums)
            return found._replace(own=samples, natural=natural_sizes(model, sums))
        is_fading = columns**2 < model.precision.short * model.free_part(scaling.peak) ** 2
        doubling = model.iterate.value / jnp.abs(model.iterate.residual)
        return found._replace(natural=jnp.where(jnp.any(is_fading), doubling, jnp.inf))

    def solve(
        self, model: Model, survey: Survey, scaling: KrylovScaling, request: StepRequest
    ) -> Step[KrylovScaling]:
        is_minimum, has_aid = self.problem.goal == "minimum", self._has_aid(model, request)
        factorises = request.active & (scaling.effort == Effort.FACTORISED)
        own = request._replace(active=request.active & ~factorises)
        aided = has_aid and self.has_fallbacks and own.active & (scaling.effort == Effort.AIDED)
        method = truncated_cg if is_minimum else minimal_residual
        found, has_failed, wants_units, is_inaccurate = method.solve(
            model, survey, scaling, own, aided
        )

        # An estimate fails wherever the derivative is singular, and no factor would mend that.
        has_given_up = has_failed & ~request.estimates & ~found.needless
        must_factorise = self.may_factorise & (has_given_up | (wants_units & (not has_aid)))
        wants_aid = (
            has_aid & (scaling.effort == Effort.PLAIN) & ((has_failed & is_minimum) | wants_units)
        )
        effort = jnp.where(must_factorise, Effort.FACTORISED, scaling.effort)
        effort = jnp.where(wants_aid, Effort.AIDED, effort)
        escalates = own.active & (found.finite | request.estimates) & (effort != scaling.effort)
        raised = select(escalates, self._at(effort, found.scaling), found.scaling)
        found = found._replace(retry=escalates, scaling=raised)

        if not is_minimum and request.reach is not None:
            descends = minimal_residual.must_descend(found, own) & ~escalates
            if self.has_fallbacks:
                newton = found
                found = when(
                    descends, lambda: minimal_residual.descend(model, newton, own, descends), newton
                )
            else:
                found = found._replace(retry=escalates | descends)
        if self.may_factorise and self.has_fallbacks:
            found = one_at_a_time(
                factorises, lambda: self._factorise(model, scaling, request), found
            )
        if scaling.column_sizes is not None:
            sizes = survey.own.column_sums
            found = found._replace(scaling=found.scaling.replace(column_sizes=sizes))
        if scaling.estimate is None:
            return found
        condition = jnp.where(found.exact, found.condition, jnp.inf)
        estimate = Estimate(model.trial.move.step, condition, is_inaccurate & ~factorises)
        return found._replace(scaling=found.scaling.replace(estimate=estimate))

    def last_fallback(self, scaling: KrylovScaling) -> tuple[Array, KrylovScaling]:
        """For a search that has stalled: whether a greater effort is left, and its scaling."""
        most = Effort.PLAIN if scaling.peak is None else Effort.AIDED
        most = Effort.FACTORISED if self.may_factorise else most
        return scaling.effort < most, self._at(most, scaling)

    def analyse(self, model: Model, scaling: KrylovScaling, doubt: Doubt) -> Analysis:
        return FromEstimate(model, scaling, doubt)

    def kkt_matrix(self, at: Lagrangian, free: Array, typical: Array, is_exact: Array) -> KKTMatrix:
        return KrylovKKT(at, free, typical, is_exact)

    def invert(self, frame: Frame, wanted: Array, is_regular: RegularityTest) -> Inverse:
        iterate, derivative = self.problem.linearize(frame)
        system = KrylovSystem(self.problem, frame, derivative, jnp.zeros((), real_dtype(frame)))
        # A consistent right-hand side would hide a null space; a generic one cannot.
        limits = krylov.Stopping(system.probe_tolerance, system.max_products, wanted)
        generic = self.problem.coordinates.generic_tangent(Probe.REGULARITY, frame)
        probe = system.solve_surely(generic, limits)
        growth, precision = norm(probe.solution) / norm(generic), Precision(generic)
        condition, distance = growth * probe.operator_norm, growth * iterate.residual_norm
        regular = wanted & probe.solved & is_regular(condition, distance)
        accuracy = jnp.maximum(precision.noise, precision.eps * condition * system.dim**0.5)

        def apply(b: Array, transposed: bool) -> Array:
            limits = krylov.Stopping(accuracy, system.max_products, regular)
            result = system.solve_surely(b, limits, transposed)
            return jnp.where(result.solved, result.solution, jnp.nan)

        return Inverse(apply, nonzero(probe.operator_norm), regular)

    def _at(self, effort: Array | Effort, scaling: KrylovScaling) -> KrylovScaling:
        columns = jnp.where(effort == Effort.FACTORISED, 0, scaling.columns)
        return scaling.replace(effort=jnp.asarray(effort, jnp.int32), columns=columns)

    def _has_aid(self, model: Model, request: StepRequest) -> bool:
        if self.problem.goal == "minimum":
            return bool(model.norm.flat.any()) or truncated_cg.has_preconditioner(self.problem)
        # A factorisation does all that equilibration would.
        is_unaided = self.problem.is_preconditioned or self.may_factorise or request.reach is None
        return bool(model.norm.flat.all()) and not is_unaided

    def _factorise(
        self, model: Model, scaling: KrylovScaling, request: StepRequest
    ) -> Step[KrylovScaling]:
        dense, yes, no = Dense(self.problem), jnp.asarray(True), jnp.asarray(False)
        survey = dense.survey(model, scaling, yes, no, request.estimates)
        found = dense.solve(model, survey, scaling, request)
        scaling = found.scaling.replace(operator_norm=jnp.ones_like(found.condition))
        return found._replace(products=survey.products, scaling=scaling, retry=no)
