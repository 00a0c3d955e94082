"""Newton's equation for the KKT conditions, by a factorisation or by conjugate gradients.

    (H + Σ + τM) dx + Aᵀ dy = −g
               A dx − Θ dy = −r

Θ is diagonal. It is given a tiny floor, so that constraints may be redundant, and then dy is
eliminated. What is left is definite just if H + Σ + τM is definite along the constraints, and the
shift τ grows until that is so. M is the metric of the `Sizes`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import batched_alike, one_at_a_time, while_loop
from jaxdnm.constraints.lagrangian import Expansion, Matrices, Operators
from jaxdnm.linalg import krylov, triangular
from jaxdnm.linalg.basic import identity_like, matvec, nonzero, norm
from jaxdnm.linear.operators import DENSE_LIMIT, KrylovSystem
from jaxdnm.linear.sparse.messages import KKTAnswer, KKTRequest
from jaxdnm.linear.sparse.served import BlockBasis, Served
from jaxdnm.linear.tolerances import Precision

# After a failure τ is at least this, and grows by this factor.
FIRST_SHIFT, GROWTH = 1e-4, 4
# It starts from this share of the last. At 1 / GROWTH it could stay too large for ever.
DECAY = 1 / 3
MOST_ATTEMPTS = 24
# The floor of Θ is eps to this power. Products round at its reciprocal, and a QR at the root.
DENSE_POWER, KRYLOV_POWER = 0.75, 0.4
# The share of the residual that CG may leave.
FORCING = 1e-3
# CG removes so many large eigenvalues at little cost. More are left to its scaling.
FEW_CONSTRAINTS = 64


class System(NamedTuple):
    gradient: Array  # g.
    diagonal: Array  # Σ.
    residuals: Array  # r.
    softness: Array  # Θ, which is infinite for a constraint that is left out.
    free: Array
    metric: Array
    damping: Array  # The least τ,
    last_shift: Array  # and the last that was needed.
    is_hard: Array  # Θ is zero or infinite.


class Step(NamedTuple):
    x: Array
    y: Array
    unresolved: Array  # What the floor of Θ has left of each residual.
    compliance: Array  # Roughly how far each constraint gives way to a unit force.
    shift: Array  # τ, or zero if the damping sufficed.
    products: Array
    has_factorised: Array


class _Attempt(NamedTuple):
    step: Array
    left: Array  # Θ dy.
    is_definite: Array
    is_solved: Array
    products: Array


class _Condensed:
    """(H + Σ + τM + AᵀDA) dx = b, in unknowns for which M + Σ is the identity."""

    def __init__(self, linear: Matrices | Operators, system: System, power: float) -> None:
        self.linear, self.system, free = linear, system, system.free
        self.scales = jnp.where(free, 1 / jnp.sqrt(system.metric + system.diagonal), 0)
        self.rows = linear.row_norms(self.scales)
        self.floor = Precision(self.scales).eps ** power * self.rows**2
        softness = system.softness + self.floor
        self.weights = jnp.where(softness > 0, 1 / softness, 0)
        pull = system.gradient + linear.pull(self.weights * system.residuals)
        self.b = jnp.where(free, -self.scales * pull, 0)

    def diagonal(self, shift: Array) -> Array:
        system = self.system
        return jnp.where(system.free, (system.diagonal + shift * system.metric) * self.scales**2, 1)

    def left(self, step: Array) -> Array:
        return self.linear.push(self.scales * step) + self.system.residuals

    def solve(self, at: Expansion, attempt: Callable[[Array], _Attempt]) -> tuple[Step, Array]:
        """And whether the equation was solved."""
        system, precision = self.system, Precision(self.b)
        # Along a valley this keeps rounding from making a long step.
        least = jnp.maximum(system.damping, precision.negligible)

        def retry(state: tuple[_Attempt, Array, Array]) -> tuple[_Attempt, Array, Array]:
            last, shift, tries = state
            larger = jnp.maximum(
                GROWTH * shift, jnp.maximum(DECAY * system.last_shift, FIRST_SHIFT)
            )
            shift = jnp.where(tries == 0, least, larger)
            found = attempt(shift)
            return found._replace(products=last.products + found.products), shift, tries + 1

        no, count = jnp.asarray(False), jnp.int32(0)
        found, shift, tries = while_loop(
            lambda state: ~state[0].is_definite & (state[2] < MOST_ATTEMPTS),
            retry,
            batched_alike((_Attempt(self.b, system.residuals, no, no, count), least, count)),
        )
        dx = at.tangent_part(jnp.where(found.is_definite, self.scales * found.step, jnp.nan))
        left = self.left(found.step)
        unresolved = (
            jnp.where(system.softness + self.floor > 0, self.floor * self.weights, 1) * left
        )
        shift = jnp.where(tries > 1, shift, 0)
        step = Step(
            dx, self.weights * found.left, unresolved, self.rows**2, shift, found.products, no
        )
        return step, found.is_solved


def factorise(at: Expansion, linear: Matrices, system: System) -> Step:
    """AᵀDA would swamp H in rounding, so it is never formed, but whitened by a QR."""
    condensed = _Condensed(linear, system, DENSE_POWER)
    scales, inverse_factor = condensed.scales, None
    identity = identity_like(linear.hessian)
    # A redundant coordinate without curvature would magnify rounding.
    hessian = scales[:, None] * linear.hessian * scales + (identity - linear.tangents)
    if len(system.residuals):
        root = scales[:, None] * linear.jacobian.T * jnp.sqrt(condensed.weights)
        columns = jnp.pad(jnp.hstack([root, identity]), ((0, 1), (0, 0)))
        inverse_factor = triangular.invert(triangular.triangularise(columns)[0])

    def attempt(shift: Array) -> _Attempt:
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
        # Where redundant constraints disagree, if only by rounding, D would magnify that into dy.
        unbalanced = jnp.where(system.free, scales * system.gradient, 0) + matvec(own, step)
        left = -linear.push(scales * inverse(unbalanced))
        left = jnp.where(system.is_hard, left, condensed.left(step))
        is_definite = jnp.all(jnp.isfinite(step))
        return _Attempt(step, left, is_definite, is_definite, jnp.int32(0))

    return condensed.solve(at, attempt)[0]._replace(has_factorised=jnp.asarray(True))


def factorise_on_host(linear: Operators, system: System, typical: Array, is_exact: Array) -> Step:
    """By a sparse factor. Unless it `is_exact`, a fit has Gauss–Newton's Hessian."""
    from jaxdnm.linear.sparse import kkt

    at, condensed = linear.at, _Condensed(linear, system, DENSE_POWER)
    (jacobian, own), scales, weights = at.objective.parts, condensed.scales, condensed.weights
    weight = at.weight if jacobian is None else at.weight * is_exact
    rows = [] if jacobian is None else [lambda s: at.weight * jacobian(s)]
    rows += [at.push] if len(weights) else []
    first = (lambda s: jnp.concatenate([part(s) for part in rows])) if rows else None
    sparsity_cache, basis = (
        at.problem.sparsity_cache.part("KKT"),
        BlockBasis(at.problem.coordinates, at.frame),
    )
    served = Served(
        sparsity_cache, basis, typical, system.free, first, lambda s: weight * own(s) + at.bend(s)
    )

    def attempt(shift: Array) -> _Attempt:
        request = KKTRequest(
            basis.gather(scales),
            basis.gather(condensed.diagonal(shift)),
            basis.components(jnp.where(system.free, scales * system.gradient, 0)),
            system.residuals,
            weights,
            condensed.rows,
        )
        products, refusal, found = served.run(
            kkt.attempt, request, KKTAnswer(request.scales, weights, no)
        )
        # Without a step the path ends, and the ordinary solver names the cause.
        step = jnp.where(refusal > 0, jnp.nan, basis.vector(found.x))
        is_final = found.is_definite | (refusal > 0)
        return _Attempt(step, found.u / nonzero(weights), is_final, is_final, products)

    no = jnp.asarray(False)
    blank = Step(scales, weights, weights, weights, system.damping, jnp.int32(0), no)
    # The condition always holds, but a constant one would leave no branch.
    step = one_at_a_time(system.damping >= 0, lambda: condensed.solve(at, attempt)[0], blank)
    return step._replace(has_factorised=~no)


def iterate(linear: Operators, system: System, equalities: int, factorises: Array) -> Step:
    """CG, until it has once cost as much as a matrix would. Then it `factorises`, if one fits."""
    at, size, count = linear.at, len(system.free), len(system.residuals)
    condensed = _Condensed(linear, system, KRYLOV_POWER)
    scales, weights, problem = condensed.scales, condensed.weights, at.problem
    numbers = size * (size + count + problem.residual_count)
    fits = problem.linear_solver == "auto" and size <= DENSE_LIMIT and numbers <= 4 * DENSE_LIMIT**2
    aid = KrylovSystem(problem, at.frame, at.objective, system.damping, wanted=False)

    # The stiff rows fill b, though their part of the step is of modest length.
    rows = jnp.minimum(weights * condensed.rows, 1 / nonzero(condensed.rows)) * system.residuals
    plain = jnp.append(jnp.where(system.free, scales * system.gradient, 0), rows)
    tolerance = FORCING * jnp.minimum(norm(plain) / nonzero(norm(condensed.b)), 1)
    limits = krylov.Limits(tolerance, size if fits else aid.max_products, ~factorises)
    stiffness = jnp.ones_like(scales)
    if count - equalities > FEW_CONSTRAINTS:
        roots = jnp.where(jnp.arange(count) < equalities, 0, jnp.sqrt(weights))
        stiffness += at.pool(scales * linear.column_norms(roots)) ** 2

    def precondition(s: Array) -> Array:
        if problem.preconditioner is None:
            return s / stiffness
        units = jnp.where(system.free, jnp.sqrt(system.metric / stiffness), 0)
        return units * aid.precondition(units * s)

    def attempt(shift: Array) -> _Attempt:
        def apply(s: Array) -> Array:
            dx = at.tangent_part(scales * s)
            image = linear.hessian(dx) + linear.pull(weights * linear.push(dx))
            return jnp.where(system.free, scales * image, 0) + condensed.diagonal(shift) * s

        found, exit = krylov.cg(apply, condensed.b, precondition, limits, jnp.inf)
        is_definite = factorises | found.solved | ~exit.taken
        left = condensed.left(found.solution)
        return _Attempt(found.solution, left, is_definite, found.solved, found.products)

    step, is_solved = condensed.solve(at, attempt)
    if not fits:
        return step

    def fallback() -> Step:
        found = factorise(at, Matrices.of(at, system.free, jnp.asarray(True)), system)
        return found._replace(products=step.products + size)

    return one_at_a_time(factorises | ~is_solved, fallback, step)
