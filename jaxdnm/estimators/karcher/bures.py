"""Newton's method for the Bures–Wasserstein mean of small real matrices.

With P = L Lᵀ and Lᵀ Cᵢ L = U Σ² Uᵀ, the gradient of ½ Σ wᵢ dist² along L S Lᵀ is half of
G = LᵀL − Σ wᵢ U Σ Uᵀ. The Hessian multiplies the entry (j, k) of Uᵀ S U by σⱼ σₖ / (σⱼ + σₖ).

It takes whole steps only. If one does not pay, it ends as `PAUSED`, for the general loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when, while_loop
from jaxdnm.estimators.karcher.blocks import Blocks, Spectra, at, put
from jaxdnm.inputs.options import Limits
from jaxdnm.linalg import basic, krylov, lanes
from jaxdnm.linalg.basic import dot, hermitian_part, matmul, norm
from jaxdnm.numerics.tolerances import Precision
from jaxdnm.solution import Solution, solution_of
from jaxdnm.status import Cause

# The loosest relative residual for a step, and the largest cosine that rotations may leave.
FORCING = 0.01
MOST_PRODUCTS = 100


class _Evaluation(NamedTuple):
    spectra: Any
    root: Array  # Σ wᵢ U Σ Uᵀ.
    error: Array  # In its norm, from rotations that stopped early.


class _State(NamedTuple):
    factor: Array
    change: Array  # The next factor is this one times it.
    spectra: Any
    value: Array
    size: Array  # Of the gradient, in the metric.
    length: Array  # Of the next step, relative to the point.
    cause: Array
    steps: Array
    products: Array


class Roots(Blocks):
    def evaluate(
        self, last: Any, factor: Array, change: Array, afresh: Array, unit: Array, allowed: Array
    ) -> _Evaluation:
        """At `factor`, which is the last one times `change`, or if `afresh` is `change` itself."""

        def visit(i: Array, known: _Evaluation) -> _Evaluation:
            def factorise() -> Array:
                mats = jnp.moveaxis(at(self.mats, i), (-2, -1), (0, 1)) / unit
                return lanes.cholesky(lanes.hermitian_part(mats))

            vectors, roots, _ = at(known.spectra, i)
            b = lanes.matmul(change.T[..., None], when(afresh, factorise, vectors * roots))
            b, cosine = lanes.orthogonalise(b, allowed)
            roots, share = jnp.sqrt(jnp.sum(b * b, axis=0)), at(self.shares, i)
            found = Spectra(b / roots, roots, share / (1 / roots[:, None] + 1 / roots))
            return _Evaluation(
                jax.tree.map(lambda a, b: put(a, i, b), known.spectra, found),
                known.root + lanes.matmul(share * b, lanes.adjoint(found.vectors)),
                known.error + share * cosine * roots,
            )

        end = self._fold(visit, _Evaluation(last, self._zeros(), self._zeros()[0]))
        root = hermitian_part(jnp.sum(end.root, axis=-1))
        return _Evaluation(end.spectra, root, jnp.sum(end.error))

    def newton_step(
        self, spectra: Any, gradient: Array, precondition: krylov.Operator, limits: krylov.Limits
    ) -> tuple[Array, Array, Array]:
        """The step, whether it was found, and the products."""

        def product(s: Array) -> Array:
            return self.product(spectra, s.reshape(*gradient.shape, 1)).ravel()

        result, _ = krylov.cg(product, -gradient.ravel(), precondition, limits, jnp.inf)
        return result.solution.reshape(gradient.shape), result.solved, result.products


def solve(blocks: Roots, x0: Array, limits: Limits) -> Solution:
    n, tol = len(x0), limits.tol
    unit, precision, identity = jnp.trace(x0) / n, Precision(x0), basic.identity_like(x0)
    spread = jnp.sum(blocks.shares * jnp.trace(blocks.mats, axis1=-2, axis2=-1)) / unit

    def trip(state: _State) -> _State:
        factor, steps = matmul(state.factor, state.change), state.steps + 1
        # The error is about the square of the last step, and the next will square it again.
        allowed = FORCING * jnp.minimum(state.length, 1) ** 4
        spectra, root, error = blocks.evaluate(
            state.spectra, factor, state.change, steps == 0, unit, allowed
        )
        gram = matmul(factor.T, factor)
        gradient, whitener = gram - root, basic.invert_lower(basic.cholesky(gram))
        inverse = matmul(whitener.T, whitener)
        # Spectra that are carried along hide rounding, so the gradient alone would claim too much.
        error += precision.eps * jnp.trace(gram)
        size = (norm(matmul(whitener, gradient)) + error * norm(whitener)) * jnp.sqrt(unit)

        has_arrived = jnp.where(tol.given, size <= tol.value, state.length <= precision.negligible)
        is_lost = ~(size < state.size) | (steps >= limits.max_steps)
        is_coarse = ~(error * jnp.trace(inverse) <= precision.negligible) & ~tol.given
        cause = jnp.where(is_lost, Cause.PAUSED, Cause.RUNNING)
        cause = jnp.where(has_arrived, jnp.where(is_coarse, Cause.PAUSED, Cause.CONVERGED), cause)

        def precondition(flat: Array) -> Array:
            """The step of the fixed-point iteration, which is exact if the matrices commute."""
            return 2 * hermitian_part(matmul(inverse, flat.reshape(n, n))).ravel()

        rough = norm(precondition(gradient))
        floor = jnp.where(tol.given, tol.value / size, precision.eps / rough) / 4
        wanted = jnp.clip(jnp.maximum(FORCING * rough, floor), precision.root, FORCING)
        request = krylov.Limits(wanted, MOST_PRODUCTS, cause == Cause.RUNNING)
        step, is_solved, products = blocks.newton_step(spectra, gradient, precondition, request)
        cause = jnp.where((cause == Cause.RUNNING) & ~is_solved, Cause.PAUSED, cause)
        return _State(
            factor,
            # This retraction makes the step exact for multiples of one matrix.
            basic.inverse(identity - step / 2, True),
            spectra,
            unit * jnp.maximum(jnp.trace(gram) + spread - 2 * jnp.trace(root), 0) / 2,
            size,
            norm(step) + error * jnp.sqrt(dot(inverse, inverse)),
            cause.astype(jnp.int32),
            steps,
            state.products + products,
        )

    cause = jnp.where(jnp.isnan(unit) | ~limits.valid, Cause.INVALID_INPUT, Cause.RUNNING)
    unknown, counts = unit * jnp.inf, (jnp.int32(cause), jnp.int32(-1), jnp.int32(0))
    start = _State(
        identity, basic.cholesky(x0 / unit), blocks.blank(), unknown, unknown, unknown, *counts
    )
    end = while_loop(lambda state: state.cause == Cause.RUNNING, trip, start)
    point, steps = unit * hermitian_part(matmul(end.factor, end.factor.T)), end.steps
    return solution_of(
        end.cause, point, end.size, end.value, jnp.maximum(steps, 0), steps + 1, end.products
    )
