"""What a factor would cost, known before any memory is spent on it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.linalg import spilu

from jaxdnm.problem.shelf import Refusal
from jaxdnm.solution import Cause

# About 3 GB, and minutes for each factorisation.
MOST_ENTRIES, MOST_WORK = 1e8, 3e11
# Beyond so many operations for each entry of the matrix, thousands of iterations cost less.
THRIFTY_WORK = 1e4


class Cost(NamedTuple):
    entries: float
    work: float


def demand_room(graph: csr_array, sizes: np.ndarray, is_thrifty: bool) -> Cost:
    """For a symmetric `graph` of blocks of these `sizes`, in the order of minimum degree."""
    sizes = sizes.astype(float)
    most_work = min(MOST_WORK, THRIFTY_WORK * (sizes @ (graph @ sizes)) if is_thrifty else np.inf)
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


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """SuperLU's order, from an incomplete factor that keeps nothing. Hubs would slow it."""
    degrees = np.diff(graph.indptr)
    is_hub = degrees > max(16, 10 * len(degrees) ** 0.5)
    rest = np.flatnonzero(~is_hub)
    if len(rest) > 1:
        dominant = (graph[rest][:, rest] + diags_array(1e3 * degrees[rest])).tocsc()
        options = {"SymmetricMode": True}
        factor = spilu(dominant, 1, 1, None, "MMD_AT_PLUS_A", 0, options=options)
        rest = rest[np.argsort(factor.perm_c)]
    return np.append(rest, np.flatnonzero(is_hub))
