"""The Krylov linear solver: products with the derivative alone, for as long as they suffice.

Where plain iteration fails it is aided, by equilibration or a preconditioner. Where that fails too
and the matrix fits in memory, it is factorised. So no size of problem has a cliff.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time, select, when
from jaxdnm.linear import inexact, minimal_residual, truncated_cg
from jaxdnm.linear.dense import Dense
from jaxdnm.linear.inexact import Effort, Samples
from jaxdnm.linear.model import (
    Model,
    Request,
    Scaling,
    Step,
    Survey,
    natural_sizes,
    sampled_column_norms,
)
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.problem.field import Problem


class Estimate(NamedTuple):
    """The diagnosis has no matrix to decompose, and works from this."""

    last_step: Array
    condition: Array  # Infinite unless the derivative was found regular.
    is_unplaced: Array


@dataclass(frozen=True)
class Krylov:
    problem: Problem
    may_factorise: bool
    # If not, only plain iteration is compiled, and a `retry` is for another program to make.
    has_fallbacks: bool

    def start(self, scaled_norm: ScaledNorm) -> Scaling:
        like, no = scaled_norm.magnitudes, jnp.asarray(False)
        zero, is_minimum = jnp.zeros((), like.dtype), self.problem.goal == "minimum"
        dense = Dense(self.problem).start(scaled_norm)
        scaling = Scaling(dense.columns + 1, dense.peak, zero, effort=jnp.int32(Effort.PLAIN))
        if self.problem.convex:
            return scaling
        return scaling._replace(
            is_stale=no if is_minimum else None,
            noise=zero if is_minimum and not scaled_norm.flat.all() else None,
            estimate=Estimate(jnp.zeros_like(like), zero, no),
        )

    def survey(
        self, model: Model, scaling: Scaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        norm, products = model.norm, jnp.int32(0)
        samples = Samples(None, None, jnp.zeros_like(scaling.operator_norm))
        if not self.problem.coordinates.uniform:
            samples, products = inexact.sample(model, norm.typical, wanted)
        measures = scaling.is_stale is not None and samples.columns is None
        drifts |= scaling.is_stale if measures else estimates & (samples.columns is not None)
        image, bound, more = inexact.check(model, wanted & drifts, measures)
        samples = samples._replace(operator_norm=jnp.maximum(samples.operator_norm, bound))
        found = Survey(image, products + more, samples)
        if samples.columns is None:
            return found
        if (column_norms := sampled_column_norms(model)) is not None:
            return found._replace(
                column_norms=column_norms, natural=natural_sizes(model, column_norms)
            )
        is_fading = (
            found.own.columns**2 < model.precision.short * model.free_part(scaling.peak) ** 2
        )
        doubling = model.iterate.value / jnp.abs(model.iterate.residual)
        return found._replace(natural=jnp.where(jnp.any(is_fading), doubling, jnp.inf))

    def solve(self, model: Model, survey: Survey, scaling: Scaling, request: Request) -> Step:
        is_minimum, has_aid = self.problem.goal == "minimum", self._has_aid(model, request)
        factorises = request.active & (scaling.effort == Effort.FACTORISED)
        own = request._replace(active=request.active & ~factorises)
        aided = has_aid and self.has_fallbacks and own.active & (scaling.effort == Effort.AIDED)
        method = truncated_cg if is_minimum else minimal_residual
        found, has_failed, wants_units, is_unplaced = method.solve(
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
        if scaling.estimate is None:
            return found
        condition = jnp.where(found.exact, found.condition, jnp.inf)
        estimate = Estimate(model.trial.move.step, condition, is_unplaced & ~factorises)
        return found._replace(scaling=found.scaling._replace(estimate=estimate))

    def last_fallback(self, scaling: Scaling) -> tuple[Array, Scaling]:
        """For a search that has stalled: whether a greater effort is left, and its scaling."""
        most = Effort.PLAIN if scaling.peak is None else Effort.AIDED
        most = Effort.FACTORISED if self.may_factorise else most
        return scaling.effort < most, self._at(most, scaling)

    def _at(self, effort: Any, scaling: Scaling) -> Scaling:
        columns = jnp.where(effort == Effort.FACTORISED, 0, scaling.columns)
        return scaling._replace(effort=jnp.asarray(effort, jnp.int32), columns=columns)

    def _has_aid(self, model: Model, request: Request) -> bool:
        if self.problem.goal == "minimum":
            return bool(model.norm.flat.any()) or truncated_cg.has_preconditioner(self.problem)
        # A factorisation does all that equilibration would.
        is_unaided = self.problem.is_preconditioned or self.may_factorise or request.reach is None
        return bool(model.norm.flat.all()) and not is_unaided

    def _factorise(self, model: Model, scaling: Scaling, request: Request) -> Step:
        dense, yes, no = Dense(self.problem), jnp.asarray(True), jnp.asarray(False)
        survey = dense.survey(model, scaling, yes, no, request.estimates)
        found = dense.solve(model, survey, scaling, request)
        scaling = found.scaling._replace(operator_norm=jnp.ones_like(found.condition))
        return found._replace(products=survey.products, scaling=scaling)
