"""A derivative and its preconditioner, set up for Krylov methods."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when, zeros_unless
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import epsilon, nonzero, norm
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Derivative, Problem

# GMRES keeps its basis within this many numbers, but always has room for a few vectors.
BASIS_BUDGET = 2**18
RESTART_RANGE = (20, 80)


class KrylovSystem:
    """A derivative with the user's preconditioner, or else its manifold's if that is `wanted`.

    `typical` is what is already known of the derivative's norm. The preconditioner is that
    of the derivative plus `shift` times the identity.
    """

    def __init__(
        self,
        problem: Problem,
        frame: Frame,
        derivative: Derivative,
        typical: Array,
        shift: Array | float = 0.0,
        wanted: Array | bool = True,
    ) -> None:
        self.coordinates, self.frame, self.derivative = problem.coordinates, frame, derivative
        self.dim, self.wanted = self.coordinates.dim(frame), wanted
        # Rounding delays Krylov methods past their `dim` steps, but not without end.
        self.max_products = min(10 * self.dim + 20, 5000)
        self.setup_products: Array | int = 0
        self.spectrum, self.given = None, problem.preconditioner
        # MINRES needs a definite preconditioner, which a user's is only at a minimum.
        self.is_definite = self.given is None or problem.goal == "minimum"
        if wanted is not False and self.coordinates.preconditioned and self.given is None:
            probes = self.coordinates.probes(frame)
            measure = functools.partial(self._measure, probes, typical, shift)
            self.spectrum = (
                measure() if wanted is True else zeros_unless(jnp.asarray(wanted), measure)
            )
            self.setup_products = len(probes) * wanted

    def _measure(self, probes: list[Array], typical: Array, shift: Array | float) -> Any:
        responses = [self.derivative.apply(probe) + shift * probe for probe in probes]
        for probe, response in zip(probes, responses, strict=True):
            typical = jnp.maximum(typical, norm(response) / norm(probe))
        return self.coordinates.spectrum(self.frame, responses, typical)

    def precondition(self, s: Array) -> Array:
        if self.given is not None:
            x, v = self.coordinates.point(self.frame), self.coordinates.from_local(self.frame, s)
            return self.coordinates.to_local(self.frame, self.given(x, v)).astype(s.dtype)
        if self.spectrum is None:
            return s
        apply = functools.partial(self.coordinates.precondition, self.frame, self.spectrum, s)
        return apply() if self.wanted is True else when(jnp.asarray(self.wanted), apply, s)

    def solve(self, b: Array, limits: krylov.Stopping, transposed: bool = False) -> krylov.Result:
        """Solve with the derivative or its adjoint, which need not be definite."""
        if self.derivative.symmetric and self.is_definite:
            return krylov.minres(self.derivative.apply, b, self.precondition, limits)
        fewest, most = RESTART_RANGE
        restart = min(self.dim, most, max(fewest, BASIS_BUDGET // b.size))
        apply = self.derivative.adjoint if transposed else self.derivative.apply
        return krylov.gmres(apply, b, self.precondition, limits, restart)

    def least_squares(
        self,
        b: Array,
        scale: Array,
        limits: krylov.Stopping,
        radius: Array | float,
        transposed: bool = False,
    ) -> tuple[krylov.Result, krylov.Exit, Array]:
        """CG on the normal equations, which is slow but cannot stall; and their right-hand side.

        `scale` is the derivative's rough norm, which keeps its square in range.
        """
        maps = self.derivative.apply, self.derivative.adjoint
        apply, adjoint = maps[::-1] if transposed else maps
        scale = nonzero(scale)
        descent = adjoint(b / scale) / scale
        result, exit = krylov.cg(
            lambda s: adjoint(apply(s) / scale) / scale, descent, lambda s: s, limits, radius
        )
        return result, exit, descent

    def solve_surely(
        self, b: Array, limits: krylov.Stopping, transposed: bool = False
    ) -> krylov.Result:
        """`solve`, with the normal equations to finish what restarted GMRES could not."""
        first = self.solve(b, limits, transposed)
        if self.derivative.symmetric and self.is_definite:
            return first
        stalled = limits.active & ~first.solved

        def finish() -> krylov.Result:
            tight = krylov.Stopping(epsilon(b), self.max_products, stalled)
            rest = self.least_squares(
                first.residual, first.operator_norm, tight, jnp.inf, transposed
            )
            solution = first.solution + rest[0].solution
            apply = self.derivative.adjoint if transposed else self.derivative.apply
            residual = b - apply(solution)
            solved = norm(residual) <= limits.tolerance * norm(b)
            return first._replace(solution=solution, residual=residual, solved=solved)

        return when(stalled, finish, first)

    @property
    def probe_tolerance(self) -> float:
        """A generic vector's part along a given direction is below this once in 1,000."""
        return 1e-3 / self.dim**0.5
