"""A user's function of one real number, and its divided differences.

Nothing is known of its length scale. So each difference is found in two ways: by the recurrence,
which cancels for close nodes, and by Gauss quadrature of a derivative, which is right only for
close nodes. The quadrature is taken where the two agree to within the recurrence's rounding error.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.traced import Traced
from jaxdnm.linalg.basic import epsilon
from jaxdnm.linalg.divided_differences import widest_quotient

# The recurrence's error is at most about this many roundings of the function's values.
ROUNDINGS = 8


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """The real or the imaginary part of a traced function. Its parameters are passed apart."""

    traced: Traced = dataclasses.field(compare=False)
    key: Hashable
    part: Callable[[Array], Array]
    ranks: tuple[int, ...]  # Of the parameters, without their batch axes.
    # It is differentiated in these parameters. Each adds its direction as one more parameter.
    varied: tuple[int, ...] = ()

    @property
    def parameter_count(self) -> int:
        return len(self.ranks)

    def differentiated_in(self, k: int) -> "UserFunction":
        ranks, varied = (*self.ranks, self.ranks[k]), (*self.varied, k)
        return dataclasses.replace(self, ranks=ranks, varied=varied)

    def with_parameters(self, parameters: Sequence[Array]) -> "_Bound":
        return _Bound(self, parameters)

    def derivative(self, order: int, parameters: Sequence[Array], x: Array) -> Array:
        """At one number."""
        if order:
            lower = functools.partial(self.derivative, order - 1, parameters)
            return jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]
        if not self.varied:
            return self.part(self.traced(parameters, x)).astype(x.dtype)
        (*given, direction), k = parameters, self.varied[-1]
        plain = dataclasses.replace(self, varied=self.varied[:-1])

        def of_parameter(parameter: Array) -> Array:
            return plain.derivative(0, [*given[:k], parameter, *given[k + 1 :]], x)

        return jax.jvp(of_parameter, (given[k],), (direction,))[1]


@dataclasses.dataclass(frozen=True)
class _Bound:
    """The parameters begin with the matrices' batch axes, which broadcast."""

    function: UserFunction
    parameters: Sequence[Array]
    degree = 0.0

    def __call__(self, x: Array, order: int = 0) -> Array:
        """The derivative at each entry of `x`, whose last two axes are not batch axes."""
        mapped: Any = functools.partial(self.function.derivative, order)
        mapped = jax.vmap(jax.vmap(mapped, (None, 0)), (None, 0))
        depth = x.ndim - 2
        batch = jnp.broadcast_shapes(*(a.shape[:depth] for a in (x, *self.parameters)))
        for _ in batch:
            mapped = jax.vmap(mapped)
        x, *parameters = (
            jnp.broadcast_to(a, batch + a.shape[depth:]) for a in (x, *self.parameters)
        )
        return mapped(parameters, x)

    def scale(self, values: Array) -> Array:
        return jnp.ones_like(values[..., :1])

    def first_differences(self, values: Array) -> Array:
        """The table f[λᵢ, λⱼ]."""
        return self.difference([values[..., :, None], values[..., None, :]])

    def difference(self, nodes: Sequence[Array], first: Any = None) -> Array:
        """f[x₀, …, xₖ] of broadcastable nodes, the first of which holds all the eigenvalues."""
        heights = list(map(self, nodes))
        # Rounding x moves the value too. The slope may be infinite at zero.
        sizes = [
            abs(f) + jnp.nan_to_num(abs(x * self(x, 1)))
            for x, f in zip(nodes, heights, strict=True)
        ]
        largest = jnp.max(abs(heights[0]), axis=(-2, -1), keepdims=True)

        @functools.cache
        def over(subset: tuple[int, ...]) -> Array:
            if len(subset) == 1:
                return heights[subset[0]]
            order, own = len(subset) - 1, [nodes[a] for a in subset]
            quotient, width = widest_quotient(over, nodes, subset)
            quadrature = self._quadrature(own)
            size = functools.reduce(jnp.maximum, (sizes[a] for a in subset))
            # A function such as log(1 + x) rounds more coarsely than its values show. More is
            # allowed for that, but only where the derivative hardly changes between the nodes.
            ends = [self(x, order) / math.factorial(order) for x in own]
            change = functools.reduce(jnp.maximum, (abs(end - quadrature) for end in ends))
            is_level = change <= epsilon(size) ** (1 / (order + 3)) * abs(quadrature)
            size += jnp.where(is_level, largest + abs(quadrature * own[0] ** order), 0)
            rounding = ROUNDINGS * epsilon(size) * size / width**order
            agree = abs(quadrature - quotient) <= rounding
            return jnp.where(agree | (width == 0), quadrature, quotient)

        return over(tuple(range(len(nodes))))

    def _quadrature(self, nodes: Sequence[Array]) -> Array:
        """f[x₀, …, xₖ] is the mean of f⁽ᵏ⁾/k! under a B-spline. Two points match its variance."""
        order = len(nodes) - 1
        mean = nodes[0] + sum(x - nodes[0] for x in nodes) / (order + 1)
        spread = functools.reduce(jnp.hypot, (x - mean for x in nodes))
        spread /= math.sqrt((order + 1) * (order + 2))
        return (self(mean - spread, order) + self(mean + spread, order)) / 2 / math.factorial(order)
