"""Newton's equation for the KKT conditions (Nocedal and Wright, section 19.3).

    (H + Σ + τM) dx + Aᵀ dy = −g
               A dx − Θ dy = −r

Θ is diagonal. It is given a tiny floor, so that constraints may be redundant, and then dy is
eliminated. What is left is definite just if H + Σ + τM is definite along the constraints, and the
shift τ grows until that is so. M is the metric of the `Sizes`.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import batched_alike, while_loop
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import triangular
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.direct import shifted
from jaxdnm.linear.direct.backend import TRACED
from jaxdnm.linear.equilibration import NORM_SAMPLES
from jaxdnm.problem.lagrangian import Lagrangian

# After a failure τ is at least this.
FIRST_SHIFT = 1e-4
MOST_RETRIES = 24
# The floor of Θ is eps to this power. Products round at its reciprocal, and a QR at the root.
DENSE_POWER, KRYLOV_POWER = 0.75, 0.4


class KKTSystem(NamedTuple):
    gradient: Array  # g.
    diagonal: Array  # Σ.
    residuals: Array  # r.
    softness: Array  # Θ, which is infinite for a constraint that is left out.
    free: Array
    metric: Array
    damping: Array  # The least τ,
    last_shift: Array  # and the last that was needed.
    is_hard: Array  # Θ is zero or infinite.
    factorises: Array  # An earlier step has, so conjugate gradients are not to be tried again.


class KKTStep(NamedTuple):
    x: Array
    y: Array
    unresolved: Array  # What the floor of Θ has left of each residual.
    compliance: Array  # Roughly how far each constraint gives way to a unit force.
    shift: Array  # τ, or zero if the damping sufficed.
    products: Array
    has_factorised: Array


class KKTAttempt(NamedTuple):
    step: Array
    left: Array  # Θ dy.
    is_definite: Array
    is_solved: Array
    products: Array


class _Retries(NamedTuple):
    found: KKTAttempt
    shift: Array
    tries: Array


class KKTMatrix(abc.ABC):
    """H and A in the free coordinates, as one linear solver holds them."""

    at: Lagrangian
    curvatures: Array  # The size of the diagonal of H.
    objective_curvatures: Array  # The same without the constraints.
    products: int  # Those that it took to set up.

    @abc.abstractmethod
    def jacobian(self, s: Array) -> Array:
        """A s."""

    @abc.abstractmethod
    def transposed(self, w: Array) -> Array:
        """Aᵀw."""

    @abc.abstractmethod
    def row_norms(self, moves: Array) -> Array:
        """Those of A diag(`moves`)."""

    @abc.abstractmethod
    def column_norms(self, weights: Array) -> Array:
        """Those of diag(`weights`) A."""

    @abc.abstractmethod
    def solve(self, system: KKTSystem) -> KKTStep: ...


class SampledKKT(KKTMatrix):
    """For a solver that sees only products. Norms are estimated from a few of them."""

    products = NORM_SAMPLES

    def __init__(self, at: Lagrangian, free: Array, typical: Array, is_exact: Array) -> None:
        self.at, self.free, self.typical, self.is_exact = at, free, typical, is_exact

        def both(s: Array) -> Array:
            s = jnp.where(free, at.tangent_part(s), 0)
            own = at.objective_derivative.apply(s)
            whole = at.weight * own + at.constraint_hessian(s)
            return jnp.where(free, jnp.stack([whole, own]), 0).ravel()

        curvatures = _sampled(both, typical).reshape(2, -1) / typical
        self.curvatures, self.objective_curvatures = map(at.pool, curvatures)

    def jacobian(self, s: Array) -> Array:
        return self.at.jacobian(s)

    def transposed(self, w: Array) -> Array:
        at, vjp = self.at, jax.linear_transpose(self.at.jacobian, self.at.objective_gradient)
        return at.tangent_part(vjp(vary_like(w, at.values))[0])

    def row_norms(self, moves: Array) -> Array:
        return _sampled(lambda s: self.jacobian(self.at.tangent_part(s)), moves)

    def column_norms(self, weights: Array) -> Array:
        return _sampled(self.transposed, weights)


class Condensed:
    """(H + Σ + τM + AᵀDA) dx = b, in unknowns for which M + Σ is the identity."""

    def __init__(self, linear: KKTMatrix, system: KKTSystem, power: float) -> None:
        self.linear, self.system, free = linear, system, system.free
        self.scales = jnp.where(free, 1 / jnp.sqrt(system.metric + system.diagonal), 0)
        self.rows = linear.row_norms(self.scales)
        self.floor = Precision(self.scales).eps ** power * self.rows**2
        softness = system.softness + self.floor
        self.weights = jnp.where(softness > 0, 1 / softness, 0)
        gradient = system.gradient + linear.transposed(self.weights * system.residuals)
        self.b = jnp.where(free, -self.scales * gradient, 0)

    def diagonal(self, shift: Array) -> Array:
        system = self.system
        return jnp.where(system.free, (system.diagonal + shift * system.metric) * self.scales**2, 1)

    def left(self, step: Array) -> Array:
        return self.linear.jacobian(self.scales * step) + self.system.residuals

    def solve(self, attempt: Callable[[Array], KKTAttempt]) -> tuple[KKTStep, Array]:
        """`attempt` solves with a given τ. The flag says whether the equation was solved."""
        system, no = self.system, jnp.asarray(False)
        # Along a valley this keeps rounding from making a long step.
        least = jnp.maximum(system.damping, Precision(self.b).negligible)

        def retry(state: _Retries) -> _Retries:
            larger = shifted.raised(TRACED, state.shift, system.last_shift)
            shift = jnp.where(state.tries == 0, least, jnp.maximum(larger, FIRST_SHIFT))
            found = attempt(shift)
            found = found._replace(products=state.found.products + found.products)
            return _Retries(found, shift, state.tries + 1)

        nothing = KKTAttempt(self.b, system.residuals, no, no, products=jnp.int32(0))
        found, shift, tries = while_loop(
            lambda state: ~state.found.is_definite & (state.tries < MOST_RETRIES),
            retry,
            batched_alike(_Retries(nothing, least, tries=jnp.int32(0))),
        )
        dx = jnp.where(found.is_definite, self.scales * found.step, jnp.nan)
        share = jnp.where(system.softness + self.floor > 0, self.floor * self.weights, 1)
        step = KKTStep(
            x=self.linear.at.tangent_part(dx),
            y=self.weights * found.left,
            unresolved=share * self.left(found.step),
            compliance=self.rows**2,
            shift=jnp.where(tries > 1, shift, 0),
            products=found.products,
            has_factorised=no,
        )
        return step, found.is_solved


def _sampled(apply: Callable[[Array], Array], sizes: Array) -> Array:
    """Roughly the norms of the rows of a map, and exactly those with one entry."""
    generic = generic_array(Probe.KKT_SIZES, (NORM_SAMPLES, len(sizes)), sizes.dtype)
    generic *= 1 / jnp.sqrt(jnp.sum(generic**2, axis=0))
    return row_lengths(jax.vmap(apply)(generic * sizes).T)


def row_lengths(rows: Array) -> Array:
    return triangular.row_norms(rows) if rows.size else jnp.zeros(len(rows), rows.dtype)
