"""Newton's equation for a dense matrix. RᵀR is never formed, so no condition number is squared."""

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm.linalg import triangular
from jaxdnm.linalg.basic import identity_like, matvec, norm, norms
from jaxdnm.linalg.tolerances import SLIGHT, Precision
from jaxdnm.linear.dense.matrices import Matrices
from jaxdnm.linear.direct.backend import TRACED
from jaxdnm.linear.direct.equation import (
    Attempt,
    Factorisation,
    Residual,
    ScaledEquation,
    ShiftPhase,
)


class DenseEquation(ScaledEquation):
    backend, bracket, overshoot = TRACED, 1.3, 1 + SLIGHT
    gradient: Array | None

    def __init__(self, matrices: Matrices, is_minimum: bool, given: Residual, terms: Array) -> None:
        """`terms` is the `sensitivity` of the matrices."""
        self.matrices, self.precision = matrices, Precision(terms)
        self.rows, self.columns = matrices.rows, matrices.columns
        self.column_norms, self.is_optional = matrices.column_norms, matrices.is_optional
        self.is_minimum, self.has_root = is_minimum, matrices.root is not None or not is_minimum
        # This τ changes no digit of a step, and keeps a zero column from making NaN.
        self.least_shift, self.understatement = self.precision.eps**3, len(terms)
        super().__init__(given, terms / matrices.rows)

        # The model is ½‖R s + q‖² + gᵀs + ½ sᵀS s, where q is the `projection`.
        if not is_minimum:
            self.root, self.projection, self.gradient = matrices.square, self.residual, None
            self.second_norm = self.misfit = 0
        elif matrices.root is None or matrices.projection is None:
            self.gradient = self.residual + (0 if self.offset is None else self.offset)
            self.second_norm = self.misfit = 1
        else:
            self.root, self.projection = matrices.root, matrices.projection / self.size
            self.gradient, self.second_norm = self.offset, jnp.max(jnp.abs(matrices.square))
            self.misfit = jnp.minimum(jnp.sqrt(2 * given.value) / self.size, 1)

    def apply(self, s: Array, second_norm: Array) -> Array:
        return self.matrices.apply_scaled(s, with_square=second_norm > 0)

    def factorise(self, shifts: Array, last: Attempt, estimates: Array) -> Factorisation:
        inverse_factor, slopes = self._inverse_factor(shifts, last)

        def inverse(b: Array) -> Array:
            return matvec(inverse_factor.T, matvec(inverse_factor, b))

        return Factorisation(
            step=-matvec(inverse_factor.T, slopes),
            inverse=inverse,
            inverse_norm=lambda v: norm(matvec(inverse_factor, v)),
            growth=jnp.sum(inverse_factor**2) / len(slopes),
            weakest=inverse(last.weakest),
        )

    def remainder(self, step: Array, second_norm: Array) -> list[Array]:
        second = self.matrices.square
        if not self.has_root:
            image = matvec(second, step)
            assert self.gradient is not None
            return norms(image, self.gradient + image)
        image = matvec(self.root, step)
        left = self.projection + image
        if self.is_fit:
            left = matvec(self.root.T, left) + (second_norm > 0) * matvec(second, step)
            left += 0 if self.gradient is None else self.gradient
        return norms(image, left)

    def _inverse_factor(self, shifts: Array, last: Attempt) -> tuple[Array, Array]:
        """The W for which WᵀW is the inverse of H + diag(`shifts`), and W times the gradient."""
        second, second_norm = self.matrices.square, last.second_norm
        if not self.has_root:
            assert self.gradient is not None
            inverse_factor = triangular.inverse_cholesky(second + jnp.diag(shifts))
            return inverse_factor, matvec(inverse_factor, self.gradient)

        upper, size = jnp.column_stack([self.root, self.projection]), len(shifts)
        if not self.is_minimum:
            weights = self.rows / jnp.max(self.rows)
            upper *= jnp.where(last.phase == ShiftPhase.DAMPED, weights, 1)[:, None]
        # With ‖S‖ added here and taken from S below, R may be singular where H is not.
        lower = jnp.sqrt(shifts + second_norm)[:, None] * jnp.eye(size, size + 1, dtype=upper.dtype)
        triangle, slopes = triangular.triangularise(jnp.vstack([upper, lower]).T)
        inverse_factor = triangular.invert(triangle)
        if self.gradient is not None:
            slopes += matvec(inverse_factor, self.gradient)
        if not self.is_minimum:
            return inverse_factor, slopes

        def with_second() -> tuple[Array, Array]:
            identity = identity_like(inverse_factor)
            middle = triangular.product(inverse_factor, second - second_norm * identity)
            middle = triangular.product(middle, inverse_factor.T)
            more = triangular.inverse_cholesky(identity + middle)
            return triangular.product(more, inverse_factor), matvec(more, slopes)

        return when(second_norm > 0, with_second, (inverse_factor, slopes))
