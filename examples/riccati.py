"""Solve a Riccati equation as a field on SPD, and differentiate its solution."""

import jax
import jax.numpy as jnp

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
A = jnp.array([[0.0, 1], [0, 0]])  # A mass pushed by a force: the state is position and speed.
B = jnp.array([[0.0], [1]])


def riccati(x, effort):
    return A.T @ x + x @ A - x @ B @ B.T @ x / effort + jnp.eye(2)


def cost_to_go(effort):
    return dnm.find_zero(riccati, dnm.SPD(2), jnp.eye(2), args=(effort,)).point


solution, slope = jax.jvp(cost_to_go, (1.0,), (1.0,))
print(f"X, which is [[√3, 1], [1, √3]]:\n{solution}")
print(f"dX / d(price of effort):\n{slope}")
