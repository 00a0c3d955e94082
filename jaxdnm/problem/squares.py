"""A sum of squares: an objective whose derivative also has the residuals and their Jacobian."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten, real_dtype, unflatten
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import epsilon
from jaxdnm.manifolds.coordinates import Frame, Point
from jaxdnm.problem import modes
from jaxdnm.problem.field import Derivative, Iterate, Problem, Squares, gradient_of
from jaxdnm.problem.losses import Residuals


@dataclass(frozen=True, kw_only=True)
class SquaresProblem(Problem):
    residuals: Callable[[Point], Residuals]
    is_fit = True

    def _linearize(self, frame: Frame) -> tuple[Iterate, Derivative]:
        """One linearisation gives J, S and the Hessian, so the function is compiled once."""
        if self.one_mode_only:
            return self._linearize_in_any_mode(frame)

        def terms(x: Point) -> tuple[Any, Residuals]:
            found = self.residuals(x)
            return (found.values, found.rest), found

        def expand(frame: Frame, change: Array) -> tuple[tuple[Array, Array], Residuals]:
            """The gradient if only the residuals were moved, by `change`; and the residuals."""
            parts, pullback, found = jax.vjp(terms, self.coordinates.point(frame), has_aux=True)
            values, others = parts
            forces = (found.weights * (lax.stop_gradient(values) + change)).astype(values.dtype)
            (differential,) = pullback((forces, jax.tree.map(jnp.ones_like, others)))
            return (gradient_of(self.coordinates, frame, differential), values), found

        like = jax.eval_shape(lambda: self.residuals(self.coordinates.point(frame)).values)
        rest = vary_like(jnp.zeros(like.shape, like.dtype), like)
        (gradient, _), linear, found = jax.linearize(expand, frame, rest, has_aux=True)

        def along(s: Array, change: Array = rest) -> tuple[Array, Array]:
            velocity = vary_like(self.coordinates.velocity(frame, s), frame)
            image, moved = linear(velocity, change)
            return self.coordinates.tangent_part(frame, image), moved

        roots = jnp.sqrt(found.weights)
        squares = Squares(
            roots * found.values, lambda s: roots * along(s)[1], lambda s: along(s)[0]
        )
        value = vary_like(jnp.asarray(found.cost, real_dtype(frame)), frame)
        derivative = Derivative(lambda s: along(s, along(s)[1])[0], True, squares=squares)
        return self._iterate(frame, gradient, value), derivative

    def _values(self, x: Point) -> tuple[Array, Residuals]:
        found = self.residuals(x)
        return found.values, found

    def _linearize_in_any_mode(self, frame: Frame) -> tuple[Iterate, Derivative]:
        iterate, derivative = super()._linearize(frame)
        x = self.coordinates.point(frame)
        found = self.residuals(x)
        roots = jnp.sqrt(found.weights)

        def values(flat: Array) -> Array:
            return self.residuals(unflatten(flat, x)).values

        def jacobian(s: Array) -> Array:
            v = vary_like(self.coordinates.from_local(frame, s), frame)
            return roots * modes.jvp(values, flatten(x), flatten(v))

        squares = Squares(roots * found.values, jacobian, None)
        return iterate, dataclasses.replace(derivative, squares=squares)

    def linearize_by_differences(self, frame: Frame, typical: Array) -> tuple[Iterate, Derivative]:
        """In flat space: J as a matrix, and S by central differences of Jᵀr with r held.

        Through an ODE solver, a second derivative takes ten times as long to compile as a first.
        """
        at = self.coordinates.position(frame)
        flat = jax.jit(lambda vector: self._values(self.coordinates.from_local(frame, vector)))
        matrix, found = modes.jacobian(flat, at)
        roots = jnp.sqrt(found.weights)

        def gradient(vector: Array) -> Array:
            return modes.vjp(flat, vector, lambda moved: moved.weights * found.values)

        def second(s: Array) -> Array:
            """The points go in turn, as a batch of ODE solves is slow to compile too."""
            sizes = epsilon(at) ** (1 / 3) * typical
            points = jnp.vstack([at + jnp.diag(sizes), at - jnp.diag(sizes)])
            ahead, behind = jnp.split(lax.map(gradient, points), 2)
            return s / (2 * sizes) @ (ahead - behind)

        def apply(s: Array) -> Array:
            return found.weights * (matrix @ s) @ matrix + second(s)

        squares = Squares(roots * found.values, lambda s: roots * (matrix @ s), second)
        value = vary_like(jnp.asarray(found.cost, at.dtype), frame)
        iterate = self._iterate(
            frame, (found.weights * found.values @ matrix).astype(at.dtype), value
        )
        return iterate, Derivative(apply, True, squares=squares)


class PenalisedProblem(SquaresProblem):
    """Any objective plus squares. The sparse solver takes those apart, as one may be dense."""

    is_fit = False
