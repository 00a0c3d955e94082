"""The derivatives of the log-gamma function, which likelihoods need and the C library lacks."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._kernel.interpreter import RULES, in_jax

# From here on the asymptotic series is exact to rounding, with these Bernoulli numbers B₂, B₄, ….
ASYMPTOTIC = 20
BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6
# The recurrence takes a step for each unit, so below this the result is NaN.
LOWEST = -1e4


@in_jax("digamma", tables=(RULES,))
def _digamma(x: Array) -> Array:
    """ψ(x) = ψ(x + 1) − 1/x, and for a negative x, ψ(x) = ψ(1 − x) − π cot πx."""
    y = jnp.where(x < 0, 1 - x, x)
    y, total = _raised(y, jnp.ones_like(y))
    series = jnp.polyval(
        jnp.array([b / (2 * k) for k, b in enumerate(BERNOULLI, 1)][::-1], x.dtype), y**-2
    )
    value = jnp.log(y) - 1 / (2 * y) - series / y**2 - total
    value -= jnp.where(x < 0, math.pi / jnp.tan(math.pi * (x - jnp.round(x))), 0)
    return jnp.where((x <= 0) & (x == jnp.round(x)), jnp.nan, value)


@in_jax("polygamma", tables=(RULES,))
def _polygamma(order: Array, x: Array) -> Array:
    """(−1)ⁿ⁺¹ n! ζ(n + 1, x), with Hurwitz's ζ by the Euler–Maclaurin formula."""
    n, x = jnp.broadcast_arrays(order, x)
    y, total = _raised(jnp.where(x < LOWEST, jnp.nan, x), n + 1)
    tail, factor = y / n + 1 / 2, (n + 1) / (2 * y)
    for k, bernoulli in enumerate(BERNOULLI, 1):
        tail += bernoulli * factor
        factor *= (n + 2 * k) * (n + 2 * k + 1) / ((2 * k + 1) * (2 * k + 2) * y**2)
    value = (2 * (n % 2) - 1) * jnp.exp(lax.lgamma(n + 1)) * (total + tail * y ** -(n + 1))
    value = jnp.where(x == jnp.inf, 0, value)
    return jnp.where(n == 0, _digamma(x), jnp.where((n > 0) & (n == jnp.round(n)), value, jnp.nan))


def _raised(x: Array, power: Array) -> tuple[Array, Array]:
    """The first of x, x + 1, … that is `ASYMPTOTIC`, and the sum of the others to this −power."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, total = state
        is_low = y < ASYMPTOTIC
        return jnp.where(is_low, y + 1, y), jnp.where(is_low, total + y**-power, total)

    return lax.while_loop(lambda s: jnp.any(s[0] < ASYMPTOTIC), advance, (x, jnp.zeros_like(x)))
