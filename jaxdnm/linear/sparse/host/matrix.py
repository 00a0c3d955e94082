"""A sparse matrix plus one of low rank, which stands for sums over many unknowns."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxdnm.linear.sparse.host.colouring import Entries


@dataclass(frozen=True, eq=False)
class Matrix:
    """`sparse` + `left`ᵀ `right`."""

    layout: Entries
    data: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @functools.cached_property
    def sparse(self) -> csr_array:
        return filled(self.layout.by_rows, self.data)

    @functools.cached_property
    def sizes(self) -> "Matrix":
        """A bound on the size of each entry."""
        return Matrix(self.layout, *map(np.abs, (self.data, self.left, self.right)))

    def apply(self, v: np.ndarray) -> np.ndarray:
        image = self.sparse @ v
        return image + self.right @ v @ self.left if len(self.left) else image

    def adjoint(self, w: np.ndarray) -> np.ndarray:
        image = filled(self.layout.by_columns, self.data) @ w
        return image + self.left @ w @ self.right if len(self.left) else image

    def scaled(self, rows: Any, columns: np.ndarray) -> "Matrix":
        """Times these factors. None leaves the rows as they are."""
        data = self.data * columns[self.layout.columns]
        if rows is None:
            return Matrix(self.layout, data, self.left, self.right * columns)
        data *= rows[self.layout.rows]
        return Matrix(self.layout, data, self.left * rows, self.right * columns)

    @functools.cached_property
    def column_norms(self) -> np.ndarray:
        """Roughly, if there is a part of low rank."""
        squares = np.bincount(self.layout.columns, self.data**2, self.layout.shape[1])
        return np.sqrt(squares + np.sum(self.left**2, axis=1) @ self.right**2)

    def largest(self, axis: int) -> np.ndarray:
        """The largest size in each column, or for axis 1 in each row."""
        sizes = self.sizes
        own, other = (sizes.left, sizes.right) if axis else (sizes.right, sizes.left)
        found = np.max(other, axis=1, initial=0) @ own
        np.maximum.at(found, self.layout.rows if axis else self.layout.columns, sizes.data)
        return found


def filled(pattern: Any, data: np.ndarray) -> Any:
    """SciPy's constructor would check the pattern again, which takes as long as a product."""
    matrix = copy.copy(pattern)
    matrix.data = data
    return matrix
