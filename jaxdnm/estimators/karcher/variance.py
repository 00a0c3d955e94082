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
    Block,
    Spectra,
    Stack,
    can_carry,
    decompose,
    factorise,
    scaled_condition,
    sum_of_products,
)
from jaxdnm.estimators.padding import update_blocks
from jaxdnm.linalg import basic
from jaxdnm.linalg.basic import adjoint, hermitian_part, matmul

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


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    error: Array  # In the gradient's norm, from rotations that stopped early.
    spread: Array  # At least the mean condition number of the whitened matrices.


def variance_of(mats: Array, shares: Array, count: Array | None) -> Variance:
    """The start is the midpoint of the arithmetic and harmonic means, right to second order.

    The mean is homogeneous in each matrix, so their sizes are averaged apart, exactly.
    """

    def update(_: object, mats: Array, shares: Array) -> tuple[object, tuple[Array, Array, Array]]:
        factors, sizes, whiteners, conditions = factorise(mats)
        pair = [sum_of_products(a, shares[:, None, None] * a) for a in (factors, whiteners)]
        totals = jnp.sum(shares * jnp.log(sizes)), jnp.sum((shares * conditions) ** 2)
        return (factors, sizes), (jnp.stack(pair), *totals)

    blank = jnp.zeros_like(mats), jnp.zeros_like(shares)
    (factors, sizes), (pair, log_size, squares) = update_blocks(update, count, blank, mats, shares)
    # A mean and the inverse of a harmonic mean. Averaging both ways closes in on the midpoint.
    closer = repeat(MIDPOINT_ROUNDS, lambda p: (p + _inverse(p)[::-1]) / 2, pair)
    midpoint = jnp.where(jnp.all(jnp.isfinite(closer)), closer[0], pair[0])
    unit = power_of_two_below(size := jnp.exp(log_size))
    stack = Stack(factors, sizes / unit, shares, count)
    return Variance(stack, unit, (size / unit) ** 2 * midpoint, jnp.sqrt(squares))


def _inverse(a: Array) -> Array:
    whitener = basic.invert_lower(basic.cholesky(a))
    return matmul(adjoint(whitener), whitener)


def evaluate(
    stack: Stack, last: Spectra, factor: Array, change: Array, afresh: Array, allowed: Array
) -> tuple[Spectra, Evaluation]:
    """At L = `factor`, which is the last one times `change`. The gradient may err by `allowed`."""
    whitener = basic.invert_lower(jnp.where(afresh, factor, change) if can_carry(stack) else factor)
    found, total = decompose(
        stack, last, adjoint(whitener), afresh, allowed / len(factor), _measure
    )
    if not can_carry(stack):
        # Whitening afresh rounds anew each time.
        total = total._replace(spread=total.spread * scaled_condition(factor, whitener))
    return found, total._replace(gradient=hermitian_part(total.gradient))


def _measure(block: Block) -> tuple[Array, Evaluation]:
    vectors, squares, cosines, sizes, shares = block
    logs = jnp.log(squares) + 2 * jnp.log(sizes)[:, None]
    half = (logs[:, :, None] - logs[:, None]) / 2
    a, b = squares[:, :, None], squares[:, None]
    curvatures = jnp.where(jnp.abs(half) < SMALL_GAP, 1 + half * half / 3, half * (a + b) / (a - b))
    return curvatures, Evaluation(
        value=jnp.sum(shares * jnp.sum(logs * logs, axis=1)) / 2,
        gradient=-sum_of_products(vectors, (shares[:, None] * logs)[..., None] * vectors),
        error=jnp.sum(shares * cosines * jnp.sum(1 + jnp.abs(logs), axis=1)),
        spread=jnp.sum(shares * jnp.sum(squares, axis=1) * jnp.sum(1 / squares, axis=1)),
    )
