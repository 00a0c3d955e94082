"""The random sweep again, for `least_squares` and for bounds and constraints."""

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


def signed_amounts(rng, eps):
    units = 10 ** rng.uniform(-3, 3, 5)
    design = (rng.normal(size=(30, 5)) + rng.choice([0, 3])) * units
    truth = rng.choice([-1, 0, 1, 1], 5) * rng.uniform(0.5, 2, 5) / units
    truth[0] = 3 / units[0]
    y = design @ truth + rng.choice([0, 0.1]) * rng.normal(size=30)
    return rng.choice([0, 1]) * rng.normal(size=5), (design, y), True


def polyhedron(rng, eps):
    """Some are empty, some repeat a face, and in some every face meets at one corner."""
    normals, corner = rng.normal(size=(7, 4)), rng.dirichlet(np.ones(4))
    offsets = normals @ corner + rng.choice([0, 1, 1]) * rng.normal(0.5, size=7)
    if rng.random() < 0.3:
        normals[1], offsets[1] = normals[0], offsets[0]
    units = 10 ** rng.uniform(-3, 3, 7)
    weights = 10 ** (rng.uniform(-3, 3) + rng.uniform(-0.5, 0.5, 4))
    data = 3 * rng.normal(size=4), weights, normals * units[:, None], offsets * units
    return rng.choice([0, 10]) * rng.normal(size=4), data, solutions.has_room(normals, offsets)


def caps(rng, eps):
    """Plain if each cap is less than a hemisphere, around a point that all share."""
    centre, start, *axes = (v / np.linalg.norm(v) for v in rng.normal(size=(5, 4)))
    axes = np.array(axes) + 2 * centre
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    plain = rng.random() < 2 / 3
    heights = axes @ centre - rng.uniform(0.02, 0.3, 3) if plain else rng.uniform(0.8, 1.05, 3)
    return start, (rng.normal(size=4) * 10 ** rng.uniform(-3, 3), -axes, -heights), plain


def beyond_faces(x, *data):
    return data[-2] @ x - data[-1]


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
    "Nonnegative regressions": Family(
        misfit,
        dnm.Euclidean(5),
        signed_amounts,
        solutions.nonnegative_fit,
        functools.partial(dnm.least_squares, bounds=(0, np.inf)),
    ),
    "Polyhedra, often empty or degenerate": Family(
        lambda x, target, weights, *_: weights @ (x - target) ** 2 / 2,
        dnm.Euclidean(4),
        polyhedron,
        solutions.nearest_in_polyhedron,
        functools.partial(
            dnm.minimize, equality=lambda x, *_: jnp.sum(x) - 1, inequality=beyond_faces
        ),
    ),
    "Caps of a sphere, often disjoint": Family(
        lambda x, pull, *_: -pull @ x,
        dnm.Sphere(4),
        caps,
        solutions.farthest_in_caps,
        functools.partial(dnm.minimize, inequality=beyond_faces),
    ),
}
