"""The sparse solver's part in the loop: what it asks of the host, and makes of the answer."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time, when
from jaxdnm.linear.dense import Dense, remembered
from jaxdnm.linear.gauss_newton import has_stalled, is_near_solution, last_gain
from jaxdnm.linear.model import Model, Request, Scaling, Step, Survey, faded
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.linear.sparse.messages import StepAnswer, StepRequest
from jaxdnm.linear.sparse.served import Served
from jaxdnm.linear.tolerances import SLIGHT
from jaxdnm.linear.trial import Kind
from jaxdnm.problem.field import Problem
from jaxdnm.status import Cause


class Hints(NamedTuple):
    """What spares the next solve some factorisations."""

    shift: Array  # That of the last step.
    is_slow: Array  # Gauss–Newton has been, near the end of a fit.


@dataclass(frozen=True)
class Sparse:
    problem: Problem

    def start(self, scaled_norm: ScaledNorm) -> Scaling:
        zeros = jnp.zeros_like(scaled_norm.magnitudes)
        peak = Dense(self.problem).start(scaled_norm).peak
        return Scaling(zeros, peak, hints=Hints(zeros[0], jnp.asarray(False)))

    def survey(
        self, model: Model, scaling: Scaling, wanted: Array, drifts: Array, estimates: Array
    ) -> Survey:
        drifts &= wanted
        image = when(
            drifts, lambda: model.derivative.apply(model.last_step), model.trial.move.image
        )
        return Survey(image, drifts.astype(jnp.int32), None)

    def solve(self, model: Model, survey: Survey, scaling: Scaling, request: Request) -> Step:
        zeros, no, count = jnp.zeros_like(scaling.columns), jnp.asarray(False), jnp.int32(0)
        idle = Step(zeros, zeros, no, no, ~no, count, scaling, zeros[0], zeros, refusal=count)
        return one_at_a_time(request.active, lambda: self._ask(model, scaling, request), idle)

    def _ask(self, model: Model, scaling: Scaling, request: Request) -> Step:
        from jaxdnm.linear.sparse import steps

        norm, frame, estimates = model.norm, model.iterate.frame, request.estimates
        served = Served.of(self.problem, frame, model.derivative, norm.typical)
        basis, (needs_second, insists, is_slow) = served.basis, _second_order(model, scaling.hints)
        kept = remembered(model, scaling)
        assert request.reach is not None
        by_reach = 2 / request.reach
        asked = StepRequest(
            served.point(model.iterate),
            estimates,
            needs_second | estimates,
            insists,
            0.0 if request.offset is None else basis.components(request.offset),
            basis.gather(norm.magnitudes),
            basis.gather(norm.coarse),
            basis.gather(kept),
            request.radius,
            request.slack,
            basis.gather(by_reach),
            # In flat space a linear problem takes one step, however long.
            basis.gather(jnp.where(norm.flat, 0, by_reach)),
            scaling.hints.shift,
        )
        vector, number = asked.coarse, request.radius
        like = StepAnswer._make([vector] * 4 + [estimates] * 3 + [number] * 2)
        products, refusal, found = served.run(steps.step, asked, like)

        column_norms = model.free_part(basis.spread(found.column_norms))
        peak = None if scaling.peak is None else jnp.maximum(column_norms, scaling.peak)
        # As in `dense.py`.
        is_placed = found.is_placed & (peak is None or ~jnp.any(faded(model, column_norms, peak)))
        is_placed |= ~estimates | (request.enough > 0) | (not norm.flat.any())
        is_rough = refusal == Cause.NONFINITE_DERIVATIVE
        return Step(
            step=model.free_part(basis.vector(found.step)),
            image=basis.vector(found.image),
            exact=found.exact & is_placed,
            needless=found.needless,
            finite=~is_rough,
            products=products,
            scaling=Scaling(
                jnp.maximum(column_norms, kept), peak, hints=Hints(found.shift, is_slow)
            ),
            condition=found.condition,
            left=basis.vector(found.left),
            refusal=jnp.where(is_rough, 0, refusal),
        )


def _second_order(model: Model, hints: Hints) -> tuple[Array, Array, Array]:
    """For a fit: whether Σ rᵢ ∇²rᵢ is wanted, whether at any price, and the next `is_slow`.

    It takes several times the products of J. So Gauss–Newton goes on for as long as it is fast,
    but for the step that is likely to be the last.
    """
    trial, precision = model.trial, model.precision
    has_moved = ~trial.move.stays
    is_near = has_moved & (trial.move.kind != Kind.ESCAPE)
    is_near &= is_near_solution(last_gain(model), model.iterate.value)
    is_slow = hints.is_slow | (is_near & (trial.ratio > SLIGHT))
    is_last = has_moved & (model.norm.relative(trial.step) * trial.ratio <= precision.root)
    insists = is_slow & has_stalled(model)
    return (is_slow & (is_near | ~has_moved)) | is_last | insists, insists, is_slow
