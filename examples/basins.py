"""Map the starts from which the damped and the undamped method converge."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
SIDE, MAX_STEPS = 81, 50


def objective(p):
    return dnm.linalg.logdet(p) + jnp.trace(dnm.linalg.inv(p))


exponents = np.linspace(-4, 4, SIDE)
eigenvalues = 10 ** np.stack(np.meshgrid(exponents, exponents), axis=-1).reshape(-1, 2)
figure, axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
colours = pyplot.get_cmap("viridis").with_extremes(bad="lightgrey")
share = {}
for ax, name, solver in zip(
    axes, ("Undamped", "Damped"), (dnm.Newton(), dnm.DampedNewton()), strict=True
):
    found = dnm.batch_map(
        lambda values, solver=solver: dnm.find_stationary(
            objective, dnm.SPD(2), jnp.diag(values), solver=solver, max_steps=MAX_STEPS
        ),
        eigenvalues,
    )
    share[name] = int(found.success.sum()) / SIDE**2
    print(f"{name}: {share[name]:.0%} of starts converge within {MAX_STEPS} steps")
    steps = np.where(found.success, found.steps, np.nan).reshape(SIDE, SIDE)
    image = ax.pcolormesh(exponents, exponents, steps, cmap=colours, vmin=0, vmax=MAX_STEPS)
    ax.set(title=name, xlabel="log₁₀ of the start's first eigenvalue", aspect="equal")
axes[0].set_ylabel("log₁₀ of the second")
figure.colorbar(image, ax=axes, label="steps (grey: no convergence)")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/basins.png", dpi=90)
