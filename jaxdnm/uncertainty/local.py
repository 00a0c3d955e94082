"""A problem's derivatives at one point, as matrices in an orthonormal basis."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.basis import Basis
from jaxdnm.manifolds.semidefinite import has_closed_cone, moved_onto_edge
from jaxdnm.problem.field import images_of
from jaxdnm.problem.lagrangian import weighted_constraints
from jaxdnm.problem.modes import Function
from jaxdnm.problem.statement import Statement


class Local:
    def __init__(
        self,
        statement: Statement,
        parameters: list[Array],
        point: Any,
        of: Callable[[Any], Any],
        noise: Array | None,
    ) -> None:
        if has_closed_cone(statement.manifold):
            point = moved_onto_edge(statement.manifold, point)
        self.statement, self.parameters, self.point = statement, parameters, point
        self.of, self.noise, self.precision = of, noise, Precision(flatten(point))
        self.coordinates = statement.manifold._coordinates()
        self.frame = self.coordinates.frame(point)
        self.basis = Basis(self.coordinates, lax.stop_gradient(self.frame))
        self.magnitudes = self.coordinates.magnitudes(self.basis.frame)

    def slopes(self, function: Function) -> tuple[Array, Array]:
        """A real vector, and its derivative along each row of the basis."""
        values, jvp = self.statement.linearized(function, self.parameters)(self.point)
        rows = images_of(lambda s: jvp(self.coordinates.from_local(self.frame, s)), self.basis.rows)
        return values, rows

    def expansion(self) -> tuple[Array, Array, Array]:
        """The objective's value, gradient and Hessian."""
        return self._expand(dataclasses.replace(self.statement, bounds=None), self.parameters)

    def hessian_product(self, step: Array, direction: Array) -> Array:
        """The Hessian times `direction`, at the end of `step`. Nothing here is differentiated."""
        origin, (step, direction) = self.basis.frame, map(self.basis.vector, (step, direction))
        target = self.coordinates.walk(origin, step, geodesic=False)
        statement = dataclasses.replace(self.statement, bounds=None)
        _, derivative = statement.pose(lax.stop_gradient(self.parameters)).linearize(target)
        image = derivative.apply(self.coordinates.carry(origin, target, direction, parallel=False))
        return self.basis.components(self.coordinates.carry(target, origin, image, parallel=False))

    def constraint_hessian(self, multipliers: Array) -> Array:
        """What the constraints add to the Hessian of the Lagrangian."""
        statement = weighted_constraints(self.statement)
        return self._expand(statement, [*self.parameters, multipliers])[2]

    def face_curvature(self, multipliers: Array | None) -> Array:
        """The part 2 tr(V Z V) of the Hessian on closed cones, where Z is the gradient in P."""
        differential = self.statement.pose(self.parameters).evaluate(self.point)[1]
        if multipliers is not None:
            weighted = weighted_constraints(self.statement).pose([*self.parameters, multipliers])
            differential = jax.tree.map(jnp.add, differential, weighted.evaluate(self.point)[1])

        def linear(x: Any, _: list[Array]) -> Array:
            rows = map(jax.tree.leaves, (self.statement.manifold._slots(), differential, x))
            terms = [
                jnp.sum(z * p).real for s, z, p in zip(*rows, strict=True) if s.is_semidefinite
            ]
            return jnp.stack(terms).sum()

        return self._expand(Statement("minimum", self.statement.manifold, linear), [])[2]

    def eigenvalues(self) -> Array:
        value, _, hessian = self.expansion()
        # LAPACK can spin on an infinity.
        is_finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(hessian))
        return jnp.where(is_finite, jnp.linalg.eigvalsh(jnp.where(is_finite, hessian, 0)), jnp.nan)

    def _expand(self, statement: Statement, parameters: list[Array]) -> tuple[Array, Array, Array]:
        iterate, derivative = statement.pose(parameters).linearize(self.frame)
        hessian = self.basis.matrix(derivative.apply, symmetric=True)
        return iterate.value, self.basis.components(iterate.residual), hessian
