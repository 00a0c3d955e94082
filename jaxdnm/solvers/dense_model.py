"""Directions from the derivative as a matrix, for a few dozen unknowns.

A factorisation serves while the matrix is plainly regular. Only otherwise does a spectral
decomposition run, to tell flat directions, negative curvature and rounding apart.
"""

import jax.numpy as jnp
from jax import Array

from jaxdnm.control import repeat, when
from jaxdnm.linalg import basic, small
from jaxdnm.linalg.basic import matvec, nonzero, norm
from jaxdnm.linalg.scaling import row_and_column_scales, scaled_inverse, symmetric_scales
from jaxdnm.operators import pool_in_basis
from jaxdnm.problem import Derivative, Iterate, Problem
from jaxdnm.solvers.model import Curvature, Direction, Model, Request

# Newton's method on the secular equation rises monotonically, and a rough root will do.
SECULAR_STEPS = 8
# Unrolled kernels pay up to the dimension of SPD(3), where large batches are common.
UNROLLED = 6


class DenseModel(Model):
    def __init__(
        self, problem: Problem, iterate: Iterate, derivative: Derivative, request: Request
    ) -> None:
        super().__init__(problem, iterate, derivative, request)
        self.basis = problem.coordinates.basis(iterate.frame)
        self.matrix = derivative.matrix(self.basis)
        self.residual = matvec(self.basis, iterate.residual)
        self.size = jnp.max(jnp.abs(self.matrix))
        self.pool = pool_in_basis(problem, iterate.frame, self.basis)
        self.lowest = Curvature.positive(self.residual)

    def newton(self) -> Direction:
        request, minimizing = self.request, self.problem.goal == "minimum"
        if minimizing:
            whitener = _whitener(self.matrix)
            step = -matvec(whitener.T, matvec(whitener, self.residual))
            condition = jnp.sum(whitener**2 * basic.diagonal(self.matrix))
        else:
            inverse, condition = scaled_inverse(self.matrix, *row_and_column_scales(self.matrix))
            step = -matvec(inverse, self.residual)
        regular = (condition * self.precision.flat < 1) & (norm(step) < request.limit)
        step, exact, self.lowest = when(
            request.active & (request.troubled | ~regular),
            self._modified_newton if minimizing else self._least_squares,
            (step, regular, self.lowest),
        )
        direction = self._direction(step, exact, products=len(step))
        if minimizing:
            unscaled = jnp.sum(whitener**2) * self.size
            return direction._replace(condition=jnp.where(regular, unscaled, jnp.inf))
        return direction

    def bend(self, newton: Direction, radius: Array, active: Array) -> Direction:
        """The Levenberg–Marquardt step of length `radius`."""
        matrix, scale = self.matrix / nonzero(self.size), nonzero(self.iterate.residual_norm)
        if self.problem.goal == "minimum":
            values, vectors = basic.eigh(matrix)
            pull, stiffness = vectors.T @ (self.residual / scale), jnp.abs(values)
        else:
            left, values, right = basic.svd(matrix)
            vectors = right.T
            values = jnp.where(values > self.precision.eps * values[0], values, 0)
            pull, stiffness = values * (left.T @ (self.residual / scale)), values**2
        shape = _shrink(pull, stiffness, radius * self.size / scale)
        return self._direction(-radius * (vectors @ shape), jnp.asarray(False), products=0)

    def lowest_curvature(self, active: Array) -> Curvature:
        return self.lowest._replace(direction=matvec(self.basis.T, self.lowest.direction))

    def _direction(self, step: Array, exact: Array, products: int) -> Direction:
        image = matvec(self.basis.T, matvec(self.matrix, step))
        step, unknown = matvec(self.basis.T, step), jnp.full_like(self.size, jnp.inf)
        return Direction(step, image, exact, jnp.int32(products), self.size, unknown)

    def _rounding(self) -> Array:
        """How much of each entry of the residual may be rounding."""
        units = matvec(self.basis**2, self.request.units)
        return self.pool(matvec(jnp.abs(self.matrix), self.request.noise * units))

    def _least_squares(self) -> tuple[Array, Array, Curvature]:
        """The shortest step that explains all that the derivative can."""
        rows, columns = row_and_column_scales(self.matrix, self.pool)
        left, values, right = basic.svd(self.matrix / rows[:, None] / columns)
        parts = left.T @ (self.residual / rows)
        null = values <= self.precision.rounding * values[0]
        noise = self._rounding() + self.precision.rounding * jnp.abs(self.residual)
        rounding = jnp.abs(parts) <= (noise / rows) @ jnp.abs(left)
        ignored = null | (rounding & (values <= self.precision.flat * values[0]))
        step = -(right.T @ jnp.where(ignored, 0, parts / values)) / columns
        return step, jnp.all(rounding | ~null), self.lowest

    def _modified_newton(self) -> tuple[Array, Array, Curvature]:
        """Newton's step for |H|, and a full stride down the most negative curvature."""
        roots = symmetric_scales(self.matrix, self.pool)
        values, vectors = basic.eigh(self.matrix / roots[:, None] / roots)
        parts, directions = vectors.T @ (self.residual / roots), vectors / roots[:, None]
        largest, lowest = jnp.max(jnp.abs(values)), jnp.argmin(values)
        flat = jnp.abs(values) <= self.precision.flat * largest
        least = norm(parts / roots) / self.request.limit
        negative = ~flat & (values < -least)
        rounding = jnp.abs(parts) <= (self._rounding() / roots) @ jnp.abs(vectors)

        floor = jnp.maximum(least, self.precision.rounding * largest)
        lengths = jnp.abs(parts) / jnp.maximum(jnp.abs(values), floor)
        lengths = jnp.where(flat & rounding, 0, lengths)
        strides = self.request.reach / jnp.linalg.norm(directions, axis=0)
        # Along a row of zeros the scale is unknown, so any slope gets a full stride.
        linear = (values <= floor) & (least == 0) & (lengths > 0)
        clipped = ((negative | linear) & (lengths > strides)) | (linear & (values == 0))
        lengths = jnp.where(clipped | (negative & (values == values[lowest])), strides, lengths)
        step = directions @ jnp.where(parts > 0, -lengths, lengths)
        curvature = Curvature(directions[:, lowest], negative[lowest], flat[lowest], jnp.int32(0))
        return step, ~jnp.any(negative | ((values <= floor) & (lengths >= strides))), curvature


def _whitener(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, which holds NaN unless the matrix is definite."""
    if len(matrix) <= UNROLLED:
        return small.invert_lower(small.cholesky(matrix))
    return basic.invert_lower(basic.cholesky(matrix))


def _shrink(pull: Array, stiffness: Array, radius: Array) -> Array:
    """pull / (stiffness + μ) / radius, for the least μ ≥ 0 that makes its norm at most one."""
    stiffness = stiffness * radius

    def shape(shift: Array) -> Array:
        return pull / nonzero(stiffness + shift)

    def improve(shift: Array) -> Array:
        length = norm(shape(shift))
        rate = jnp.sum((shape(shift) / nonzero(length)) ** 2 / nonzero(stiffness + shift))
        return shift + jnp.maximum(length - 1, 0) / nonzero(rate)

    start = jnp.max(jnp.abs(pull) - stiffness, initial=0)
    return shape(repeat(SECULAR_STEPS, improve, start))
