"""The Rayleigh–Ritz method, for the eigenvalues that a factor cannot resolve.

A factor of JᵀJ + S knows them only to the rounding of the largest. Products with J keep far more.
"""

import numpy as np
from numpy.linalg import norm

from jaxdnm.linear.sparse.host.symmetric import Hessian


class Subspace:
    def __init__(self, hessian: Hessian) -> None:
        self.first, self.second = hessian.first, hessian.second
        self.basis = self.second_images = np.zeros((0, hessian.structure.size))
        self.images: list[np.ndarray] = []

    def grow(self, direction: np.ndarray, least: float) -> bool:
        """Add `direction`, if more than `least` of it is new."""
        least = max(least, 1e-14 * float(norm(direction)))
        for _ in range(2):
            direction = direction - self.basis @ direction @ self.basis
        if not least < (length := norm(direction)) < np.inf:
            return False
        self.basis = np.vstack([self.basis, direction := direction / length])
        if self.first is not None:
            self.images.append(self.first.apply(direction))
        if self.second is not None:
            self.second_images = np.vstack([self.second_images, self.second.apply(direction)])
        return True

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values, and their vectors as rows."""
        values, axes = np.zeros(len(self.basis)), np.eye(len(self.basis))
        if self.first is not None:
            _, roots, axes = np.linalg.svd(np.linalg.qr(np.array(self.images).T, "r"))
            values[: len(roots)] = roots**2
        if self.second is not None:
            core = axes @ (self.basis @ self.second_images.T) @ axes.T
            values, turn = np.linalg.eigh(np.diag(values) + core / 2 + core.T / 2)
            axes = turn.T @ axes
        return values, axes @ self.basis
