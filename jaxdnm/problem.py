"""A vector field in local coordinates: its value, its covariant derivative and the adjoint."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.arrays import real_dtype
from jaxdnm.linalg.basic import hermitian_part, norm
from jaxdnm.manifolds.coordinates import Coordinates, Frame, Point

Goal = Literal["zero", "stationary", "minimum"]

# Each column holds a copy of all the function's intermediate arrays.
COLUMNS_AT_ONCE = 32


class Iterate(NamedTuple):
    """A frame, and what the function gives there."""

    frame: Frame
    value: Array  # Zero for a field.
    residual: Array
    residual_norm: Array


@dataclass(frozen=True)
class Derivative:
    """∇X at one frame, as a linear map of local coordinates."""

    apply: Callable[[Array], Array]
    symmetric: bool

    def adjoint(self, s: Array) -> Array:
        return self.apply(s) if self.symmetric else jax.linear_transpose(self.apply, s)(s)[0]

    def matrix(self, basis: Array) -> Array:
        """The map in the basis of these orthonormal rows."""
        if len(basis) <= COLUMNS_AT_ONCE:
            images = jax.vmap(self.apply)(basis)
        else:
            images = jax.lax.map(self.apply, basis, batch_size=COLUMNS_AT_ONCE)
        matrix = basis @ images.T
        return hermitian_part(matrix) if self.symmetric else matrix


@dataclass(frozen=True)
class Problem:
    """The field to make vanish: `function` itself, or its Riemannian gradient."""

    function: Callable[[Point], Any]
    coordinates: Coordinates
    goal: Goal
    data_size: int = 0  # How many numbers the function reads, as a guide to its cost.
    linear_solver: str = "auto"

    @property
    def is_gradient(self) -> bool:
        return self.goal != "zero"

    def value(self, x: Point) -> Array:
        return jnp.asarray(self.function(x), real_dtype(x))

    def field(self, frame: Frame) -> tuple[Array, Array]:
        """The field's coordinates, and the objective's value."""
        x = self.coordinates.point(frame)
        if not self.is_gradient:
            v = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), self.function(x), x)
            return self.coordinates.to_local(frame, v), jnp.zeros((), real_dtype(x))
        # In orthonormal coordinates the gradient is the differential itself.
        value, differential = jax.value_and_grad(self.value)(x)
        like = jax.ShapeDtypeStruct((self.coordinates.size(frame),), value.dtype)
        pull_back = jax.linear_transpose(lambda s: self.coordinates.from_local(frame, s), like)
        return pull_back(differential)[0], value

    def linearize(self, frame: Frame) -> tuple[Iterate, Derivative]:
        """∇X is the plain derivative of the field's coordinates in a parallel frame."""
        residual, differential, value = jax.linearize(self.field, frame, has_aux=True)

        def apply(s: Array) -> Array:
            change = differential(self.coordinates.velocity(frame, s))
            return self.coordinates.tangent_part(frame, change)

        # Projecting again removes the rounding that a large normal part left behind.
        residual = self.coordinates.tangent_part(frame, residual)
        return Iterate(frame, value, residual, norm(residual)), Derivative(apply, self.is_gradient)
