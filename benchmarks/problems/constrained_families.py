"""The sweep's problems with bounds and constraints."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxdnm as dnm
from benchmarks.judges import solutions
from benchmarks.problems.families import Family
from benchmarks.problems.fit_families import misfit

nonnegative_fit = functools.partial(dnm.least_squares, bounds=(0, np.inf))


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


def wide_design(rng, eps):
    """With entries of both signs, most of these fit exactly, along a whole face."""
    draw = rng.random if rng.random() < 0.5 else rng.standard_normal
    return np.zeros(20), (draw((8, 20)), draw(8)), True


def entropy(x, costs, best):
    return jnp.sum(x * (jnp.log(x) + costs))


def prices(rng, eps):
    """A step from the start lands on the bound, where the logarithm makes every step short."""
    costs = rng.uniform(-3, 3, 5)
    return rng.choice([0, 1, 1, 10], 5) + 0.0, (costs, np.exp(-1 - costs)), True


# Convex terms whose curvature is infinite at zero, each with its slope.
SINGULAR_TERMS = {
    "entropy": (lambda x: x * jnp.log(x), lambda x: np.log(x) + 1),
    "logarithms": (lambda x: -1e-2 * jnp.log(x), lambda x: -1e-2 / x),
    "roots": (lambda x: -jnp.sqrt(x), lambda x: -0.5 / np.sqrt(x)),
}


def shares_above_a_tiny_bound(name, rng, eps):
    """Five shares of one, of which some are small. Starts are uniform, in a corner, or zero."""
    lower = 10 ** -rng.uniform(12, 30 if eps < 1e-10 else 15)
    spread = rng.choice([1, 3, 5]) if name == "entropy" and eps < 1e-10 else 1.5
    best = np.maximum(scipy.special.softmax(spread * rng.normal(size=5)), 10 * lower)
    costs = rng.normal() - SINGULAR_TERMS[name][1](best)
    start = [np.full(5, 0.2), np.eye(5)[rng.integers(5)], np.zeros(5)][rng.choice([0, 0, 1, 2])]
    return start, (costs, lower, best), True


def tiny_bound_family(name: str, role: str) -> Family:
    """The singular terms are minimised, alone or on the simplex, or they are the constraint."""
    term, slope = SINGULAR_TERMS[name]

    def draw(rng, eps):
        start, (costs, lower, best), plain = shares_above_a_tiny_bound(name, rng, eps)
        return start, (costs if role == "on the simplex" else -slope(best), lower, best), plain

    def objective(x, costs, *_):
        return costs @ x + (0 if role == "as a constraint" else jnp.sum(term(x)))

    constraints = {
        "alone": {},
        "on the simplex": {"equality": lambda x, *data: jnp.sum(x - data[-1])},
        "as a constraint": {"inequality": lambda x, *data: jnp.sum(term(x) - term(data[-1]))},
    }[role]

    def solve(objective, manifold, start, data, **options):
        bounds = data[1], None
        return dnm.minimize(
            objective, manifold, start, data, bounds=bounds, **constraints, **options
        )

    return Family(objective, dnm.Euclidean(5), draw, solutions.is_known_entrywise, solve, 200)


def bowl(x, hessian, slope, *data):
    return (x - data[-1]) @ (hessian @ (x - data[-1]) / 2 + slope)


def _hessian(rng, n):
    mixing = rng.normal(size=(n, n))
    return mixing @ mixing.T / n + 0.1 * np.eye(n)


def _forces(rng, active):
    """In a third of the problems some active constraints bear no force. The rest are plain."""
    plain = rng.random() < 2 / 3
    return active * rng.uniform(0.2, 2, len(active)) * (
        plain | (rng.random(len(active)) < 0.5)
    ), plain


def box(rng, eps):
    sides = rng.choice([-1, 0, 0, 1], 8)
    best, (forces, plain) = np.where(sides, sides, rng.uniform(-1, 1, 8)), _forces(rng, sides)
    scale = 10 ** rng.uniform(-3, 3)
    return 2 * rng.normal(size=8), (scale * _hessian(rng, 8), -scale * forces, best), plain


def known_kkt_point(rng, eps):
    """Two equalities and ten inequalities, of which up to four are active."""
    best, planes, normals = rng.normal(size=6), rng.normal(size=(2, 6)), rng.normal(size=(10, 6))
    active = np.arange(10) < rng.integers(5)
    forces, plain = _forces(rng, active)
    slope = -forces @ normals - rng.normal(size=2) @ planes
    slacks = ~active * rng.uniform(0.1, 2, 10)
    return 3 * rng.normal(size=6), (_hessian(rng, 6), slope, planes, normals, slacks, best), plain


def marginals(rng, eps):
    data = rng.random((4, 4)), *rng.dirichlet(np.full(4, 3), 2)
    return rng.choice([0, 1 / 16]) * np.ones((4, 4)), data, True


FAMILIES = {
    "Nonnegative regressions": Family(
        misfit,
        dnm.Euclidean(5),
        signed_amounts,
        solutions.nonnegative_fit,
        nonnegative_fit,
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
    "Nonnegative fits, 8 × 20": Family(
        misfit, dnm.Euclidean(20), wide_design, solutions.nonnegative_prediction, nonnegative_fit
    ),
    "Entropy above 1e-12": Family(
        entropy,
        dnm.Euclidean(5),
        prices,
        solutions.is_known,
        functools.partial(dnm.minimize, bounds=(1e-12, None)),
    ),
    "Quadratics in a box": Family(
        bowl,
        dnm.Euclidean(8),
        box,
        solutions.is_known,
        functools.partial(dnm.minimize, bounds=(-1, 1)),
    ),
    "Quadratic programmes": Family(
        bowl,
        dnm.Euclidean(6),
        known_kkt_point,
        solutions.is_known,
        functools.partial(
            dnm.minimize,
            equality=lambda x, *data: data[2] @ (x - data[-1]),
            inequality=lambda x, *data: data[3] @ (x - data[-1]) - data[4],
        ),
    ),
    "Transport, 4 × 4": Family(
        lambda plan, costs, *_: jnp.sum(costs * plan),
        dnm.Euclidean(4, 4),
        marginals,
        solutions.transport_plan,
        functools.partial(
            dnm.minimize,
            bounds=(0, None),
            equality=lambda plan, _, a, b: (plan.sum(1) - a, (plan.sum(0) - b)[:-1]),
        ),
        count=200,
    ),
    **{
        f"A tiny bound: {name}, {role}": tiny_bound_family(name, role)
        for name in SINGULAR_TERMS
        for role in ("alone", "on the simplex", "as a constraint")
    },
}
