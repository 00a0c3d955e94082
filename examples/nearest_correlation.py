"""The nearest correlation matrix to one that was estimated pair by pair, from signals with gaps."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
signals = np.load(Path(__file__).parent.parent / "data" / "fmri_roi.npz")["timeseries"]
seen = np.random.default_rng(0).random(signals.shape) < 0.35
n = signals.shape[1]


def correlation(i, j):
    both = seen[:, i] & seen[:, j]
    return np.corrcoef(signals[both, i], signals[both, j])[0, 1]


# Each pair sees other samples, so the matrix has negative eigenvalues.
pairwise = np.array([[correlation(i, j) for j in range(n)] for i in range(n)])
found = dnm.minimize(lambda y: jnp.sum((y @ y.T - pairwise) ** 2), dnm.Elliptope(n, n), np.eye(n))
nearest = found.point @ found.point.T
print(f"Distance {found.value**0.5:.6f}: {found}")

figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, title, matrix in zip(axes[:2], ("Pairwise", "Nearest"), (pairwise, nearest), strict=True):
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set(title=title, xlabel="region")
    axes[2].plot(np.linalg.eigvalsh(matrix), ".-", label=title)
figure.colorbar(image, ax=axes[:2], label="correlation")
axes[2].set(title="Eigenvalues", ylim=(-1, 2))
axes[2].axhline(0, color="grey", linewidth=0.5)
axes[2].legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/nearest_correlation.png", dpi=80)
