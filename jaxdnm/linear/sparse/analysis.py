"""The suspect directions of a sparse derivative, by inverse iteration on the host."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time
from jaxdnm.linear.analysis import Analysis, Doubt, Suspects
from jaxdnm.linear.direct.step import residual_of
from jaxdnm.linear.model import Model
from jaxdnm.linear.scaling import Scaling
from jaxdnm.linear.sparse.messages import Findings
from jaxdnm.linear.sparse.served import Served


class FromFactor(Analysis):
    """`is_null` answers for the doubt's `last_slow_step` alone."""

    def __init__(self, model: Model, scaling: Scaling, doubt: Doubt) -> None:
        from jaxdnm.linear.sparse.host import findings

        super().__init__(model, scaling, doubt)
        last = doubt.last_slow_step

        def blank(vector: Array) -> Findings:
            zeros, flags = jnp.zeros_like(vector), jnp.zeros(3, bool)
            return Findings(
                jnp.stack([zeros] * 3), flags, flags, zeros, zeros, zeros, flags[0], zeros[0]
            )

        def ask() -> tuple[Array, Findings]:
            frame, typical = model.iterate.frame, model.norm.typical
            served = Served.of(model.problem, frame, model.derivative, typical)
            basis, point = served.basis, residual_of(served.basis, model.iterate, typical)
            given = point, basis.components(self.position), basis.components(last), doubt.meets_tol
            _, refusal, found = served.run(findings.examine, given, blank(point.vector))
            return refusal, found._replace(
                directions=jax.vmap(basis.vector)(found.directions),
                column_norms=basis.spread(found.column_norms),
                sensitivity=basis.spread(found.sensitivity),
                polish=basis.vector(found.polish),
            )

        self.refusal, self.found = one_at_a_time(doubt.active, ask, (jnp.int32(0), blank(last)))
        self.column_norms, self.sensitivity = self.found.column_norms, self.found.sensitivity
        self.decrement = self.found.decrement

    def suspects(self) -> Suspects:
        found = self.found
        return Suspects(
            found.directions, jnp.int32(len(found.directions)), found.null, found.settled
        )

    def is_null(self, step: Array) -> Array:
        return self.found.ran_along_null

    def polish(self, rounding: Array) -> Array:
        return self.found.polish
