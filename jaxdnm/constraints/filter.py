"""The filter line search of Wächter and Biegler (2006): a trial must lower the violation of the
constraints or the barrier's cost, and must not be worse in both than an earlier point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.tolerances import Precision

# The filter remembers this many points.
MEMORY = 8
# The share of a predicted fall that counts.
SUFFICIENT = 1e-4
# Below this violation, a step that promises enough must lower the cost.
NEARLY_FEASIBLE = 1e-4
# No trial may multiply the violation by more than this, unless it stays below the sizes.
CEILING = 4
# A step beyond the point's own length must get this share of the linear model's fall.
AS_PREDICTED = 3 / 8


class Filter(NamedTuple):
    """The first entry is the origin of the present step."""

    violations: Array
    costs: Array
    slope: Array  # That of the cost, along the whole step.
    scale: Array  # The objective's size.

    @staticmethod
    def empty(like: Array) -> "Filter":
        never = jnp.full(MEMORY, jnp.inf, like.dtype)
        return Filter(never, never, like, like)

    def seeks_descent(self, size: Array) -> Array:
        violation = self.violations[0]
        promises = -size * self.slope > self.scale * violation**1.1
        is_feasible = violation <= Precision(size).noise
        return is_feasible | (promises & (violation <= NEARLY_FEASIBLE))

    def accepts(self, violation: Array, cost: Array, size: Array, is_long: Array) -> Array:
        before, change = self.violations[0], cost - self.costs[0]
        change -= Precision(cost).rounding * (jnp.abs(cost) + self.scale)
        share = jnp.where(is_long, AS_PREDICTED, SUFFICIENT)
        descends = change <= share * size * jnp.minimum(self.slope, 0)
        is_nearer = violation <= (1 - share * size) * before
        is_cheaper = change <= -SUFFICIENT * before * self.scale
        improves = is_nearer | jnp.where(is_long, descends & (violation <= before), is_cheaper)
        is_new = jnp.all((violation < self.violations[1:]) | (cost < self.costs[1:]))
        is_new &= violation <= jnp.maximum(CEILING * before, 1)
        return is_new & jnp.where(self.seeks_descent(size), descends, improves)

    def moved_to(self, violation: Array, cost: Array, size: Array, forgets: Array) -> "Filter":
        """A step that was taken for the cost alone leaves no entry."""
        keeps = ~self.seeks_descent(size)

        def column(new: Array, old: Array) -> Array:
            earlier = jnp.where(forgets, jnp.inf, jnp.where(keeps, old[:-1], old[1:]))
            return jnp.append(new, earlier)

        return self._replace(
            violations=column(violation, self.violations), costs=column(cost, self.costs)
        )
