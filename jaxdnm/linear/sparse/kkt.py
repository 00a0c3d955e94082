"""The KKT equation by a sparse factor on the host."""

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time
from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linear.kkt import DENSE_POWER, Condensed, KKTAttempt, KKTStep, KKTSystem, SampledKKT
from jaxdnm.linear.sparse.messages import KKTAnswer, KKTRequest
from jaxdnm.linear.sparse.served import BlockBasis, Served


class SparseKKT(SampledKKT):
    def solve(self, system: KKTSystem) -> KKTStep:
        from jaxdnm.linear.sparse.host import kkt

        condensed, no = Condensed(self, system, DENSE_POWER), jnp.asarray(False)
        served, scales, weights = self._served(system), condensed.scales, condensed.weights
        basis = served.basis

        def attempt(shift: Array) -> KKTAttempt:
            request = KKTRequest(
                scales=basis.gather(scales),
                diagonal=basis.gather(condensed.diagonal(shift)),
                gradient=basis.components(jnp.where(system.free, scales * system.gradient, 0)),
                residuals=system.residuals,
                weights=weights,
                row_norms=condensed.rows,
            )
            like = KKTAnswer(request.scales, weights, no)
            products, refusal, found = served.run(kkt.attempt, request, like)
            # Without a step the path ends, and the ordinary solver names the cause.
            step = jnp.where(refusal > 0, jnp.nan, basis.vector(found.x))
            is_final = found.is_definite | (refusal > 0)
            return KKTAttempt(step, found.u / nonzero(weights), is_final, is_final, products)

        blank = KKTStep(scales, weights, weights, weights, system.damping, jnp.int32(0), no)
        # The condition always holds, but a constant one would leave no branch.
        step = one_at_a_time(system.damping >= 0, lambda: condensed.solve(attempt)[0], blank)
        return step._replace(has_factorised=~no)

    def _served(self, system: KKTSystem) -> Served:
        """The Jacobian has a fit's rows, and then A. The symmetric part is the rest of H."""
        at, (jacobian, own) = self.at, self.at.objective_derivative.parts
        weight = at.weight if jacobian is None else at.weight * self.is_exact
        rows: list[Operator] = [] if jacobian is None else [lambda s: at.weight * jacobian(s)]
        rows += [at.jacobian] if len(system.residuals) else []
        return Served(
            sparsity_cache=at.problem.sparsity_cache.part("KKT"),
            basis=BlockBasis(at.problem.coordinates, at.frame),
            typical=self.typical,
            free=system.free,
            first=(lambda s: jnp.concatenate([part(s) for part in rows])) if rows else None,
            second=lambda s: weight * own(s) + at.constraint_hessian(s),
        )
