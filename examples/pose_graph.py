"""Recover a robot's path from its odometry and from loop closures, of which some are false."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
rng, LAP, COUNT, NOISE = np.random.default_rng(0), 500, 1500, 0.003


def motions(places, angles):
    """Matrices of SE(2), from places in the complex plane."""
    cos, sin, zeros = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    rows = [[cos, -sin, places.real], [sin, cos, places.imag], [zeros, zeros, zeros + 1]]
    return np.moveaxis(rows, -1, 0)


index = np.arange(COUNT)
angles = 2 * np.pi * index / LAP
track = (1 + index / 5000) * (6 * np.sin(angles) - 4j * np.cos(angles)) + 4j
truth = motions(track, angles)
steps, closures = np.c_[index[:-1], index[1:]], np.c_[index[:-LAP], index[LAP:]][::10]
false = np.c_[index[60:LAP:90], index[60:LAP:90] + 290]
starts, ends = np.vstack([steps, closures, false]).T
measured = np.linalg.solve(truth[starts], truth[ends])
measured[-len(false) :] = np.eye(3)  # "I have been just here before."
errors = NOISE * rng.normal(size=(3, len(measured)))
measured = measured @ motions(errors[0] + 1j * errors[1], errors[2])

reckoned = [np.eye(3)]
for step in measured[: len(steps)]:
    reckoned.append(reckoned[-1] @ step)


def residuals(poses):
    return poses[ends] - poses[starts] @ measured, poses[0] - jnp.eye(3)


# The default finds that this is sparse. With no CPU device to factorise on, it iterates instead.
problem = residuals, dnm.Power(dnm.SpecialEuclidean(2), COUNT), np.array(reckoned)
figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
error = {}
# With so large a scale, the Cauchy loss is plain least squares, and compiles nothing more.
for ax, title, scale in zip(axes, ("Plain", "Cauchy loss"), (1e6, 3 * NOISE), strict=True):
    found = dnm.least_squares(*problem, loss="cauchy", loss_scale=scale)
    path = np.asarray(found.point[:, :2, 2]) @ [1, 1j]
    error[title] = np.sqrt(np.mean(np.abs(path - track) ** 2))
    print(f"{title}: {found}, off by {error[title]:.2f}")
    ax.plot(track.real, track.imag, color="0.8", label="truth")
    ax.plot(path.real, path.imag, label="fit")
    ax.plot(path[false.T].real, path[false.T].imag, "r:")
    ax.set(title=f"{title} (dotted: false closures)", aspect="equal")
axes[0].legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/pose_graph.png", dpi=90)
