"""Diffusion tensors from the raw signal: on the manifold, and as seven flat unknowns."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxdnm as dnm
from benchmarks.problems import spd

TOL = 1e-8
ROWS, COLUMNS = np.triu_indices(3)


class Scan:
    """The signal s₀ exp(−b gᵀDg), with s₀ near one and D in µm²/ms."""

    def __init__(self, every_voxel: bool = False) -> None:
        """The voxels whose tensor in the data set is definite, or all with a positive signal."""
        data = spd.load("dti_small64")
        signals = data["signal"][tuple(data["ijk"].T)].astype(float)
        if every_voxel:
            signals = data["signal"][np.all(data["signal"] > 0, axis=-1)].astype(float)
        self.signals = signals / signals[:, :1]
        b, g = data["bvals"] / 1000, np.nan_to_num(data["bvecs"])
        self.design = b[:, None] * (g[:, :, None] * g[:, None, :]).reshape(-1, 9)
        self.flat_design = self.design.reshape(-1, 3, 3)[:, ROWS, COLUMNS] * (2 - (ROWS == COLUMNS))
        self.flat_start = np.append(1.0, np.eye(3)[ROWS, COLUMNS])

    def has_definite_fit(self, signal) -> bool:
        tensor = np.zeros((3, 3))
        tensor[COLUMNS, ROWS] = self.scipy(signal)[1:]
        return np.linalg.eigvalsh(tensor)[0] > 0

    def residuals(self, point, signal):
        return point[0] * jnp.exp(-self.design.astype(signal.dtype) @ point[1].ravel()) - signal

    def fit(self, signal, tol=TOL, cone=dnm.SPD):
        """The seven unknowns, and whether they are a solution."""
        manifold = dnm.Product((dnm.Euclidean(), cone(3)))
        start = jnp.ones((), signal.dtype), jnp.eye(3, dtype=signal.dtype)
        found = dnm.least_squares(self.residuals, manifold, start, (signal,), tol=tol)
        return jnp.append(found.point[0], found.point[1][ROWS, COLUMNS]), found.success

    def ours(self, signal):
        return self.fit(signal)[0]

    def flat_residuals(self, w, signal, xp=np):
        return w[0] * xp.exp(-self.flat_design.astype(w.dtype) @ w[1:]) - signal

    def flat_jacobian(self, w, signal):
        decay = np.exp(-self.flat_design @ w[1:])
        return np.c_[decay, -w[0] * decay[:, None] * self.flat_design]

    def scipy(self, signal):
        return scipy.optimize.least_squares(
            self.flat_residuals,
            self.flat_start,
            self.flat_jacobian,
            method="lm",
            args=(signal,),
            ftol=1e-15,
            xtol=TOL,
            gtol=TOL,
        ).x

    def gradients(self, fits) -> np.ndarray:
        pairs = zip(np.asarray(fits), self.signals, strict=False)
        return np.array(
            [np.linalg.norm(self.flat_residuals(*p) @ self.flat_jacobian(*p)) for p in pairs]
        )
