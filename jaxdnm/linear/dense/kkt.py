"""The KKT equation by dense factorisations."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import triangular
from jaxdnm.linalg.basic import hermitian_part, identity_like, matvec
from jaxdnm.linear.equilibration import diagonal_scales
from jaxdnm.linear.kkt import (
    DENSE_POWER,
    Condensed,
    KKTAttempt,
    KKTMatrix,
    KKTStep,
    KKTSystem,
    row_lengths,
)
from jaxdnm.problem.field import images_of
from jaxdnm.problem.lagrangian import Lagrangian


class DenseKKT(KKTMatrix):
    def __init__(self, at: Lagrangian, free: Array, is_exact: Array) -> None:
        identity = vary_like(jnp.eye(len(free), dtype=at.objective_gradient.dtype), free)
        self.at, self.products = at, len(free)
        # The projector onto the tangent space.
        self.tangents = axes = jax.vmap(at.tangent_part)(identity)
        squares = at.objective_derivative.squares
        if squares is None or (second := squares.second) is None:
            own = images_of(at.objective_derivative.apply, axes)
        else:
            columns = images_of(squares.jacobian, axes)
            own = gauss_newton = triangular.product(columns, columns.T)
            own = when(is_exact, lambda: gauss_newton + images_of(second, axes), own)
        hessian = at.weight * own + images_of(at.constraint_hessian, axes)
        self.hessian = hermitian_part(jnp.where(free & free[:, None], hessian, 0))
        jacobian = images_of(at.jacobian, axes).T if len(at.values) else axes[:0]
        self.matrix = jnp.where(free | jnp.isfinite(jacobian), jacobian, 0)  # A.
        self.curvatures = diagonal_scales(self.hessian, at.pool) ** 2
        self.objective_curvatures = at.pool(jnp.where(free, jnp.abs(jnp.diagonal(own)), 0))

    def jacobian(self, s: Array) -> Array:
        return matvec(self.matrix, s)

    def transposed(self, w: Array) -> Array:
        return matvec(self.matrix.T, w)

    def row_norms(self, moves: Array) -> Array:
        return row_lengths(self.matrix * moves)

    def column_norms(self, weights: Array) -> Array:
        return row_lengths(self.matrix.T * weights)

    def solve(self, system: KKTSystem) -> KKTStep:
        """AᵀDA would swamp H in rounding, so it is never formed, but whitened by a QR."""
        condensed = Condensed(self, system, DENSE_POWER)
        scales, inverse_factor = condensed.scales, None
        identity = identity_like(self.hessian)
        # A redundant coordinate without curvature would magnify rounding.
        hessian = scales[:, None] * self.hessian * scales + (identity - self.tangents)
        if len(system.residuals):
            root = scales[:, None] * self.matrix.T * jnp.sqrt(condensed.weights)
            columns = jnp.pad(jnp.hstack([root, identity]), ((0, 1), (0, 0)))
            inverse_factor = triangular.invert(triangular.triangularise(columns)[0])

        def attempt(shift: Array) -> KKTAttempt:
            matrix = own = hessian + jnp.diag(condensed.diagonal(shift))
            if inverse_factor is not None:
                matrix = triangular.product(
                    triangular.product(inverse_factor, matrix - identity), inverse_factor.T
                )
                matrix += identity
            factor = triangular.inverse_cholesky(matrix)

            def inverse(b: Array) -> Array:
                b = matvec(factor, b if inverse_factor is None else matvec(inverse_factor, b))
                b = matvec(factor.T, b)
                return b if inverse_factor is None else matvec(inverse_factor.T, b)

            step = inverse(condensed.b)
            # Redundant constraints may disagree by rounding, which D would magnify into dy.
            unbalanced = jnp.where(system.free, scales * system.gradient, 0) + matvec(own, step)
            left = -self.jacobian(scales * inverse(unbalanced))
            left = jnp.where(system.is_hard, left, condensed.left(step))
            is_definite = jnp.all(jnp.isfinite(step))
            return KKTAttempt(step, left, is_definite, is_definite, jnp.int32(0))

        return condensed.solve(attempt)[0]._replace(has_factorised=jnp.asarray(True))
