"""½ Σ wᵢ dist²(P, Cᵢ) in the affine-invariant metric, its derivatives, and a start near the mean.

With P = L Lᴴ and L⁻¹ Cᵢ L⁻ᴴ = Vᴴ exp(Λ) V, the gradient is −Σ wᵢ Vᴴ Λ V. The Hessian multiplies
the entry (j, k) of V S Vᴴ by h / tanh h, where h = (λⱼ − λₖ) / 2, so it is never below one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import repeat
from jaxdnm._kernel.jacobi import power_of_two_below
from jaxdnm.estimators.karcher.stack import (
    Decomposed,
    Spectra,
    Stack,
    can_carry,
    composed,
    decompose,
    factorise,
    scaled_condition,
    stack_of,
)
from jaxdnm.linalg import basic
from jaxdnm.linalg.basic import adjoint, hermitian_part, matmul
from jaxdnm.linalg.stacks import across_stack, product
from jaxdnm.manifolds.positive_definite import is_nearly_a_point

# Below this, two terms of its series give h / tanh h better than the quotient does.
SMALL_GAP = 0.03
# Convergence is quadratic, and a start needs only a few digits.
MIDPOINT_ROUNDS = 4


class Variance(NamedTuple):
    """Points are in units of `unit`², and each matrix is scaled apart, so nothing overflows."""

    stack: Stack
    unit: Array
    start: Array
    condition: Array  # How far the gradient moves, for a relative change in each entry of the data.

    @property
    def is_valid(self) -> Array:
        """Whether all the matrices are positive definite."""
        return ~jnp.isnan(self.condition)


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    error: Array  # In the gradient's norm, from rotations that stopped early.
    spread: Array  # At least the mean condition number of the whitened matrices.


def variance_of(mats: Array, shares: Array, count: Array | None) -> Variance:
    """The start is the midpoint of the arithmetic and harmonic means, right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """
    stack, (pair, log_size, conditions) = stack_of(mats, shares, count, _prepare)
    # A mean and the inverse of a harmonic mean. Averaging both ways closes in on the midpoint.
    closer = repeat(MIDPOINT_ROUNDS, lambda p: (p + _inverse(p)[::-1]) / 2, pair)
    midpoint = jnp.where(jnp.all(jnp.isfinite(closer)), closer[0], pair[0])
    unit = power_of_two_below(size := jnp.exp(log_size))
    stack = stack._replace(sizes=stack.sizes / unit)
    return Variance(stack, unit, (size / unit) ** 2 * midpoint, jnp.sqrt(conditions))


@across_stack
def _prepare(item: tuple[Array, Array]) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    matrix, share = item
    factor, size = factorise(matrix)
    inverse_factor = basic.invert_lower(adjoint(factor))
    pair = jnp.stack(
        [matrix * (1 / size) * (1 / size), product(adjoint(inverse_factor), inverse_factor)]
    )
    condition = scaled_condition(adjoint(factor), inverse_factor)
    # The rounding errors of the matrices are independent, so their squares add up.
    squared = jnp.where(is_nearly_a_point(matrix, condition), share * condition**2, jnp.nan)
    return factor, size, (pair, jnp.log(size), squared)


def _inverse(a: Array) -> Array:
    inverse_factor = basic.invert_lower(basic.cholesky(a))
    return matmul(adjoint(inverse_factor), inverse_factor)


def evaluate(
    stack: Stack, last: Spectra, factor: Array, change: Array, afresh: Array, allowed: Array
) -> tuple[Spectra, Evaluation]:
    """At L = `factor`, which is the last one times `change`. The gradient may err by `allowed`."""
    inverse_factor = basic.invert_lower(
        jnp.where(afresh, factor, change) if can_carry(stack) else factor
    )
    found, total = decompose(
        stack, last, adjoint(inverse_factor), afresh, allowed / len(factor), _measure
    )
    if not can_carry(stack):
        # Whitening afresh rounds anew each time.
        total = total._replace(spread=total.spread * scaled_condition(factor, inverse_factor))
    return found, total._replace(gradient=hermitian_part(total.gradient))


def _measure(matrix: Decomposed) -> tuple[Array, Evaluation]:
    vectors, squares, cosine, size = matrix
    logs = jnp.log(squares) + 2 * jnp.log(size)
    half, a, b = (logs[:, None] - logs) / 2, squares[:, None], squares
    curvatures = jnp.where(jnp.abs(half) < SMALL_GAP, 1 + half * half / 3, half * (a + b) / (a - b))
    return curvatures, Evaluation(
        value=jnp.sum(logs * logs) / 2,
        gradient=composed(-logs, vectors),
        error=cosine * jnp.sum(1 + jnp.abs(logs)),
        spread=jnp.sum(squares) * jnp.sum(1 / squares),
    )
