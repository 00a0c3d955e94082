"""Scalar functions and their divided differences, accurate for any spacing of the nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import nonzero

# Nodes closer than this, in the function's own unit of length, use a Taylor series.
CLUSTER_WIDTH = 0.04
# CLUSTER_WIDTH ** TAYLOR_TERMS is below the rounding of float64.
TAYLOR_TERMS = 12
# So is ARTANH_RADIUS ** (2 * ARTANH_TERMS), with the factor that the next term carries.
ARTANH_RADIUS = 0.15
ARTANH_TERMS = 9


class _Elementary:
    """A function whose Taylor series and unit of length are known. It has no parameters."""

    parameter_count = 0

    def with_parameters(self, parameters: Sequence[Array]) -> Any:
        return self

    def difference(self: Any, nodes: Sequence[Array], first: Callable[[int, int], Array]) -> Array:
        """f[x₀, …, xₖ] of broadcastable nodes, given `first(a, b)` = f[x_a, x_b] for a < b."""

        @functools.cache
        def over(subset: tuple[int, ...]) -> Array:
            if len(subset) == 2:
                return first(*subset)
            quotient, width = widest_quotient(over, nodes, subset)
            is_apart = width > CLUSTER_WIDTH * self.unit(nodes[subset[1]])
            return jnp.where(is_apart, quotient, _clustered(self, [nodes[a] for a in subset]))

        return over(tuple(range(len(nodes))))


@dataclass(frozen=True)
class Exponential(_Elementary):
    """x ↦ eˣ."""

    degree = 0.0

    def scale(self, values: Array) -> Array:
        return jnp.ones_like(values[..., :1])

    def first_differences(self, values: Array) -> Array:
        """The table f[λᵢ, λⱼ]."""
        low, high = _ordered_pairs(values)
        gap = high - low
        return _ordered_pairs(jnp.exp(values))[1] * jnp.where(gap == 0, 1, -jnp.expm1(-gap) / gap)

    def unit(self, x: Array) -> Array:
        return jnp.ones_like(x)

    def series(self, x: Array, order: int) -> tuple[Array, list[float]]:
        return jnp.exp(x), [1 / math.factorial(order + m) for m in range(TAYLOR_TERMS)]


@dataclass(frozen=True)
class MatrixPower(_Elementary):
    """x ↦ xᵖ for p = `degree`. Degree zero stands for the logarithm."""

    degree: float

    def scale(self, values: Array) -> Array:
        """What to divide the nodes by, so that high negative powers of them stay finite."""
        low, high = jnp.min(values, -1, keepdims=True), jnp.max(values, -1, keepdims=True)
        return nonzero(jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high))

    def first_differences(self, values: Array) -> Array:
        """The table f[λᵢ, λⱼ]."""
        p, (low, high) = self.degree, _ordered_pairs(values)
        gap = high - low
        # ln(high/low) = 2 artanh z. Its series spares n² logarithms, and close pairs need it.
        z = gap / (high + low)
        series = functools.reduce(
            lambda total, k: total * z**2 + 1 / (2 * k + 1), reversed(range(ARTANH_TERMS)), z * 0
        )
        logs = jnp.log(values / self.scale(values))
        apart = jnp.abs(logs[..., :, None] - logs[..., None, :]) / gap
        log_slope = jnp.where((z < ARTANH_RADIUS) & (low > 0), 2 * series / (high + low), apart)
        if p == 0:
            return log_slope
        dominant = _ordered_pairs(values**p)[1]
        rise = -math.copysign(1, p) * dominant * jnp.expm1(-abs(p) * (gap * log_slope))
        return jnp.where(gap == 0, p * (values ** (p - 1))[..., None], rise / gap)

    @property
    def _steepness(self) -> float:
        return max(1.0, abs(self.degree))

    def unit(self, x: Array) -> Array:
        return x / self._steepness

    def series(self, x: Array, order: int) -> tuple[Array, list[float]]:
        """f⁽ᵏ⁺ᵐ⁾(x) unitᵐ / (k + m)! for k = `order`, as a common factor and coefficients."""
        p = self.degree
        coefficients = [
            (p or 1.0)
            * math.prod((p - j) / (j + 1) for j in range(1, order + m))
            / self._steepness**m
            for m in range(TAYLOR_TERMS)
        ]
        return x ** (p - order), coefficients


ScalarFunction = Exponential | MatrixPower
LOGARITHM = MatrixPower(0.0)


def _ordered_pairs(values: Array) -> tuple[Array, Array]:
    row, column = values[..., :, None], values[..., None, :]
    return jnp.minimum(row, column), jnp.maximum(row, column)


def widest_quotient(
    over: Callable[[tuple[int, ...]], Array], nodes: Sequence[Array], subset: tuple[int, ...]
) -> tuple[Array, Array]:
    """The recurrence across the widest gap, where it cancels least; and that gap."""
    quotient = width = jnp.zeros((), nodes[0].dtype)
    for a, b in itertools.combinations(subset, 2):
        gap = nodes[b] - nodes[a]
        rise = over(tuple(c for c in subset if c != a)) - over(tuple(c for c in subset if c != b))
        quotient = jnp.where(abs(gap) > width, rise / gap, quotient)
        width = jnp.maximum(width, abs(gap))
    return quotient, width


def _clustered(function: ScalarFunction, nodes: list[Array]) -> Array:
    """Σₘ f⁽ᵏ⁺ᵐ⁾(c) hₘ(x − c) / (k + m)!, with hₘ the complete symmetric polynomials."""
    centre, others = nodes[1], [nodes[0], *nodes[2:]]
    factor, coefficients = function.series(centre, len(others))
    # Horner's rule once for each node builds the polynomials without forming them.
    sums = [jnp.asarray(c, centre.dtype) for c in coefficients]
    for node in others:
        offset = (node - centre) / function.unit(centre)
        for m in reversed(range(TAYLOR_TERMS - 1)):
            sums[m] = sums[m] + offset * sums[m + 1]
    return factor * sums[0]
