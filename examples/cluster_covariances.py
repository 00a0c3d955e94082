"""Cluster EMG covariances by k-means in the affine-invariant metric, and view them in a plane."""

from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
data = np.load(Path(__file__).parent.parent / "data" / "emg.npz")
is_chosen = data["session"] == data["session"][0]
covs = data["covs"][is_chosen]
signs, labels = np.unique(data["labels"][is_chosen], return_inverse=True)
spd = dnm.SPD(8)

# k-means++: each new centre is drawn in proportion to the squared distance from the others.
rng = np.random.default_rng(0)
nearest, picks = np.full(len(covs), np.inf), [0]
while len(picks) < len(signs):
    nearest = np.minimum(nearest, spd.squared_dist(covs[picks[-1]], covs))
    picks.append(rng.choice(len(covs), p=nearest / nearest.sum()))

# Lloyd's algorithm. Sets of any size share a few compiled programs.
centres, clusters = covs[picks], None
while True:
    last, clusters = clusters, np.argmin(dnm.pairwise_dist(spd, covs, centres), axis=1)
    if np.array_equal(clusters, last):
        break
    centres = np.stack([dnm.karcher_mean(covs[clusters == k]).point for k in range(len(signs))])
purity = sum(np.bincount(labels[clusters == k]).max() for k in range(len(signs))) / len(covs)
print(f"{purity:.0%} of {len(covs)} covariances show the commonest sign of their cluster")

# Tangent-space features. The norm of each vector is that matrix's distance from the mean.
whitener = dnm.linalg.invsqrtm(dnm.karcher_mean(covs).point)
rows, columns = np.triu_indices(8)
logs = dnm.linalg.logm(whitener @ covs @ whitener)
features = logs[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
plane = features @ np.linalg.svd(features, full_matrices=False).Vh[:2].T

figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
groups = ("Hand sign", signs[labels]), ("Cluster", np.asarray(clusters))
for ax, (title, group) in zip(axes, groups, strict=True):
    for name in np.unique(group):
        ax.scatter(*plane[group == name].T, s=8, label=name)
    ax.set(title=title, xlabel="first principal component")
    ax.legend(markerscale=2)
axes[0].set(ylabel="second principal component")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/clusters.png", dpi=90)
