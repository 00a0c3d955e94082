"""Which grasps can hold a disc, and how hard must the fingers press?

A force with normal part n and tangential part t lies inside its friction cone exactly when
[[μn, t], [t, μn]] is positive definite. So each finger is a point of SPD(2), and the balance of the
disc is a linear equality. The cost tr P − ln det P keeps the forces small and away from slipping.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
FRICTION = 0.5
LOAD = np.array([0.0, -10, 1])  # The disc's weight, in x and y, and a torque.


def forces(cones):
    return cones[:, 0, 0] / FRICTION, cones[:, 0, 1]


def imbalance(cones, angles):
    normal, tangential = forces(cones)
    cos, sin = jnp.cos(angles), jnp.sin(angles)
    pushes = -normal @ cos - tangential @ sin, -normal @ sin + tangential @ cos
    return jnp.array([*pushes, jnp.sum(tangential)]) + LOAD, cones[:, 0, 0] - cones[:, 1, 1]


def cost(cones, angles):
    return jnp.sum(jnp.trace(cones, axis1=1, axis2=2) - dnm.linalg.logdet(cones))


def hold(angles):
    start = np.stack([np.eye(2)] * 2)
    return dnm.minimize(cost, dnm.Power(dnm.SPD(2), 2), start, (angles,), equality=imbalance)


# Two fingers touch the unit disc, at every pair of these angles.
degrees = np.arange(1, 360, 6)
angles = np.radians(np.stack(np.meshgrid(degrees, degrees), axis=-1).reshape(-1, 2))
grasps = dnm.batch_map(hold, angles)
print(grasps)
normal, tangential = jax.vmap(forces)(grasps.point)

figure, ax = pyplot.subplots(figsize=(6.2, 5), layout="constrained")
effort = np.where(grasps.success, normal.sum(axis=1), np.nan).reshape(len(degrees), -1)
figure.colorbar(ax.pcolormesh(degrees, degrees, effort, norm="log"), label="Total normal force")
ax.set(xlabel="First finger (degrees)", ylabel="Second finger (degrees)", facecolor="0.9")
ax.set(title="Grasps that hold the disc (grey: infeasible)")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/grasping.png", dpi=90)
