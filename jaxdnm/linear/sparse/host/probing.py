"""Finds which blocks of unknowns each row of a linear map reads, from products alone.

Blocks are thrown at random into classes, and each class is one seed. A row that stays zero reads
no block of that class. Ranges of blocks are tested first, and those that survive are split.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxdnm._jax.hosting import WIDTH, Routine, Seeds
from jaxdnm.problem.sparsity_cache import Refusal
from jaxdnm.status import Cause

# The most classes. A third as many blocks fill a row.
WIDEST = 512
# So many rows may be dense, at the price of one product each.
MOST_DENSE_ROWS = 256
# Up to so many blocks a dense matrix does no harm.
FEW_BLOCKS = 100
BRANCHES = 4


class ServedMap(NamedTuple):
    """A map that the program serves."""

    index: int  # type: ignore[assignment]
    adjoint: int  # The same index if it is symmetric.
    rows: int
    is_square: bool  # Its rows come in the blocks of its columns.


def ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def find_pattern(
    operator: ServedMap, owners: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> Routine[csr_array]:
    """A flag for each row and block. `owners` gives the block of each unknown."""
    count = owners[-1] + 1

    def light(classes: np.ndarray, width: int) -> Routine[np.ndarray]:
        """Which rows each of the first classes reaches. NaN, from 0 × ∞, shows nothing."""
        lit, weights = np.empty((width, operator.rows), bool), rng.uniform(1, 2, len(units)) * units
        for first in range(0, width, WIDTH):
            stop = min(first + WIDTH, width)
            images = yield Seeds(operator.index, first, stop, classes[owners], weights)
            lit[first:stop] = np.abs(images) > 0
        return lit

    def scattered(groups: int, width: int) -> np.ndarray:
        return rng.permutation(groups) % width

    sample = yield from light(scattered(count, min(WIDEST, count)), WIDTH)
    if count > FEW_BLOCKS and np.count_nonzero(sample.all(axis=0)) > MOST_DENSE_ROWS:
        raise Refusal(Cause.NOT_SPARSE)

    # Few classes may reach a row, or the tests would rule out nothing. Other rows are read whole.
    width, crowded = WIDTH, np.zeros(0, int)
    while width < count:
        reached = np.sum((yield from light(scattered(count, width), width)), axis=0)
        if len(long := np.flatnonzero(3 * reached > width)) <= 4 * width:
            crowded = long
            break
        if (width := 2 * width) > WIDEST:
            raise Refusal(Cause.NOT_SPARSE)

    span = 1
    while span * width < count:
        span *= BRANCHES
    lit = yield from light(np.arange(count) // span, min(width, count))
    lit[:, crowded] = False
    groups, rows = np.nonzero(lit)
    # The tests still to make of these ranges. Single blocks are tested until none is ruled out.
    owed = 0
    while span > 1 or owed:
        if not owed:
            span, owed = span // BRANCHES, 2
            rows = np.repeat(rows, BRANCHES)
            groups = (BRANCHES * groups[:, None] + np.arange(BRANCHES)).ravel()
        classes = scattered(count // span + BRANCHES, width)
        lit = yield from light(classes[np.arange(count) // span], width)
        stays = lit[classes[groups], rows] & (groups * span < count)
        rows, groups = rows[stays], groups[stays]
        owed = owed - 1 if span > 1 or stays.all() else 2

    colours = np.full(operator.rows, -1)
    colours[crowded] = np.arange(len(crowded))
    for first in range(0, len(crowded), WIDTH):
        images = yield Seeds(operator.adjoint, first, min(first + WIDTH, len(crowded)), colours, 1)
        which, unknowns = np.nonzero(np.abs(images) > 0)
        rows, groups = np.append(rows, crowded[first + which]), np.append(groups, owners[unknowns])

    pattern = ones_at(rows, groups, (operator.rows, count))
    if min(count, operator.rows) > FEW_BLOCKS and 2 * pattern.nnz > operator.rows * count:
        raise Refusal(Cause.NOT_SPARSE)
    return pattern
