"""Seeded random problems in both precisions, with every claim of success put to a judge."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.judges import solutions

# The relative error beyond which a success is false: a few times what the manual allows.
TOLERANCE = {np.float64: 1e-5, np.float32: 1e-2}


class Family(NamedTuple):
    objective: Callable
    manifold: dnm.Manifold
    draw: Callable  # From a generator and eps: the start, the data, and whether it is plain.
    judge: Callable
    entry: Callable = dnm.minimize
    count: int = 800  # Problems for each seed.


def half_squares(w, design, y):
    return jnp.sum((design @ w - y) ** 2) / 2


def _regression(rng, eps, design, truth):
    """Plain if rounding leaves three digits."""
    y = design @ truth
    y = y + rng.choice([0, 0.01, 0.3]) * y.std() * rng.normal(size=len(y))
    start = rng.choice([0, 1]) * rng.normal(size=len(truth))
    return start, (design, y), solutions.scaled_condition(design) * eps < 1e-3


def line_with_offset(rng, eps):
    spacing = 10 ** rng.uniform(-2, 2)
    t = spacing * (np.arange(21) + 10 ** rng.uniform(0, -0.7 * np.log10(eps)))
    slope = 10 ** rng.uniform(-3, 3) / spacing
    return _regression(rng, eps, np.c_[np.ones(21), t], np.array([-slope * t[0], slope]))


def mixed_units(rng, eps):
    units = 10 ** rng.uniform(-5, 5, 5)
    design = rng.normal(size=(30, 5)) + rng.choice([0, 10, 1000]) * rng.normal(size=5)
    truth = rng.normal(size=5) / units * 10 ** rng.uniform(-3, 3)
    return _regression(rng, eps, design * units, truth)


def tiny_coefficients(rng, eps):
    """The start is about one, and the whole answer is far below it, often below its rounding."""
    design = rng.normal(size=(30, 5)) + rng.choice([0, 10]) * rng.normal(size=5)
    truth = rng.normal(size=5) * eps ** rng.uniform(0.3, 2)
    _, data, plain = _regression(rng, eps, design * 10 ** rng.uniform(-1, 1, 5), truth)
    return rng.normal(size=5), data, plain


def redundant_columns(rng, eps):
    # Whole numbers and powers of two keep the dependence exact in both precisions.
    design = rng.integers(-9, 10, (30, 3)) @ rng.integers(-3, 4, (3, 5)) + 0.0
    if np.linalg.matrix_rank(design) < 3 or not np.all(design.any(axis=0)):
        return redundant_columns(rng, eps)
    units = 2.0 ** rng.integers(-6, 7, 5)
    return *_regression(rng, eps, design * units, rng.normal(size=5) / units)[:2], True


def logistic(w, design, y):
    return jnp.sum(jnp.logaddexp(0, design @ w) - y * (design @ w))


def _classes(rng, features, strength):
    design = np.c_[np.ones(len(features)), features]
    y = (rng.logistic(size=len(design)) < strength * design @ rng.normal(size=3)) + 0.0
    design = design * 2.0 ** np.append(0, rng.integers(-8, 9, 2))
    return np.zeros(3), (design, y), not solutions.is_separated(design, y)


def overlapping_classes(rng, eps):
    return _classes(rng, rng.normal(size=(40, 2)) + rng.choice([0, 3]), 0.7)


def classes_on_a_grid(rng, eps):
    """Ties make many of these separated but for the samples on the boundary."""
    features = rng.integers(-2, 3, (40, 2))
    return _classes(rng, features, rng.choice([2, 10]))


def decay(xp, w, t):
    return w[0] + w[1] * xp.exp(-w[2] * t)


def saturation(xp, w, t):
    return w[0] * t / (w[1] + t)


def peak(xp, w, t):
    return w[0] * xp.exp(-(((t - w[1]) / w[2]) ** 2))


def growth(xp, w, t):
    return w[0] / (1 + xp.exp(w[1] - w[2] * t))


def curve_family(curve, typical) -> Family:
    """A third start within 20% of the truth and are plain. The rest start anywhere."""

    def draw(rng, eps):
        truth, t = np.array(typical) * rng.uniform(0.7, 1.4, len(typical)), np.linspace(0.5, 10, 20)
        y = curve(np, truth, t) + rng.choice([0, 0.01]) * rng.normal(size=20)
        plain, size = rng.random() < 1 / 3, len(truth)
        wild = rng.choice([-1, 1, 1], size) * 10 ** rng.uniform(-2, 2, size)
        return truth * rng.uniform(0.8, 1.2, size) if plain else wild, (t, y), plain

    def objective(w, t, y):
        return jnp.sum((curve(jnp, w, t) - y) ** 2) / 2

    return Family(objective, dnm.Euclidean(len(typical)), draw, solutions.curve_fit(curve))


def _rotation(rng, n):
    q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return q * np.append(np.linalg.det(q), np.ones(n - 1))


def rayleigh_family(n) -> Family:
    """The least eigenvalue may be multiple, and the start may be another eigenvector."""

    def draw(rng, eps):
        values, q = np.sort(rng.uniform(0, 1, n)) + np.arange(n) / n, _rotation(rng, n)
        values[: rng.integers(1, 4)] = values[0]
        start = q[:, rng.integers(n)] if rng.random() < 0.3 else _rotation(rng, n)[0]
        a = 10 ** rng.uniform(-4, 4) * (q * values) @ q.T
        return start, ((a + a.T) / 2,), True

    return Family(lambda x, a: x @ a @ x, dnm.Sphere(n), draw, solutions.least_eigenvector)


def any_matrix(rng, eps):
    return _rotation(rng, 3), (rng.normal(size=(3, 3)) * 10 ** rng.uniform(-3, 3),), True


def spread_on_sphere(x, points):
    return sum(dnm.Sphere(3).squared_dist(x, point) for point in points)


def points_and_an_antipode(rng, eps):
    """Half start opposite a point, on the ridge of its distance."""
    points = rng.normal(size=(3, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return -points[0] if rng.random() < 0.5 else _rotation(rng, 3)[0], (points,), True


def tyler(p, x):
    """It ignores the scale of P, so no minimum is strict."""
    return dnm.linalg.logdet(p) + len(p) * jnp.mean(jnp.log(_forms(p, x)))


def cauchy(p, x):
    return dnm.linalg.logdet(p) + (len(p) + 1) * jnp.mean(jnp.log1p(_forms(p, x)))


def _forms(p, x):
    return jnp.sum((x @ dnm.linalg.inv(p)) * x, axis=1)


def samples_near_a_line(rng, eps):
    x, count = rng.integers(1, 99, (12, 2)) * rng.choice([-1.0, 1], (12, 2)), rng.integers(1, 11)
    x[:count] = np.outer(np.arange(1, count + 1), x[0])
    return np.eye(2), (x,), 2 * solutions.crowded_line(x) < len(x)


def scatter_family(objective, dof, n) -> Family:
    """A subspace holds about as many samples as the estimate can bear, and often more."""

    def draw(rng, eps):
        rank, x = rng.integers(1, n), rng.integers(-99, 100, (4 * n, n)) + 0.0
        count = np.clip(4 * rank + rng.integers(-4, 6), 1, len(x) - n + rank)
        basis = np.eye(rank, n) if rng.random() < 0.3 else rng.integers(-9, 10, (rank, n))
        shape = (count, rank)
        x[:count] = rng.integers(1, 20, shape) * rng.choice([-1, 1], shape) @ basis
        units = 2.0 ** (rng.integers(-6, 7, n) * rng.integers(2))
        return np.eye(n), (x * units,), count * (dof + n) < (dof + rank) * len(x)

    return Family(objective, dnm.SPD(n), draw, solutions.scatter(dof))


FAMILIES = {
    "Lines with an offset": Family(
        half_squares, dnm.Euclidean(2), line_with_offset, solutions.linear_fit
    ),
    "Regressions in mixed units": Family(
        half_squares, dnm.Euclidean(5), mixed_units, solutions.linear_fit
    ),
    "Regressions with tiny coefficients": Family(
        half_squares, dnm.Euclidean(5), tiny_coefficients, solutions.linear_fit
    ),
    "Regressions with redundant columns": Family(
        half_squares, dnm.Euclidean(5), redundant_columns, solutions.linear_fit
    ),
    "Logistic fits": Family(
        logistic, dnm.Euclidean(3), overlapping_classes, solutions.logistic_fit
    ),
    "Logistic fits, often separated": Family(
        logistic, dnm.Euclidean(3), classes_on_a_grid, solutions.logistic_fit
    ),
    "Curves: decay": curve_family(decay, [1, 2, 0.5]),
    "Curves: saturation": curve_family(saturation, [2, 3]),
    "Curves: peak": curve_family(peak, [2, 5, 2]),
    "Curves: growth": curve_family(growth, [3, 4, 1]),
    "Eigenvectors, Sphere(5)": rayleigh_family(5),
    "Eigenvectors, Sphere(15)": rayleigh_family(15),
    "Nearest rotations": Family(
        lambda x, a: -jnp.sum(x * a),
        dnm.SpecialOrthogonal(3),
        any_matrix,
        solutions.nearest_rotation,
    ),
    "Means on the sphere": Family(
        spread_on_sphere, dnm.Sphere(3), points_and_an_antipode, solutions.spherical_mean
    ),
    "Tyler's shape, often without one": Family(
        tyler, dnm.SPD(2), samples_near_a_line, solutions.tyler_shape
    ),
    "Tyler's shape on SPD(6), often without one": scatter_family(tyler, 0, 6),
    "Cauchy scatter on SPD(6), often without one": scatter_family(cauchy, 1, 6),
}


class Outcome(NamedTuple):
    solutions: dnm.Solution
    plain: np.ndarray
    false: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        return np.asarray(self.solutions.success) & ~self.false


def run(family: Family, dtype, count: int, seed: int = 0, **options) -> Outcome:
    eps = np.finfo(dtype).eps
    starts, data, plain = zip(
        *(family.draw(np.random.default_rng([seed, i]), eps) for i in range(count)), strict=True
    )
    starts, data = (
        np.array(starts, dtype),
        tuple(np.array(a, dtype) for a in zip(*data, strict=True)),
    )
    solve = functools.partial(family.entry, family.objective, family.manifold, **options)
    chunk = 4 if family.manifold.dim <= 100 else 1
    found = dnm.batch_map(lambda row: solve(*row), (starts, data), chunk_size=chunk, progress=False)
    points = np.asarray(found.point, complex if np.iscomplexobj(found.point) else float)
    false = np.zeros(count, bool)
    with np.errstate(all="ignore"):
        for i in np.flatnonzero(found.success):
            false[i] = not family.judge(
                points[i], TOLERANCE[dtype], *(a[i].astype(float) for a in data)
            )
    return Outcome(found, np.array(plain), false)
