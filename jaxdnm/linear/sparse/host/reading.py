"""Reads a derivative as a matrix, by its kept pattern. One that proves wrong is found again."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxdnm._jax.hosting import Routine
from jaxdnm.linalg.probes import Probe, stream
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.sparse.host.colouring import Entries
from jaxdnm.linear.sparse.host.matrix import Matrix
from jaxdnm.linear.sparse.host.probing import ServedMap, find_pattern
from jaxdnm.manifolds.coordinates import Partition
from jaxdnm.problem.sparsity_cache import Refusal, SparsityCache
from jaxdnm.status import Cause

# Chance cancellation can hide an entry from one search, but hardly from so many.
SEARCHES = 4
# A row that reads more blocks is kept out of JᵀJ, which it would fill.
LONG_ROW = 32


class Source(NamedTuple):
    """A derivative that the program serves, in the basis of the blocks."""

    sparsity_cache: SparsityCache
    partition: Partition
    precision: Precision
    is_fit: bool  # JᵀJ may stand in for the Hessian.
    operators: dict[str, ServedMap]  # "first" is a Jacobian, and "second" is symmetric.
    low_rank: dict[str, Any]
    typical: np.ndarray
    free: np.ndarray

    def pool(self, sizes: np.ndarray) -> np.ndarray:
        """As the manifold's `pool`."""
        groups = self.partition.groups
        if len(groups) == len(sizes):
            return sizes
        return np.repeat(np.maximum.reduceat(sizes, np.cumsum(groups) - groups), groups)

    def first(self) -> Routine[Matrix | None]:
        return (yield from self._read("first", 0.0, None)) if "first" in self.operators else None

    def second(self, first: Matrix | None, norms: Any) -> Routine[Matrix]:
        """Beside JᵀJ it mostly has that pattern, and matters only beside J's column `norms`."""
        return (
            yield from self._read(
                "second", norms**2 * self.typical, first.layout if first else None
            )
        )

    def _read(self, name: str, floor: Any, jacobian: Entries | None) -> Routine[Matrix]:
        operator, items = self.operators[name], self.sparsity_cache.items
        layout: Entries | None = items.get(name)
        if layout is None and jacobian is not None:
            short = jacobian.pattern[np.diff(jacobian.pattern.indptr) <= LONG_ROW]
            graph = (short.T @ short).tocsr()
            layout = items[name] = Entries(operator, graph[jacobian.owners], jacobian.owners)
        rng = None
        for _ in range(SEARCHES):
            if layout is not None:
                matrix, agrees = yield from self._assemble(name, layout, floor)
                if agrees:
                    return matrix
            rng, blocks = rng or stream(Probe.PATTERN), self.partition.blocks
            owners = np.repeat(np.arange(len(blocks)), blocks)
            pattern = yield from find_pattern(operator, owners, self.typical, rng)
            if layout is not None and not (pattern > layout.pattern).nnz:
                # The pattern is right, so the products differed by their own rounding.
                return matrix
            layout = items[name] = Entries(operator, _joined(pattern, layout), owners)
        raise Refusal(Cause.NOT_SPARSE)

    def _assemble(self, name: str, layout: Entries, floor: Any) -> Routine[tuple[Matrix, bool]]:
        """The matrix without what bounds hold, and whether it agrees with one more product."""
        generic = 1 + np.abs(generic_vector(Probe.PATTERN_CHECK, len(self.free)))
        data, whole = np.empty(len(layout.rows)), generic * self.typical * self.free
        for request in layout.requests:
            images = yield request.seeds._replace(whole=whole if request.seeds.first < 0 else 0.0)
            data[request.entries] = images.take(request.places)
            if request.seeds.first < 0:
                expected = images[0].astype(float)
        left, right = self.low_rank[name]
        if not self.free.all():
            is_kept, right = self.free[layout.columns], np.where(self.free, right, 0)
            if self.operators[name].is_square:
                is_kept &= self.free[layout.rows]
                expected, left = (np.where(self.free, a, 0) for a in (expected, left))
            data = np.where(is_kept, data, 0)
        if not all(np.isfinite(a).all() for a in (expected, left, right)):
            raise Refusal(Cause.NONFINITE_DERIVATIVE)

        matrix = Matrix(layout, data, left, right)
        terms = matrix.sizes.apply(whole) + floor
        terms = self.pool(terms) if self.operators[name].is_square else terms
        # A row may be all rounding.
        allowed = self.precision.negligible * terms + self.precision.rounding * np.mean(terms)
        return matrix, bool(np.all(np.abs(matrix.sparse @ whole - expected) <= allowed))


@functools.lru_cache(8)
def generic_vector(purpose: Probe, size: int) -> np.ndarray:
    return stream(purpose).standard_normal(size)


def _joined(pattern: csr_array, known: Entries | None) -> csr_array:
    """Branches come and go, so old entries stay, unless they would be most of the matrix."""
    if known is None:
        return pattern
    union = pattern + known.pattern
    return union if union.nnz <= 3 * pattern.nnz + 2 * sum(pattern.shape) else pattern
