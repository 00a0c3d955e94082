"""JᵀJ + S as one sparse matrix, and its inverse.

A long row u of J would fill JᵀJ, so it borders the matrix instead, as in [H uᵀ; u −1]. So does each
eigenvector of a part of low rank, with the sign of its eigenvalue.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array, triu

from jaxdnm.linalg.probes import Probe, stream
from jaxdnm.linear.sparse.host.colouring import Entries
from jaxdnm.linear.sparse.host.factors import factor_for
from jaxdnm.linear.sparse.host.fill import demand_room
from jaxdnm.linear.sparse.host.matrix import Matrix, filled
from jaxdnm.linear.sparse.host.reading import LONG_ROW, Source

Solve = Callable[[np.ndarray], np.ndarray]

# A border is eliminated last and without pivots, which loses digits if the rest is singular.
REFINEMENTS = 3


class Hessian:
    """Either term may be None. Only the inverse that was made last may be used."""

    def __init__(self, source: Source, first: Matrix | None, second: Matrix | None) -> None:
        self.first, self.second = first, second
        border, signs = _eigenrows(first, second)
        self.structure = _structure(source, first, second, len(signs))
        self.values = self.structure.values(first, second, border, signs)
        self.negatives = len(self.structure.long) + np.count_nonzero(signs > 0)

    def apply(self, v: np.ndarray) -> np.ndarray:
        image: Any = 0 if self.second is None else self.second.apply(v)
        return image if self.first is None else image + self.first.adjoint(self.first.apply(v))

    def inverse(self, shifts: Any) -> Solve | None:
        """That of the matrix plus a diagonal, if the sum is positive definite."""
        solve = self.unchecked_inverse(shifts)
        # With any shift above rounding, JᵀJ is definite.
        is_definite = self.second is None or self.structure.factor.negatives() == self.negatives
        return solve if is_definite else None

    @property
    def has_broken_down(self) -> bool:
        return self.structure.factor.negatives() is None

    def unchecked_inverse(self, shifts: Any) -> Solve:
        structure, values = self.structure, self.values.copy()
        values[structure.diagonal[: structure.size]] += shifts
        structure.factorise(values)
        solve, count = structure.factor.solve, len(structure.diagonal) - structure.size
        if not count:
            return solve
        upper, diagonal = filled(structure.upper, values), values[structure.diagonal]
        lower = upper.T

        def bordered(b: np.ndarray) -> np.ndarray:
            x = solve(b := np.append(b, np.zeros(count)))
            for _ in range(REFINEMENTS):
                x += solve(b - upper @ x - lower @ x + diagonal * x)
            return x[:-count]

        return bordered


def _eigenrows(first: Matrix | None, second: Matrix | None) -> tuple[np.ndarray, np.ndarray]:
    """Rows u and signs, such that Σ ± uᵀu is what the parts of low rank add."""
    lefts, rights = ([], []) if second is None else (list(second.left), list(second.right))
    if first is not None and len(first.left):
        lefts += list(2 * first.left @ first.sparse + first.left @ first.left.T @ first.right)
        rights += list(first.right)
    if not lefts:
        return np.zeros(0), np.zeros(0)
    basis, triangle = np.linalg.qr(np.array(lefts + rights).T)
    core = triangle[:, : len(lefts)] @ triangle[:, len(lefts) :].T
    values, vectors = np.linalg.eigh(core / 2 + core.T / 2)
    return (basis @ vectors * np.sqrt(np.abs(values))).T, np.where(values < 0, -1.0, 1.0)


def _structure(
    source: Source, first: Matrix | None, second: Matrix | None, rank: int
) -> "_Structure":
    key, items = (first is None, rank), source.sparsity_cache.items
    layouts = [None if matrix is None else matrix.layout for matrix in (first, second)]
    known: _Structure | None = items.get(key)
    if known is None or known.first is not layouts[0] or not known.takes(layouts[1]):
        items.pop(key, None)
        known = items[key] = _Structure(source, layouts[0], layouts[1], rank)
    return known


class _Structure:
    """The upper triangle's pattern, where each term goes in it, and the ordering of its factor."""

    def __init__(
        self, source: Source, first: Entries | None, second: Entries | None, rank: int
    ) -> None:
        blocks, self.first, self.size = source.partition.blocks, first, len(source.free)
        owners = np.repeat(np.arange(len(blocks)), blocks)
        graph = eye_array(len(blocks), dtype=bool, format="csr")
        border, self.long = csr_array(np.ones((rank, len(blocks)), bool)), np.zeros(0, int)
        if first is not None:
            is_long = np.diff(first.pattern.indptr) > LONG_ROW
            short, self.long = first.pattern[~is_long], np.flatnonzero(is_long)
            graph, border = (
                graph + short.T @ short,
                block_array([[first.pattern[is_long]], [border]]),
            )
        graph = graph if second is None else graph + second.graph
        count = border.shape[0]
        graph = block_array([[graph, border.T], [border, eye_array(count, dtype=bool)]]).tocsr()
        cost = demand_room(
            graph, np.append(blocks, np.ones(count)), source.sparsity_cache.is_automatic
        )

        owners = np.append(owners, len(blocks) + np.arange(count))
        self.upper = upper = triu(graph[owners][:, owners], format="csc").sorted_indices()
        self.diagonal, self.factorised = upper.indptr[1:] - 1, np.zeros(0)
        self.keys = np.repeat(np.arange(len(owners)), np.diff(upper.indptr)) * len(owners)
        self.keys += upper.indices
        self.factor = factor_for(upper, graph, owners, cost, is_definite=not count)
        self.second: Entries | None = None
        self.takes(second)
        if first is not None:
            self._place_squares(first, is_long)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.keys, columns * len(self.diagonal) + rows)

    def takes(self, second: Entries | None) -> bool:
        """Whether it has a place for each entry. If so, they are noted."""
        if second is None or second is self.second:
            return True
        upper = np.flatnonzero(second.rows <= second.columns)
        rows, columns = second.rows[upper], second.columns[upper]
        places = self.places(rows, columns)
        if not np.array_equal(self.keys[places], columns * len(self.diagonal) + rows):
            return False
        self.second, self.second_entries, self.second_places = second, upper, places
        return True

    def _place_squares(self, first: Entries, is_long: np.ndarray) -> None:
        """Rows that read the same blocks make one dense product. Those of one shape go together."""
        marks = stream(Probe.ROW_MARKS).integers(2**56, size=first.pattern.shape[1])
        lengths, marks = np.diff(first.indptr), first.pattern @ marks
        rows = np.flatnonzero(~is_long & (lengths > 0))
        rows = rows[np.argsort(marks[rows], kind="stable")]
        _, starts, heights = np.unique(marks[rows], return_index=True, return_counts=True)
        shapes, places = heights * (self.size + 1) + lengths[rows[starts]], [np.zeros(0, int)]
        self.stacks = []
        for shape in np.unique(shapes):
            height, width = divmod(shape, self.size + 1)
            members = rows[starts[shapes == shape] + np.arange(height)[:, None]]
            self.stacks.append(first.indptr[members][:, None] + np.arange(width)[:, None])
            columns = first.columns[self.stacks[-1][0]]
            places.append(self.places(*columns[np.array(np.triu_indices(width))]).ravel())
        self.square_places = np.concatenate(places)
        self.long_entries = np.flatnonzero(is_long[first.rows])
        borders = self.size + np.searchsorted(self.long, first.rows[self.long_entries])
        self.long_places = self.places(first.columns[self.long_entries], borders)

    def values(
        self, first: Matrix | None, second: Matrix | None, border: np.ndarray, signs: np.ndarray
    ) -> np.ndarray:
        values = np.zeros(len(self.keys))
        if first is not None:
            squares = [
                np.einsum("rg,rjg->jg", a[:, i], a[:, i:]).ravel()
                for a in map(first.data.take, self.stacks)
                for i in range(a.shape[1])
            ]
            values += np.bincount(self.square_places, np.concatenate([[], *squares]), len(values))
            values[self.long_places] = first.data[self.long_entries]
        if second is not None:
            values[self.second_places] += second.data[self.second_entries]
        values[self.diagonal[self.size :]] = -np.append(np.ones(len(self.long)), signs)
        for row, end in zip(border[::-1], self.diagonal[::-1], strict=False):
            values[end - self.size : end] = row
        return values

    def factorise(self, values: np.ndarray) -> None:
        if not np.array_equal(values, self.factorised):
            self.factor.update(values)
            self.factorised = values
