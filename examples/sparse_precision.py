"""The likeliest covariance of fMRI signals, given that some entries of its inverse are zero."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
signals = np.load(Path(__file__).parent.parent / "data" / "fmri_roi.npz")["timeseries"]
sample = np.corrcoef(signals.T)


def partial_correlations(covariance):
    inverse = np.linalg.inv(covariance)
    return np.eye(len(inverse)) - inverse / np.sqrt(np.outer(*[np.diag(inverse)] * 2))


# Pairs of regions with a weak partial correlation are taken to have no direct link.
unlinked = np.nonzero(np.triu(np.abs(partial_correlations(sample)) < 0.15, 1))
found = dnm.minimize(
    lambda p: dnm.linalg.logdet(p) + jnp.sum(dnm.linalg.inv(p) * sample),
    dnm.SPD(28),
    np.eye(28),
    equality=lambda p: dnm.linalg.inv(p)[unlinked],
)
print(f"{len(unlinked[0])} zeros: {found}")

figure, axes = pyplot.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
for ax, title, matrix in zip(axes, ("Sample", "Fit"), (sample, found.point), strict=True):
    image = ax.imshow(partial_correlations(matrix), cmap="RdBu_r", vmin=-0.7, vmax=0.7)
    ax.set(title=title, xlabel="region")
figure.colorbar(image, ax=axes, label="partial correlation")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/sparse_precision.png", dpi=90)
