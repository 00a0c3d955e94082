"""The suspect directions of a sparse derivative, by inverse iteration on the host."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time
from jaxdnm.numerics.model import Model, Scaling
from jaxdnm.numerics.sparse.messages import Findings
from jaxdnm.numerics.sparse.served import Served
from jaxdnm.numerics.tolerances import Tolerance
from jaxdnm.verdict.directions import Directions, Suspects


class FromFactor(Directions):
    """`last` is the one step that `is_null` is asked about."""

    def __init__(
        self, model: Model, scaling: Scaling, last: Array, tol: Tolerance, active: Array
    ) -> None:
        from jaxdnm.numerics.sparse import findings

        super().__init__(model, scaling, last)

        meets_tol = tol.given & (model.iterate.residual_norm <= tol.value)

        def blank(vector: Array) -> Findings:
            zeros, flags = jnp.zeros_like(vector), jnp.zeros(3, bool)
            return Findings(
                jnp.stack([zeros] * 3), flags, flags, zeros, zeros, zeros, flags[0], zeros[0]
            )

        def ask() -> tuple[Array, Findings]:
            frame, typical = model.iterate.frame, model.norm.typical
            served = Served.of(model.problem, frame, model.derivative, typical)
            basis, point = served.basis, served.point(model.iterate)
            given = point, basis.components(self.position), basis.components(last), meets_tol
            _, refusal, found = served.run(findings.examine, given, blank(point.residual))
            return refusal, found._replace(
                ways=jax.vmap(basis.vector)(found.ways),
                effects=basis.spread(found.effects),
                sensitivity=basis.spread(found.sensitivity),
                polish=basis.vector(found.polish),
            )

        self.refusal, self.found = one_at_a_time(active, ask, (jnp.int32(0), blank(last)))
        self.effects, self.sensitivity = self.found.effects, self.found.sensitivity
        self.decrement = self.found.decrement

    def suspects(self) -> Suspects:
        found = self.found
        return Suspects(found.ways, jnp.int32(len(found.ways)), found.null, found.settled)

    def is_null(self, step: Array) -> Array:
        return self.found.ran_along_null

    def polish(self, rounding: Array) -> Array:
        return self.found.polish
