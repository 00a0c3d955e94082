"""The paper's experiment as one batch over starts and σ, with the error against the step."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
N, RATIO, SIGMAS = 10, 0.1, np.array([1e-4, 0.3, 0.49])
spd, exact = dnm.SPD(N), RATIO * np.eye(N)


def f1(p):
    return dnm.linalg.logdet(p) + RATIO * jnp.trace(dnm.linalg.inv(p))


def solve(sigma, start):
    solver = dnm.DampedNewton.published(sigma)
    return dnm.find_stationary(f1, spd, start, solver=solver, history="points", max_steps=40)


shapes = jax.vmap(spd.random_point)(jax.random.split(jax.random.key(0), 12))
starts = np.geomspace(1e-3, 1e2, len(shapes))[:, None, None] * shapes
found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(SIGMAS, starts)
errors = spd.dist(exact, found.history.point)  # Past each solve's end they are NaN.

figure, axes = pyplot.subplots(
    1, 3, figsize=(10, 3.4), layout="constrained", sharey=True, sharex=True
)
for i, (ax, sigma) in enumerate(zip(axes, SIGMAS, strict=True)):
    print(f"σ = {sigma}: {found[i]}, {found[i].evaluations.mean():.1f} evaluations on average")
    ax.semilogy(np.maximum(errors[i], 1e-16).T, ".-", color="C0", alpha=0.4)
    ax.set(title=f"σ = {sigma}", xlabel="step")
axes[0].set_ylabel("distance to the solution")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/sweep_sigma.png", dpi=90)
