"""What a factor would cost, known before any memory is spent on it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, triu
from scipy.sparse.linalg import spilu

from jaxdnm.problem.sparsity_cache import Refusal
from jaxdnm.status import Cause

# About 3 GB, and over a minute for each factorisation.
MOST_ENTRIES, MOST_WORK = 1e8, 1e11
# Beyond so many operations for each entry of the matrix, thousands of iterations cost less.
AUTOMATIC_WORK = 1e4
# Pivoting multiplies the fill of a grid by five or so. With this much to spare, it is not counted.
AMPLE_ROOM = 100


class Cost(NamedTuple):
    entries: float
    work: float


def demand_room(graph: csr_array, sizes: np.ndarray, is_automatic: bool) -> Cost:
    """For a symmetric `graph` of blocks of these `sizes`, in the order of minimum degree."""
    sizes = sizes.astype(float)
    most_work = min(
        MOST_WORK, AUTOMATIC_WORK * (sizes @ (graph @ sizes)) if is_automatic else np.inf
    )
    order = _minimum_degree(graph)
    upper, sizes = triu(graph[order][:, order], 1, "csr"), sizes[order]
    starts, mean = upper.indptr.tolist(), float(np.mean(sizes))
    # Eliminating a block leaves its later neighbours to the first of them.
    inherited: dict[int, set[int]] = {}
    entries = work = 0.0
    for block, size in enumerate(sizes.tolist()):
        later = inherited.pop(block, set())
        later.update(upper.indices[starts[block] : starts[block + 1]].tolist())
        later.discard(block)
        height = mean * len(later) + size / 2
        entries, work = entries + size * height, work + size * height**2
        if entries > MOST_ENTRIES or work > most_work:
            raise Refusal(Cause.TOO_MUCH_FILL)
        if later:
            parent = block + 1 if block + 1 in later else min(later)
            smaller, larger = sorted((inherited.get(parent, set()), later), key=len)
            larger |= smaller
            inherited[parent] = larger
    return Cost(entries, work)


def demand_room_for_lu(
    graph: csr_array, sizes: np.ndarray, is_automatic: bool, swaps_rows: bool, longest_row: int
) -> None:
    """As `demand_room`, for both triangular factors of a matrix A whose pattern is in `graph`.

    Whichever rows are swapped, each fits in the Cholesky factor of AᵀA (George and Ng). Rows
    beyond `longest_row` are left out of that product, since they are the last to be pivots.
    """
    entries = demand_room(graph, sizes, is_automatic).entries
    if swaps_rows and AMPLE_ROOM * entries > MOST_ENTRIES:
        short = graph[np.diff(graph.indptr) <= longest_row]
        entries = demand_room((graph + short.T @ short).tocsr(), sizes, is_automatic=False).entries
    if 2 * entries > MOST_ENTRIES:
        raise Refusal(Cause.TOO_MUCH_FILL)


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """COLAMD's order for a matrix with a row for each edge, with any hubs last.

    SciPy shows it only through a factor, so this asks for an incomplete one that keeps nothing.
    """
    degrees = np.diff(graph.indptr)
    is_hub = degrees > max(16, 10 * len(degrees) ** 0.5)
    if not len(rest := np.flatnonzero(~is_hub)):
        return np.arange(len(degrees))
    ends = np.array(triu(graph[rest][:, rest], 1).nonzero())
    size = len(rest) + ends.shape[1]
    rows = np.tile(np.arange(len(rest), size), 2)
    edges = csc_array((np.full(ends.size, 1e-3), (rows, ends.ravel())), (size, size))
    order = spilu(edges + eye_array(size, format="csc"), 1, 1, None, "COLAMD", 0, 1, 1).perm_c
    return np.append(rest[np.argsort(order[: len(rest)])], np.flatnonzero(is_hub))
