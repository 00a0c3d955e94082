"""CG, MINRES and GMRES on flat real vectors, each reporting how far it got.

All take the operator, the right-hand side `b`, a preconditioner that approximates the
operator's inverse, and `Stopping`. They work on b/‖b‖, so that no scale can overflow them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import while_loop
from jaxdnm.linalg.basic import dot, epsilon, nonzero, norm, norms

Operator = Callable[[Array], Array]

# GMRES gives up when a whole cycle leaves more than this share of the residual.
STAGNATION = 0.9


class Stopping(NamedTuple):
    """When to stop. An inactive solve does no work, which spares a batch its idle lanes."""

    tolerance: Array | float  # On ‖b − Ax‖/‖b‖.
    max_products: Array | int
    active: Array | bool = True


class Result(NamedTuple):
    solution: Array
    residual: Array  # b − A solution.
    solved: Array
    products: Array
    operator_norm: Array  # The most that A stretched any vector.


class _Progress(NamedTuple):
    """What the three methods all track, for the right-hand side of length one."""

    solution: Array
    residual: Array
    solved: Array
    products: Array
    operator_norm: Array
    halted: Array

    @classmethod
    def start(cls, b: Array, limits: Stopping) -> "_Progress":
        size = norm(b)
        halted = jnp.logical_not(limits.active) | ~jnp.isfinite(size)
        zero = jnp.zeros((), b.dtype)
        return cls(jnp.zeros_like(b), b / nonzero(size), size == 0, jnp.int32(0), zero, halted)

    def goes_on(self, limits: Stopping) -> Array:
        return ~self.solved & ~self.halted & (self.products < limits.max_products)

    def note_product(self, stretch: Array) -> "_Progress":
        operator_norm = jnp.maximum(self.operator_norm, stretch)
        return self._replace(
            products=self.products + 1,
            operator_norm=operator_norm,
            halted=self.halted | ~jnp.isfinite(operator_norm),
        )

    def move(self, step: Array, image: Array, allowed: Array, limits: Stopping) -> "_Progress":
        residual = jnp.where(allowed, self.residual - image, self.residual)
        return self._replace(
            solution=jnp.where(allowed, self.solution + step, self.solution),
            residual=residual,
            solved=dot(residual, residual) <= limits.tolerance**2,
            halted=self.halted | ~allowed,
        )

    def result(self, b: Array) -> Result:
        size = norm(b)
        return Result(
            size * self.solution,
            size * self.residual,
            self.solved,
            self.products,
            self.operator_norm,
        )


class Exit(NamedTuple):
    """The direction on which CG stopped short, if it did."""

    direction: Array
    image: Array  # A `direction`.
    length: Array
    curvature: Array  # If this is positive, it stopped for the radius.
    taken: Array


class _CgState(NamedTuple):
    progress: _Progress
    direction: Array
    image: Array
    length: Array
    curvature: Array
    alignment: Array  # Of the residual with its preconditioned self.


def cg(
    apply: Operator, b: Array, precondition: Operator, limits: Stopping, radius: Array | float
) -> tuple[Result, Exit]:
    """Conjugate gradients for a symmetric operator.

    Stops before a direction whose curvature is not positive, or that leads beyond `radius`.
    """
    radius = radius / nonzero(norm(b))

    def iterate(state: _CgState) -> _CgState:
        progress = state.progress
        preconditioned = precondition(progress.residual)
        alignment = dot(progress.residual, preconditioned)
        direction = preconditioned + alignment / state.alignment * state.direction
        image = apply(direction)
        curvature = dot(direction, image)
        length = alignment / curvature
        size, ahead = norms(direction, progress.solution + length * direction)
        allowed = (curvature > 0) & (ahead < radius)
        progress = progress.note_product(jnp.abs(curvature) / size / size)
        progress = progress.move(length * direction, length * image, allowed, limits)
        return _CgState(progress, direction, image, size, curvature, alignment)

    zeros, one = jnp.zeros_like(b), jnp.ones((), b.dtype)
    start = _CgState(_Progress.start(b, limits), zeros, zeros, 0 * one, 0 * one, one)
    end = while_loop(lambda state: state.progress.goes_on(limits), iterate, start)
    taken = end.progress.halted & ~end.progress.solved
    return end.progress.result(b), Exit(end.direction, end.image, end.length, end.curvature, taken)


class _MinresState(NamedTuple):
    """Each pair holds the newest item, then the one before it."""

    progress: _Progress
    lanczos: tuple[Array, Array]  # The newest is not yet normalised.
    preconditioned: Array
    directions: tuple[Array, Array]
    images: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    remainder: Array  # The residual's signed length in the preconditioner's norm.


def minres(apply: Operator, b: Array, precondition: Operator, limits: Stopping) -> Result:
    """The minimum residual method for a symmetric operator and a positive preconditioner."""

    def length(vector: Array, preconditioned: Array) -> Array:
        size = nonzero(norm(vector))
        return size * jnp.sqrt(jnp.maximum(dot(vector / size, preconditioned / size), 0))

    def iterate(state: _MinresState) -> _MinresState:
        beta = length(state.lanczos[0], state.preconditioned)
        vector, search = state.lanczos[0] / beta, state.preconditioned / beta
        image = apply(search)
        alpha = dot(search, image)
        following = image - alpha * vector - beta * state.lanczos[1]
        preconditioned = precondition(following)
        next_beta = length(following, preconditioned)

        # The last two rotations turn the new column of the tridiagonal matrix.
        (cosine, older_cosine), (sine, older_sine) = state.cosines, state.sines
        far, near = older_sine * beta, cosine * older_cosine * beta + sine * alpha
        unrotated = cosine * alpha - sine * older_cosine * beta
        pivot = jnp.hypot(unrotated, next_beta)
        direction = (search - near * state.directions[0] - far * state.directions[1]) / pivot
        moved = (image - near * state.images[0] - far * state.images[1]) / pivot
        weight = unrotated / pivot * state.remainder

        progress = state.progress.note_product(norm(image) / nonzero(norm(search)))
        regular = pivot > epsilon(b) * jnp.abs(alpha)
        progress = progress.move(weight * direction, weight * moved, regular, limits)
        return _MinresState(
            progress._replace(halted=progress.halted | (next_beta == 0)),
            (following, vector),
            preconditioned,
            (direction, state.directions[0]),
            (moved, state.images[0]),
            (unrotated / pivot, cosine),
            (next_beta / pivot, sine),
            -next_beta / pivot * state.remainder,
        )

    progress = _Progress.start(b, limits)
    unit, zeros = progress.residual, jnp.zeros_like(b)
    preconditioned = precondition(unit)
    one, zero = jnp.ones((), b.dtype), jnp.zeros((), b.dtype)
    start = _MinresState(
        progress,
        (unit, zeros),
        preconditioned,
        (zeros, zeros),
        (zeros, zeros),
        (one, one),
        (zero, zero),
        length(unit, preconditioned),
    )
    end = while_loop(lambda state: state.progress.goes_on(limits), iterate, start)
    return end.progress.result(b)


class _ArnoldiState(NamedTuple):
    progress: _Progress
    basis: Array  # Orthonormal rows.
    triangle: Array  # The Hessenberg matrix, rotated and transposed.
    rotation: Array  # The product of the Givens rotations so far.
    columns: Array


def gmres(
    apply: Operator, b: Array, precondition: Operator, limits: Stopping, restart: int
) -> Result:
    """Restarted GMRES, preconditioned on the right so that it minimises the true residual."""
    index = jnp.arange(restart + 1)

    def extend(state: _ArnoldiState, size: Array) -> _ArnoldiState:
        k = state.columns
        search = precondition(state.basis[k])
        image = apply(search)
        progress = state.progress.note_product(norm(image) / nonzero(norm(search)))
        # Gram–Schmidt twice is as stable as the modified form, and needs no inner loop.
        rest, column = image, jnp.zeros(restart + 1, b.dtype)
        for _ in range(2):
            overlap = state.basis @ rest
            rest, column = rest - overlap @ state.basis, column + overlap
        height, column = norm(rest), state.rotation @ column
        pivot = jnp.hypot(column[k], height)
        regular = pivot > epsilon(b) * norm(image)
        cosine = jnp.where(regular, column[k] / pivot, 1)
        sine = jnp.where(regular, height / pivot, 0)
        upper, lower = state.rotation[k], state.rotation[k + 1]
        rotation = state.rotation.at[k].set(cosine * upper + sine * lower)
        rotation = rotation.at[k + 1].set(cosine * lower - sine * upper)
        columns = k + regular
        left = size * jnp.abs(rotation[columns, 0])
        return _ArnoldiState(
            progress._replace(
                solved=left <= limits.tolerance,
                halted=progress.halted | ~regular,
            ),
            state.basis.at[k + 1].set(jnp.where(regular, rest / nonzero(height), 0)),
            state.triangle.at[k].set(jnp.where(regular, column.at[k].set(pivot), index == k)),
            rotation,
            columns,
        )

    def cycle(progress: _Progress) -> _Progress:
        size = norm(progress.residual)
        basis = jnp.zeros((restart + 1, b.size), b.dtype).at[0].set(progress.residual / size)
        identity = jnp.eye(restart + 1, dtype=b.dtype)
        end = while_loop(
            lambda state: state.progress.goes_on(limits) & (state.columns < restart),
            lambda state: extend(state, size),
            _ArnoldiState(progress, basis, identity, identity, jnp.int32(0)),
        )
        rotated = size * end.rotation[:, 0]
        explained = jnp.where(index < end.columns, rotated, 0)
        weights = lax.linalg.triangular_solve(end.triangle, explained[None], lower=True)[0]
        residual = (rotated - explained) @ end.rotation @ end.basis
        return end.progress._replace(
            solution=progress.solution + precondition(weights @ end.basis),
            residual=residual,
            halted=end.progress.halted | ~(norm(residual) < STAGNATION * size),
        )

    start = _Progress.start(b, limits)
    return while_loop(lambda progress: progress.goes_on(limits), cycle, start).result(b)
