"""The variance of tiny real matrices on an accelerator, with an array for each entry.

All matrices are taken at once, and the Hessian is formed and factorised. So a step has no loop of
unknown length, each of which would wait for the host.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.estimators.karcher import entries
from jaxdnm.estimators.karcher.entries import averages, dot, total
from jaxdnm.estimators.karcher.variance import Evaluation, Variance, scaled_condition, stiffness
from jaxdnm.linalg import small
from jaxdnm.linalg.small import Entries


class Entrywise(Variance):
    """`mats` is k × lanes × n × n, and each lane has a mean of its own.

    In place of the spectra it keeps the Hessian, less the identity.
    """

    def __init__(self, mats: Array, shares: Array) -> None:
        super().__init__(mats, shares, len(mats), pooled=False)
        self.scaled = entries.symmetrised(mats, self.powers)

    def blank(self) -> Any:
        return None

    def evaluate(
        self, last: Any, factor: Array, change: Array, afresh: Array, allowed: Array
    ) -> Evaluation:
        n, whitener = len(factor), _whitener(factor)
        squares, vectors, cosine = entries.spectrum(whitener, self.scaled)
        logs = [jnp.log(square) + self.offsets for square in squares]
        excess = {
            (i, j): stiffness(logs[i] - logs[j], squares[i], squares[j]) - 1
            for i, j in itertools.combinations(range(n), 2)
        }
        terms = [
            dot(logs, logs) / 2,
            cosine * total(1 + jnp.abs(a) for a in logs),
            total(squares) * total(1 / a for a in squares),
            *entries.composed([-a for a in logs], vectors),
            *entries.hessian(vectors, excess),
        ]
        value, error, spread, *rest = averages(self.shares, terms)
        spread *= scaled_condition(factor, entries.stacked(whitener))
        hessian = rest[len(entries.pairs(n)) :] or [0 * value]
        return Evaluation(hessian, value, entries.symmetric(rest, n), error, spread)

    def newton_step(self, spectra: Any, gradient: Array, enough: Array) -> tuple[Array, ...]:
        step = entries.newton_step(spectra, 1, gradient)
        return step, jnp.zeros_like(enough), jnp.zeros(enough.shape, jnp.int32)

    def condition(self, spectra: Any, factor: Array) -> Array:
        data = self.shares * small.scaled_condition(self.scaled)
        own = scaled_condition(factor, entries.stacked(_whitener(factor)))
        return jnp.hypot(jnp.sqrt(jnp.sum(data**2, axis=0)), own)


def _whitener(factor: Array) -> Entries:
    return small.inverse_of_lower([list(row) for row in factor])


def midpoint(mats: Array, shares: Array, rounds: int) -> Array:
    """The start of `means.py`, for the k × n × n matrices of one mean."""
    order = range(mats.shape[-1])
    sizes = total(mats[:, i, i] for i in order)
    units = [row[: i + 1] for i, row in enumerate(entries.symmetrised(mats, sizes))]
    terms, structure = jax.tree.flatten((units, _inverse(units), jnp.log(sizes)))
    first, second, log_size = jax.tree.unflatten(structure, averages(shares, terms))
    closer = first, second
    for _ in range(rounds):
        inverses = _inverse(closer[1]), _inverse(closer[0])
        closer = jax.tree.map(lambda a, b: (a + b) / 2, closer, inverses)
    best = select(jnp.isfinite(total(jax.tree.leaves(closer))), closer[0], first)
    return jnp.exp(log_size) * small.join(
        [[best[max(i, j)][min(i, j)] for j in order] for i in order]
    )


def _inverse(lower: Entries) -> Entries:
    """From one lower triangle to another."""
    whitener = small.inverse_of_lower(small.factorise(lower))
    columns = [list(column) for column in zip(*whitener, strict=True)]
    return [[dot(u[i:], v[i:]) for v in columns[: i + 1]] for i, u in enumerate(columns)]
