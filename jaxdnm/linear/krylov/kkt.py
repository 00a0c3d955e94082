"""The KKT equation by conjugate gradients."""

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import one_at_a_time
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import nonzero, norm
from jaxdnm.linear.dense.kkt import DenseKKT
from jaxdnm.linear.dense.matrices import may_form_matrix
from jaxdnm.linear.kkt import KRYLOV_POWER, Condensed, KKTAttempt, KKTStep, KKTSystem, SampledKKT
from jaxdnm.linear.krylov.system import KrylovSystem

# The share of the residual that CG may leave.
KKT_FORCING = 1e-3
# CG removes so many large eigenvalues at little cost. More are left to its scaling.
FEW_CONSTRAINTS = 64


class KrylovKKT(SampledKKT):
    def solve(self, system: KKTSystem) -> KKTStep:
        """CG, until it has once cost as much as a matrix would. Then a dense solve, if one fits."""
        at, size, count = self.at, len(system.free), len(system.residuals)
        condensed = Condensed(self, system, KRYLOV_POWER)
        scales, weights, problem = condensed.scales, condensed.weights, at.problem
        fits = may_form_matrix(problem, size, rows=size + count + problem.residual_count)
        aid = KrylovSystem(problem, at.frame, at.objective_derivative, system.damping, wanted=False)

        # The stiff rows fill b, though their part of the step is of modest length.
        rows = jnp.minimum(weights * condensed.rows, 1 / nonzero(condensed.rows)) * system.residuals
        plain = jnp.append(jnp.where(system.free, scales * system.gradient, 0), rows)
        tolerance = KKT_FORCING * jnp.minimum(norm(plain) / nonzero(norm(condensed.b)), 1)
        limits = krylov.Stopping(tolerance, size if fits else aid.max_products, ~system.factorises)
        stiffness = jnp.ones_like(scales)
        if count - at.equalities > FEW_CONSTRAINTS:
            roots = jnp.where(jnp.arange(count) < at.equalities, 0, jnp.sqrt(weights))
            stiffness += at.pool(scales * self.column_norms(roots)) ** 2

        def precondition(s: Array) -> Array:
            if problem.preconditioner is None:
                return s / stiffness
            units = jnp.where(system.free, jnp.sqrt(system.metric / stiffness), 0)
            return units * aid.precondition(units * s)

        def attempt(shift: Array) -> KKTAttempt:
            def apply(s: Array) -> Array:
                dx = at.tangent_part(scales * s)
                image = self._hessian(dx) + self.transposed(weights * self.jacobian(dx))
                return jnp.where(system.free, scales * image, 0) + condensed.diagonal(shift) * s

            found, exit = krylov.cg(apply, condensed.b, precondition, limits, jnp.inf)
            is_definite = system.factorises | found.solved | ~exit.taken
            left = condensed.left(found.solution)
            return KKTAttempt(found.solution, left, is_definite, found.solved, found.products)

        step, is_solved = condensed.solve(attempt)
        if not fits:
            return step

        def fallback() -> KKTStep:
            found = DenseKKT(at, system.free, is_exact=jnp.asarray(True)).solve(system)
            return found._replace(products=step.products + size)

        return one_at_a_time(system.factorises | ~is_solved, fallback, step)

    def _hessian(self, s: Array) -> Array:
        at, s = self.at, jnp.where(self.free, s, 0)
        return jnp.where(
            self.free, at.weight * at.objective_derivative.apply(s) + at.constraint_hessian(s), 0
        )
