"""From a pattern to the few products that give all of a matrix, and to where each entry lies.

Columns that share no row are summed into one seed (Curtis, Powell and Reid, 1974). A long row would
keep them all apart. So it is read by the adjoint, or in a symmetric matrix from its column.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from jaxdnm._jax.hosting import WIDTH, Seeds
from jaxdnm.linear.sparse.host.probing import MOST_DENSE_ROWS, ServedMap, ones_at
from jaxdnm.problem.sparsity_cache import Refusal
from jaxdnm.status import Cause

MOST_SEEDS = 4096
# The pairs of blocks that meet in a row, over all rows.
MOST_CONFLICTS = 3e8


class SeedGroup(NamedTuple):
    """Some seeds, the entries that they give, and the places of those in their images."""

    seeds: Seeds
    entries: np.ndarray | slice
    places: np.ndarray


class Entries:
    """The entries of a matrix, row by row. The first request also has seed −1, for a check."""

    def __init__(self, operator: ServedMap, pattern: csr_array, owners: np.ndarray) -> None:
        size, is_symmetric = len(owners), operator.adjoint == operator.index
        members = ones_at(owners, np.arange(size), (pattern.shape[1], size))
        self.owners, self.graph = owners, None
        if operator.is_square:
            graph = members @ pattern
            self.graph = (graph + graph.T + eye_array(graph.shape[0], dtype=bool)).tocsr()
            pattern = (self.graph if is_symmetric else graph)[owners]
        self.pattern, scalars = pattern.sorted_indices(), (pattern @ members).sorted_indices()
        self.by_rows, self.by_columns = scalars, scalars.T
        self.shape, self.indptr = scalars.shape, scalars.indptr
        lengths = np.diff(self.indptr)
        self.rows = rows = np.repeat(np.arange(len(lengths)), lengths)
        self.columns = columns = scalars.indices.astype(np.intp)

        if is_symmetric:
            colours, ranks = _symmetric_colours(self.graph, owners)
            is_direct = ranks[columns] >= ranks[rows]
            seeds, places = np.where(is_direct, columns, rows), np.where(is_direct, rows, columns)
            self.requests = _requests(operator.index, colours, colours[seeds], places, size, -1)
            return
        longest = np.argsort(-lengths, kind="stable")[:MOST_DENSE_ROWS]
        left = np.pad(np.sort(lengths)[::-1], (0, 1))[: len(longest) + 1]
        costs = 2 * np.arange(len(left)) + np.maximum(left, WIDTH - 1)
        long, across = longest[: np.argmin(costs)], np.full(len(lengths), -2)
        across[long] = np.arange(len(long))
        short = self.pattern[across < 0]
        colours = _colours(short, short, owners)
        seeds = np.where(across[rows] < 0, colours[columns], -2)
        self.requests = _requests(operator.index, colours, seeds, rows, len(lengths), -1)
        self.requests += _requests(operator.adjoint, across, across[rows], columns, size, 0)


def _requests(
    operator: int, colours: np.ndarray, seeds: np.ndarray, places: np.ndarray, size: int, first: int
) -> list[SeedGroup]:
    """Each entry is in the image of one of `seeds`, at one of `places`; or its seed is −2."""
    count, found = seeds.max(initial=-1) + 1, []
    if count > MOST_SEEDS:
        raise Refusal(Cause.NOT_SPARSE)
    for start in range(first, count, WIDTH):
        entries = np.flatnonzero((seeds >= start) & (seeds < start + WIDTH))
        asked = Seeds(operator, start, min(start + WIDTH, count), colours, 1.0)
        at = (seeds[entries] - start) * size + places[entries]
        found.append(SeedGroup(asked, slice(None) if len(at) == len(seeds) else entries, at))
    return found


def _symmetric_colours(graph: csr_array, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And a rank for each unknown. An entry is read in the shorter of its two rows."""
    ranks = np.argsort(np.argsort(np.diff(graph.indptr), kind="stable"))
    rows, columns = graph.nonzero()
    is_read = ranks[columns] >= ranks[rows]
    colours = _colours(ones_at(rows[is_read], columns[is_read], graph.shape), graph, owners)
    return colours, ranks[owners] * len(owners) + np.arange(len(owners))


def _colours(read: csr_array, present: csr_array, owners: np.ndarray) -> np.ndarray:
    """For each unknown. A block that is `read` in a row differs from all others `present` there."""
    if np.diff(read.indptr).astype(float) @ np.diff(present.indptr) > MOST_CONFLICTS:
        raise Refusal(Cause.NOT_SPARSE)
    clashes = read.T @ present
    clashes = (clashes + clashes.T).tocsr()
    starts, colours = clashes.indptr.tolist(), [-1] * clashes.shape[0]
    for block in np.argsort(-np.diff(starts), kind="stable").tolist():
        others = clashes.indices[starts[block] : starts[block + 1]].tolist()
        taken, colour = set(map(colours.__getitem__, others)), 0
        while colour in taken:
            colour += 1
        colours[block] = colour
    # A colour of blocks has a seed for each unknown in the largest of them.
    sizes, widths = np.bincount(owners), np.zeros(max(colours) + 1, int)
    np.maximum.at(widths, colours, sizes)
    firsts = (np.cumsum(widths) - widths)[colours] - (np.cumsum(sizes) - sizes)
    return firsts[owners] + np.arange(len(owners))
