"""Recover a robot's path from its odometry and from loop closures, of which some are false."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
rng, LAP, COUNT, NOISE = np.random.default_rng(0), 40, 80, 0.02


def seen_from(places, headings, edges):
    """The place and the heading of each edge's end, as its start sees them, in complex numbers."""
    i, j = edges.T
    return jnp.stack([places[j] - places[i], headings[j]]) * headings[i].conj()


angles, poses = 2 * np.pi * np.arange(COUNT) / LAP, np.arange(COUNT)
truth = (1 + poses / 400) * (6 * np.sin(angles) + 4j - 4j * np.cos(angles))
truth -= truth[0]
steps, closures = np.c_[poses[:-1], poses[1:]], np.c_[poses[:LAP], poses[LAP:]][::2]
false = np.c_[poses[5:LAP:7], poses[5:LAP:7] + 23]
edges = np.vstack([steps, closures, false])
measured = np.array(seen_from(truth, np.exp(1j * angles), edges))
measured[:, -len(false) :] = [[0], [1]]  # "I have been just here before."
measured += NOISE * (rng.normal(size=measured.shape) + 1j * rng.normal(size=measured.shape))

turned = np.exp(1j * np.append(0, np.cumsum(np.angle(measured[1, : COUNT - 1]))))
reckoned = np.append(0, np.cumsum(turned[:-1] * measured[0, : COUNT - 1]))
start = tuple(np.c_[z.real, z.imag] for z in (reckoned, turned))
manifold = dnm.Product((dnm.Euclidean(COUNT, 2), dnm.Power(dnm.Sphere(2), COUNT)))


def residuals(point):
    places, headings = (a[:, 0] + 1j * a[:, 1] for a in point)
    return seen_from(places, headings, edges) - measured, places[0], headings[0] - 1


figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
error = {}
# With so large a scale, the Cauchy loss is plain least squares, and compiles nothing more.
for ax, title, scale in zip(axes, ("Plain", "Cauchy loss"), (1e6, 5 * NOISE), strict=True):
    found = dnm.least_squares(residuals, manifold, start, loss="cauchy", loss_scale=scale)
    path = np.asarray(found.point[0]) @ [1, 1j]
    error[title] = np.sqrt(np.mean(np.abs(path - truth) ** 2))
    print(f"{title}: {found}, off by {error[title]:.2f}")
    ax.plot(truth.real, truth.imag, color="0.8", label="truth")
    ax.plot(path.real, path.imag, ".-", label="fit")
    ax.plot(path[false.T].real, path[false.T].imag, "r:")
    ax.set(title=f"{title} (dotted: false closures)", aspect="equal")
axes[0].legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/pose_graph.png", dpi=90)
