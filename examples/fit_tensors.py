"""Fit a diffusion tensor to the raw signal of each voxel, with standard errors."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
data = np.load(Path(__file__).parent.parent / "data" / "dti_small64.npz")
signals = data["signal"].reshape(1000, -1).astype(float)
b, g = data["bvals"] / 1000, data["bvecs"]  # The tensors come out in µm²/ms.
manifold = dnm.Product((dnm.Euclidean(), dnm.PSD(3)))


def residuals(point, signal):
    unweighted, tensor = point
    return unweighted * jnp.exp(-b * jnp.sum((g @ tensor) * g, axis=1)) - signal


def fit(signal):
    found = dnm.least_squares(residuals, manifold, (signal[0], jnp.eye(3)), (signal,))
    return found, dnm.standard_errors(residuals, manifold, found.point, (signal,))[1]


# Where noise would make the best tensor indefinite, the fit ends on the edge of the cone.
fits, errors = dnm.batch_map(fit, signals)
print(fits)

voxels = np.argwhere(np.ones((10, 10, 10)))
shown, values = voxels[:, 2] == 7, np.linalg.eigvalsh(fits.point[1])
is_singular = values[:, 0] <= 1e-12 * values[:, -1]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
dnm.plot.ellipses(fits.point[1][shown, :2, :2], voxels[shown, :2], left, scale=0.25)
left.plot(*voxels[shown & is_singular, :2].T, "rx")
left.set(title="Tensors (×: singular)", xlim=(-1, 10), ylim=(-1, 10))
image = errors[:, 0, 0].reshape(10, 10, 10)[:, :, 7]
figure.colorbar(right.imshow(image.T, origin="lower"), label="µm²/ms")
right.set(title="Standard error of the first entry")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/fit_tensors.png", dpi=90)
