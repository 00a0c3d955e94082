"""Denoise a diffusion image as one problem on a power of SPD(3), and keep its edges."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
data = np.load(Path(__file__).parent.parent / "data" / "dti_small64.npz")
tensors, voxels = data["tensors"], data["ijk"]
first, second = np.nonzero(np.triu(np.abs(voxels[:, None] - voxels).sum(axis=-1) == 1))
spd, WEIGHT, EDGE = dnm.SPD(3), 0.4, 0.2


def energy(image):
    """Between neighbours it is total variation, rounded off below a distance of `EDGE`."""
    jumps = jnp.sqrt(EDGE**2 + spd.squared_dist(image[first], image[second]))
    return jnp.sum(spd.squared_dist(image, tensors)) + WEIGHT * jnp.sum(jumps)


found = dnm.minimize(energy, dnm.Power(spd, len(tensors)), tensors)
print(found)

plane = voxels[:, 2] == 5
figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
for ax, title, field in zip(axes, ("Measured", "Denoised"), (tensors, found.point), strict=True):
    dnm.plot.ellipses(field[plane, :2, :2], voxels[plane, :2], ax, scale=8)
    ax.set(title=title, xlabel="voxel i", ylabel="voxel j", xlim=(-1, 10), ylim=(-1, 10))
Path("build").mkdir(exist_ok=True)
figure.savefig("build/denoised.png", dpi=90)
