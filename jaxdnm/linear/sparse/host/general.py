"""The inverse of a square matrix that need not be symmetric or definite."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from jaxdnm.linalg.probes import Probe
from jaxdnm.linear.sparse.host.fill import demand_room_for_lu
from jaxdnm.linear.sparse.host.matrix import Matrix
from jaxdnm.linear.sparse.host.reading import LONG_ROW, Source, generic_vector
from jaxdnm.linear.sparse.host.symmetric import Hessian, Solve

# A pivot may be this share of its column, so that the order is mostly kept.
THRESHOLD = 0.01
# A long row is made this much smaller. As an early pivot it would fill the factor.
BELITTLED, LONGEST_ROW = 2.0**-30, 4 * LONG_ROW
# What a factor without pivots may leave of a residual, beside its terms.
BACKWARD_ERROR = 1e-13


class Inverses(NamedTuple):
    plain: Solve
    transposed: Solve


def inverses(
    source: Source, matrix: Matrix, rows: np.ndarray, columns: np.ndarray, shift: float = 0.0
) -> Inverses | None:
    """Those of diag(1 / `rows`) `matrix` diag(1 / `columns`) + `shift` I, if it has any."""
    if solve := _by_symmetry(source, matrix, shift * rows * columns):
        return Inverses(lambda b: solve(b * rows) * columns, lambda b: solve(b * columns) * rows)
    return _by_pivoting(source, matrix.scaled(1 / rows, 1 / columns), shift)


def _by_symmetry(source: Source, matrix: Matrix, shifts: np.ndarray) -> Solve | None:
    """Many fields are gradients in disguise, and LDLᵀ then takes a third of the time."""
    diagonal = matrix.sparse.diagonal()
    if not (np.all(diagonal > 0) or np.all(diagonal < 0)):
        return None
    generic = generic_vector(Probe.PATTERN_CHECK, len(diagonal)) / np.sqrt(np.abs(diagonal))
    image, allowed = matrix.apply(generic), matrix.sizes.apply(np.abs(generic))
    if not np.all(np.abs(image - matrix.adjoint(generic)) <= BACKWARD_ERROR * allowed):
        return None
    signs = np.sign(diagonal)
    hessian = Hessian(source, None, matrix.scaled(signs, np.abs(signs)))
    inverse = hessian.unchecked_inverse(signs * shifts)

    def solve(b: np.ndarray) -> np.ndarray:
        return inverse(signs * b)

    found = solve(image := image + shifts * generic)
    is_stable = np.all(
        np.abs(matrix.apply(found) + shifts * found - image) <= BACKWARD_ERROR * allowed
    )
    return solve if is_stable and not hessian.has_broken_down else None


def _by_pivoting(source: Source, matrix: Matrix, shift: float) -> Inverses | None:
    layout, items, rank = matrix.layout, source.sparsity_cache.items, len(matrix.left)
    whole, is_long = matrix.sparse, np.diff(layout.pattern.indptr) > LONGEST_ROW
    if shift:
        whole = whole + shift * eye_array(len(is_long))
    if rank:
        sizes = np.maximum(np.max(np.abs(matrix.right), axis=1, keepdims=True), 1e-300)
        left, right = csr_array(matrix.left * sizes), csr_array(matrix.right / sizes)
        whole = block_array([[whole, left.T], [right, -eye_array(rank)]])
    weights = np.where(np.append(is_long, np.ones(rank, bool)), BELITTLED, 1)
    is_plain = np.all(weights == 1)
    whole = (whole if is_plain else diags_array(weights) @ whole).tocsc()
    # Where pivots can stay on the diagonal, a symmetric order has half the fill.
    keeps_diagonal = bool(is_plain and np.all(np.abs(whole.diagonal()) > THRESHOLD**0.5))
    order = "MMD_AT_PLUS_A" if keeps_diagonal else "COLAMD"
    # Nor do they leave a diagonal that outweighs most of the rest of its column.
    is_dominant = bool(np.all(3 * np.abs(whole.diagonal()) >= abs(whole).sum(axis=0)))
    swaps_rows = not (keeps_diagonal and is_dominant)
    if items.get(("has room", swaps_rows)) is not layout:
        blocks, is_automatic = source.partition.blocks, source.sparsity_cache.is_automatic
        demand_room_for_lu(layout.graph, blocks, is_automatic, swaps_rows, LONGEST_ROW)
        items["has room", swaps_rows] = layout
    try:
        factor = splu(
            whole,
            order,
            THRESHOLD if keeps_diagonal else 1,
            options={"SymmetricMode": keeps_diagonal},
        )
    except RuntimeError:
        return None

    def plain(b: np.ndarray) -> np.ndarray:
        return factor.solve(weights * np.append(b, np.zeros(rank)))[: len(b)]

    def transposed(b: np.ndarray) -> np.ndarray:
        return (weights * factor.solve(np.append(b, np.zeros(rank)), "T"))[: len(b)]

    if is_plain:
        return Inverses(plain, transposed)
    return Inverses(
        _refined(plain, matrix.apply, shift), _refined(transposed, matrix.adjoint, shift)
    )


def _refined(solve: Solve, apply: Solve, shift: float) -> Solve:
    def refined(b: np.ndarray) -> np.ndarray:
        x = solve(b)
        return x + solve(b - apply(x) - shift * x)

    return refined
