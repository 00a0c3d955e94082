"""Two libraries' factors of a symmetric matrix, whose pattern stays while its values change."""

import functools
from typing import Protocol

import numpy as np
import qdldl
from scipy.linalg import lapack
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxdnm.linear.sparse.host.fill import MOST_ENTRIES, Cost

# LAPACK does this many times as many operations in a second as QDLDL, once a band is this wide.
BLOCKED_GAIN, WIDE = 10, 200


class SparseFactor(Protocol):
    def update(self, values: np.ndarray) -> None: ...

    def solve(self, b: np.ndarray) -> np.ndarray: ...

    def negatives(self) -> int | None:
        """How many eigenvalues are negative, or None if the factorisation broke down."""


def factor_for(
    upper: csc_array, graph: csr_array, owners: np.ndarray, cost: Cost, is_definite: bool
) -> SparseFactor:
    """`upper` has the pattern that `graph` has in blocks, and `cost` is that of a sparse factor."""
    if is_definite and cost.work * BLOCKED_GAIN > len(owners) * WIDE**2:
        ranks = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        band = Band(upper, np.argsort(ranks[owners], kind="stable"))
        entries = band.width * len(owners)
        if entries * band.width < BLOCKED_GAIN * cost.work and entries < MOST_ENTRIES:
            return band
    return LDL(upper)


class LDL:
    """QDLDL orders the matrix once. It takes no pivots, and stops in silence at a zero."""

    def __init__(self, upper: csc_array) -> None:
        identity = np.zeros(upper.nnz)
        identity[upper.indptr[1:] - 1] = 1
        self.matrix = csc_array((identity, upper.indices, upper.indptr), upper.shape)
        self.solver = qdldl.Solver(self.matrix, upper=True)
        self.pivots: np.ndarray | None = None

    def update(self, values: np.ndarray) -> None:
        self.matrix.data, self.pivots = values, None
        self.solver.update(self.matrix, upper=True)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.solver.solve(b)

    def negatives(self) -> int | None:
        if self.pivots is None:
            self.pivots = self.solver.factors()[1]
        return int(np.sum(self.pivots < 0)) if np.all(np.abs(self.pivots) > 0) else None


class Band:
    """LAPACK's Cholesky factor of a band. It has more entries, but works on them in blocks."""

    def __init__(self, upper: csc_array, order: np.ndarray) -> None:
        self.order, self.ranks = order, np.argsort(order)
        columns = np.repeat(self.ranks, np.diff(upper.indptr))
        rows = self.ranks[upper.indices]
        self.width = int(np.max(np.abs(rows - columns))) + 1
        self.places = np.minimum(rows, columns) * self.width + np.abs(rows - columns)

    @functools.cached_property
    def band(self) -> np.ndarray:
        return np.empty((len(self.order), self.width))

    def update(self, values: np.ndarray) -> None:
        self.band.fill(0)
        self.band.ravel()[self.places] = values
        self.lower, self.failure = lapack.dpbtrf(self.band.T, lower=1, overwrite_ab=1)

    def solve(self, b: np.ndarray) -> np.ndarray:
        if self.failure:
            return np.full_like(b, np.nan)
        return lapack.dpbtrs(self.lower, b[self.order], lower=1)[0][self.ranks]

    def negatives(self) -> int | None:
        return None if self.failure else 0
