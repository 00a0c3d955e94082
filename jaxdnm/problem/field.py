"""A vector field in local coordinates: its value, its covariant derivative and the adjoint."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import select
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import norm
from jaxdnm.manifolds.coordinates import Coordinates, Frame, Point, Tangent
from jaxdnm.problem.box import Box
from jaxdnm.problem.sparsity_cache import SparsityCache

Goal = Literal["zero", "stationary", "minimum"]

# Each column holds a copy of all the function's intermediate arrays.
COLUMNS_AT_ONCE = 32


def evaluator(
    function: Callable[[Point], Any], is_field: bool
) -> Callable[[Point], tuple[Array, Any]]:
    """The value and the differential of an objective, or zero and the vector of a field."""

    def field(x: Point) -> tuple[Array, Any]:
        pairs = zip(jax.tree.leaves(function(x)), jax.tree.leaves(x), strict=True)
        vector = jax.tree.unflatten(
            jax.tree.structure(x), [jnp.asarray(v, a.dtype) for v, a in pairs]
        )
        return vary_like((jnp.zeros((), real_dtype(x)), vector), x)

    def value(x: Point) -> Array:
        return vary_like(jnp.asarray(function(x), real_dtype(x)), x)

    return field if is_field else jax.value_and_grad(value)


def images_of(apply: Callable[[Array], Array], rows: Array) -> Array:
    """A linear map of each row."""
    if len(rows) <= COLUMNS_AT_ONCE:
        return jax.vmap(apply)(rows)
    return jax.lax.map(apply, rows, batch_size=COLUMNS_AT_ONCE)


def gradient_of(coordinates: Coordinates, frame: Frame, differential: Any) -> Array:
    """In orthonormal coordinates the gradient is the differential itself."""
    like = vary_like(jnp.zeros(coordinates.size(frame), real_dtype(frame)), frame)
    return jax.linear_transpose(lambda s: coordinates.from_local(frame, s), like)(differential)[0]


class Iterate(NamedTuple):
    """A frame, and what the function gives there."""

    frame: Frame
    value: Array  # Zero for a field.
    residual: Array
    residual_norm: Array


class Squares(NamedTuple):
    """For a sum of squares, whose gradient is Jᵀr and whose Hessian is JᵀJ + S."""

    residuals: Array  # r.
    jacobian: Callable[[Array], Array]
    second: Callable[[Array], Array] | None  # S. None if fun has only one mode of differentiation.


@dataclass(frozen=True)
class Derivative:
    """∇X at one frame, as a linear map of local coordinates."""

    apply: Callable[[Array], Array]
    symmetric: bool
    free: Array | None = None  # Within bounds, the coordinates that it reads and writes.
    unrestricted: "Derivative | None" = None  # Within bounds, that of them all.
    squares: Squares | None = None

    def restricted(self, free: Array) -> "Derivative":
        def within(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda s: jnp.where(free, apply(jnp.where(free, s, 0)), 0)

        squares = None
        if self.squares is not None:
            residuals, jacobian, second = self.squares
            second = second and within(second)
            squares = Squares(residuals, lambda s: jacobian(jnp.where(free, s, 0)), second)
        return Derivative(within(self.apply), self.symmetric, free, self, squares)

    @property
    def parts(self) -> tuple[Callable[[Array], Array] | None, Callable[[Array], Array]]:
        """J, if there is one, and S, for a Hessian JᵀJ + S."""
        if self.squares is None:
            return None, self.apply
        _, jacobian, second = self.squares

        def rest(s: Array) -> Array:
            return self.apply(s) - jax.linear_transpose(jacobian, s)(jacobian(s))[0]

        return jacobian, second or rest

    def adjoint(self, s: Array) -> Array:
        return self.apply(s) if self.symmetric else jax.linear_transpose(self.apply, s)(s)[0]


@dataclass(frozen=True)
class Problem:
    """The field to make vanish: one that is given, or an objective's Riemannian gradient."""

    evaluate: Callable[[Point], tuple[Array, Any]]  # As `evaluator` makes it.
    coordinates: Coordinates
    goal: Goal
    data_size: int = 0  # How many numbers the function reads, as a guide to its cost.
    residual_count: int = 0  # That of a fit.
    linear_solver: str = "auto"
    one_mode_only: bool = False  # The function may have only one mode of differentiation.
    convex: bool = False  # The library knows that a solution exists, and that any zero is one.
    prefers_dense: bool = False  # It is likely to be ill conditioned.
    has_face: bool = False  # It is on a closed cone, whose edge only the whole Hessian shows.
    box: Box | None = None
    preconditioner: Callable[[Point, Tangent], Tangent] | None = None  # The user's.
    sparsity_cache: SparsityCache = dataclasses.field(default_factory=SparsityCache)
    is_fit: ClassVar[bool] = False  # The objective is a sum of squares.

    @property
    def is_preconditioned(self) -> bool:
        return self.preconditioner is not None or self.coordinates.preconditioned

    @property
    def is_gradient(self) -> bool:
        return self.goal != "zero"

    def field(self, frame: Frame) -> tuple[Array, Array]:
        """The field's coordinates, and the objective's value."""
        value, vector = self.evaluate(self.coordinates.point(frame))
        if not self.is_gradient:
            return self.coordinates.to_local(frame, vector), value
        return gradient_of(self.coordinates, frame, vector), value

    def walk(self, frame: Frame, step: Array, geodesic: bool) -> tuple[Frame, Array]:
        """Where `step` leads, and whether that is in range. If it is not, `frame` itself.

        So the user's function never sees an overflow, on which LAPACK can spin.
        """
        target = self.coordinates.walk(frame, step, geodesic)
        target = target if self.box is None else self.box.clip_frame(target)
        in_range = self.coordinates.is_in_range(target)
        return select(in_range, target, frame), in_range

    def visit(self, frame: Frame) -> Iterate:
        """The field alone, with no derivative of it."""
        return self._within_box(self._iterate(frame, *self.field(frame)))[0]

    def linearize(self, frame: Frame) -> tuple[Iterate, Derivative]:
        """The field and its derivative, without the coordinates that a bound holds."""
        iterate, derivative = self._linearize(frame)
        iterate, free = self._within_box(iterate)
        return iterate, derivative if free is None else derivative.restricted(free)

    def _within_box(self, iterate: Iterate) -> tuple[Iterate, Array | None]:
        if self.box is None:
            return iterate, None
        free = self.box.free(iterate.frame, iterate.residual)
        residual = jnp.where(free, iterate.residual, 0)
        return iterate._replace(residual=residual, residual_norm=norm(residual)), free

    def _linearize(self, frame: Frame) -> tuple[Iterate, Derivative]:
        """∇X is the plain derivative of the field's coordinates in a parallel frame."""
        if self.is_gradient and self.coordinates.has_connection:
            return self._linearize_by_formula(frame)
        residual, differential, value = jax.linearize(self.field, frame, has_aux=True)

        def apply(s: Array) -> Array:
            change = differential(vary_like(self.coordinates.velocity(frame, s), frame))
            return self.coordinates.tangent_part(frame, change)

        return self._iterate(frame, residual, value), Derivative(apply, self.is_gradient)

    def _linearize_by_formula(self, frame: Frame) -> tuple[Iterate, Derivative]:
        coordinates = self.coordinates
        differential, second, value = jax.linearize(
            lambda x: self.evaluate(x)[::-1], coordinates.point(frame), has_aux=True
        )
        iterate = self._iterate(frame, gradient_of(self.coordinates, frame, differential), value)

        def apply(s: Array) -> Array:
            change = second(vary_like(coordinates.from_local(frame, s), frame))
            connection_term = coordinates.connection(frame, iterate.residual, s)
            return coordinates.tangent_part(
                frame, gradient_of(self.coordinates, frame, change) + connection_term
            )

        return iterate, Derivative(apply, symmetric=True)

    def _iterate(self, frame: Frame, residual: Array, value: Array) -> Iterate:
        # Projecting again removes the rounding that a large normal part left behind.
        residual = self.coordinates.tangent_part(frame, residual)
        return Iterate(frame, value, residual, norm(residual))
