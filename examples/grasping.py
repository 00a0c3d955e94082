"""Gentle finger forces that hold a disc without slipping, from a Lagrangian on a product.

A force with normal part n and tangential part t lies inside its friction cone exactly when
[[μn, t], [t, μn]] is positive definite. So each finger is a point of SPD(2), with a linear
constraint that makes the diagonal equal. The cost tr P − ln det P keeps forces small and
away from the edge of the cone.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
FRICTION = 0.5
ANGLES = np.radians([30, 150, 270])  # Where the fingers touch the unit disc.
INWARD = -np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)
ALONG = np.stack([-np.sin(ANGLES), np.cos(ANGLES)], axis=1)


def forces(cones):
    return cones[:, 0, 0] / FRICTION, cones[:, 0, 1]


def imbalance(cones, load):
    normal, tangential = forces(cones)
    wrench = jnp.append(normal @ INWARD + tangential @ ALONG, jnp.sum(tangential))
    return jnp.concatenate([wrench + load, cones[:, 0, 0] - cones[:, 1, 1]])


def lagrangian(point, load):
    cones = point["cones"]
    cost = jnp.sum(jnp.trace(cones, axis1=1, axis2=2) - dnm.linalg.logdet(cones))
    return cost + point["multipliers"] @ imbalance(cones, load)


manifold = dnm.Product({"cones": dnm.Power(dnm.SPD(2), 3), "multipliers": dnm.Euclidean(6)})
start = {"cones": np.stack([np.eye(2)] * 3), "multipliers": np.zeros(6)}
for load in np.array([[0, -1, 0], [2, -5, 0.5], [0, -20, 4]]):  # Force in x and y; torque.
    found = dnm.find_stationary(lagrangian, manifold, start, args=(load,))
    assert found.success, found.message
    normal, tangential = forces(found.point["cones"])
    print(f"load {load}: {found.steps} steps, normal forces {np.round(np.asarray(normal), 2)}")
