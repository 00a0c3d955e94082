"""The sweep's fits, for `least_squares`."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.judges import solutions
from benchmarks.problems import families
from benchmarks.problems.families import Family


def misfit(w, design, y):
    return design @ w - y


def as_fit(name: str, residuals=misfit) -> Family:
    return families.FAMILIES[name]._replace(objective=residuals, entry=dnm.least_squares)


def curve_fit(curve) -> Family:
    return as_fit(f"Curves: {curve.__name__}", lambda w, t, y: curve(jnp, w, t) - y)


def outliers(rng, eps):
    design = rng.normal(size=(30, 3)) * 10 ** rng.uniform(-2, 2, 3)
    y = design @ (10 * rng.normal(size=3) / design.std(axis=0)) + 0.5 * rng.normal(size=30)
    y[: rng.integers(10)] += 10 ** rng.uniform(1, 3)
    return np.zeros(3), (design, y), True


LINEAR = (
    "Lines with an offset",
    "Regressions in mixed units",
    "Regressions with tiny coefficients",
    "Regressions with redundant columns",
)
CURVES = (families.decay, families.saturation, families.peak, families.growth)
FAMILIES = {
    **{name: as_fit(name) for name in LINEAR},
    **{f"Curves: {curve.__name__}": curve_fit(curve) for curve in CURVES},
    "Huber regressions": Family(
        misfit,
        dnm.Euclidean(3),
        outliers,
        solutions.huber_fit,
        functools.partial(dnm.least_squares, loss="huber"),
    ),
}
