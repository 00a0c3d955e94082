"""Smooth diffusion tensors: each becomes the mean of itself and its six neighbours."""

from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
data = np.load(Path(__file__).parent.parent / "data" / "dti_small64.npz")
tensors, voxels = data["tensors"], data["ijk"]

index = np.full((12, 12, 12), -1)  # With a margin; -1 marks a voxel that has no tensor.
index[tuple(voxels.T + 1)] = np.arange(len(voxels))
offsets = np.vstack([np.zeros(3, int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
neighbours = index[tuple(np.moveaxis(voxels[:, None] + 1 + offsets, -1, 0))]

# A missing neighbour gets a weight of zero.
means = dnm.batch_map(lambda pair: dnm.karcher_mean(*pair), (tensors[neighbours], neighbours >= 0))
print(means)

plane = voxels[:, 2] == 5
figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
for ax, title, field in zip(axes, ("Measured", "Smoothed"), (tensors, means.point), strict=True):
    dnm.plot.ellipses(field[plane, :2, :2], voxels[plane, :2], ax, scale=8)
    ax.set(title=title, xlabel="voxel i", ylabel="voxel j", xlim=(-1, 10), ylim=(-1, 10))
Path("build").mkdir(exist_ok=True)
figure.savefig("build/tensors.png", dpi=90)
