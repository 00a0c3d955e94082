"""The sweep's problems of 101 to 1,000 unknowns, where the default solver forms no matrix."""

import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxdnm as dnm
from benchmarks.judges import solutions
from benchmarks.problems import families, zero_families
from benchmarks.problems.constrained_families import nonnegative_fit
from benchmarks.problems.families import Family
from benchmarks.problems.fit_families import misfit

COUNT = 40


def ridge_logistic(w, design, y, ridge):
    return families.logistic(w, design, y) + ridge * w @ w / 2


def ridge_logistic_system(w, design, y, ridge):
    p = scipy.special.expit(design @ w)
    return design.T @ (p - y) + ridge * w, (design.T * p * (1 - p)) @ design + ridge * np.eye(
        len(w)
    )


def classes(rng, eps):
    design = rng.normal(size=(400, 101)) * 10 ** rng.uniform(-1, 1, 101)
    y = rng.logistic(size=400) < design @ rng.normal(size=101) / 30
    return np.zeros(101), (design, y + 0.0, 10 ** rng.uniform(-2, 1)), True


def _laplacian(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def reaction(u, diffusion, source, xp=jnp):
    return u**3 + u - diffusion * xp.diff(xp.pad(u, 1), 2) - source


def rod(rng, eps):
    source = np.cumsum(rng.normal(size=300)) * 10 ** rng.uniform(-2, 1)
    return np.zeros(300), (10 ** rng.uniform(-1, 4), source), True


def smoothing(x, y, stiffness):
    return jnp.sum(jnp.sqrt(1 + (x - y) ** 2)) + stiffness * jnp.sum(jnp.diff(x) ** 2) / 2


def smoothing_system(x, y, stiffness):
    springs, lengths = stiffness * _laplacian(len(x)), np.sqrt(1 + (x - y) ** 2)
    springs[0, 0] = springs[-1, -1] = stiffness
    return (x - y) / lengths + springs @ x, np.diag(lengths**-3) + springs


def noisy_walk(rng, eps):
    y = np.cumsum(rng.normal(size=1000)) / 10 + rng.standard_t(2, 1000)
    return np.zeros(1000), (y, 10 ** rng.uniform(-1, 3)), True


def regression(n, decades, signs):
    def draw(rng, eps):
        design, units = rng.normal(size=(3 * n, n)), 10 ** rng.uniform(-decades, decades, n)
        y = design @ (rng.choice(signs, n) * rng.uniform(1, 2, n)) + rng.normal(size=3 * n)
        return np.zeros(n), (design * units, y), True

    return draw


_FAMILIES = {
    "Logistic fits with a ridge, 101": Family(
        ridge_logistic, dnm.Euclidean(101), classes, solutions.by_newton(ridge_logistic_system)
    ),
    "Cauchy scatter on SPD(15), often without one": families.scatter_family(families.cauchy, 1, 15),
    "Nonnegative regressions, 150": Family(
        misfit,
        dnm.Euclidean(150),
        regression(150, 1, [-1, 1]),
        solutions.nonnegative_fit,
        nonnegative_fit,
    ),
    "Eigenvectors, Sphere(200)": families.rayleigh_family(200),
    "Fits in mixed units, 200": Family(
        misfit, dnm.Euclidean(200), regression(200, 3, [1]), solutions.linear_fit, dnm.least_squares
    ),
    "Reaction and diffusion, 300": zero_families.roots_of(
        lambda *a: reaction(*a, xp=np),
        lambda u, diffusion, _: np.diag(3 * u**2 + 1) + diffusion * _laplacian(len(u)),
        dnm.Euclidean(300),
        rod,
    )._replace(objective=reaction),
    "Robust smoothing, 1,000": Family(
        smoothing, dnm.Euclidean(1000), noisy_walk, solutions.by_newton(smoothing_system)
    ),
}
FAMILIES = {name: family._replace(count=COUNT) for name, family in _FAMILIES.items()}
