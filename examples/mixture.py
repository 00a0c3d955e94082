"""Fit a Gaussian mixture to the voxels of a diffusion image, from many starts, with error bars."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
tensors = np.load(Path(__file__).parent.parent / "data" / "dti_small64.npz")["tensors"][::12]
# For each voxel: the diffusivity along its main axis and across it, in µm²/ms.
values = 1e3 * np.linalg.eigvalsh(tensors)
x, K = np.c_[values[:, 2], values[:, :2].mean(axis=1)], 3
manifold = dnm.Product(
    {"weights": dnm.Simplex(K), "means": dnm.Euclidean(K, 2), "covs": dnm.Power(dnm.SPD(2), K)}
)


def cost(point, strength):
    """The negative log-likelihood, and a prior that is worth `strength` samples for each class."""
    inverses, logdets = dnm.linalg.inv(point["covs"]), dnm.linalg.logdet(point["covs"])
    gaps = x[:, None] - point["means"]
    forms = jnp.einsum("nki,kij,nkj->nk", gaps, inverses, gaps)
    fit = logsumexp(jnp.log(point["weights"]) - (forms + logdets) / 2, axis=1)
    prior = logdets + jnp.sum(inverses * np.diag(x.var(axis=0)) / K**2, axis=(1, 2))
    return strength * jnp.sum(prior / 2 - jnp.log(point["weights"])) - jnp.sum(fit)


def fit(means, strength):
    start = {"weights": np.full(K, 1 / K), "means": means, "covs": np.stack([np.cov(x.T) / K] * K)}
    return dnm.minimize(cost, manifold, start, (strength,))


rng = np.random.default_rng(0)
starts = np.array([rng.choice(x, K, replace=False) for _ in range(64)])

# A class that shrinks onto one or two samples has a likelihood without bound. Such a run has the
# least value, and is no solution, so `best` passes over it.
plain = dnm.batch_map(lambda means: fit(means, 0.0), starts)
print(
    plain, f"\nThe least value is {plain.value.min():.1f}, and the best {plain.best().value:.1f}."
)
print(plain[plain.value.argmin()].message)

# The prior keeps each covariance definite, and each weight from zero.
tamed = dnm.batch_map(lambda means: fit(means, 1.0), starts)
best = tamed.best()
errors = dnm.standard_errors(cost, manifold, best.point, (1.0,), likelihood=True)
print(tamed)
for k in np.argsort(best.point["means"][:, 0]):
    print(f"weight {best.point['weights'][k]:.2f} ± {errors['weights'][k]:.2f},", end=" ")
    print(f"mean {best.point['means'][k].round(2)} ± {errors['means'][k].round(2)}")

figure, (ax, runs) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
ax.plot(*x.T, ".", color="0.6", markersize=4)
dnm.plot.ellipses(best.point["covs"], best.point["means"], ax, scale=2, alpha=0.2)
ax.errorbar(*best.point["means"].T, *(2 * errors["means"].T[::-1]), "none", color="C3")
ax.set(title="Classes, and two standard errors", xlabel="axial diffusivity", ylabel="radial")
ranked = plain[np.argsort(plain.value)]
runs.scatter(range(len(starts)), ranked.value, c=np.where(ranked.success, "C0", "C3"))
runs.set(title="Without the prior (red: no solution)", xlabel="start, by rank", ylabel="cost")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/mixture.png", dpi=90)
