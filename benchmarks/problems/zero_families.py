"""The sweep's systems of equations, for `find_zero`."""

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.judges import solutions
from benchmarks.problems import systems
from benchmarks.problems.families import Family


def mixed_units(rng, eps):
    """Plain if rounding leaves three digits."""
    units = 10 ** rng.uniform(-5, 5, 5)
    rows = 10 ** (rng.choice([0, 1]) * rng.uniform(-5, 5, 5))
    plain = rng.normal(size=(5, 5)) + rng.choice([0, 10, 1000]) * rng.normal(size=5)
    start, a = rng.choice([0, 1]) * rng.normal(size=5), rows[:, None] * plain * units
    b = a @ (rng.normal(size=5) / units * 10 ** rng.uniform(-3, 3))
    return start, (a, b, rows, units), np.linalg.cond(plain) * eps < 1e-3


def quadratic(x, a, b, root):
    return (a + b @ (x - root)) @ (x - root)


def quadratic_jacobian(x, a, b, root):
    return a + (b + b.mT) @ (x - root)


def planted_root(rng, eps):
    """Half start near a root, and are plain. There may be up to fifteen other roots."""
    a, root, plain = rng.normal(size=(4, 4)), rng.normal(size=4), rng.random() < 0.5
    reach = np.linalg.svdvals(a)[-1] / 20 if plain else 10 ** rng.uniform(0, 2)
    return root + reach * rng.normal(size=4), (a, rng.normal(size=(4, 4, 4)) / 2, root), plain


def diodes(x, a, leaks, currents, xp=jnp):
    return a @ x + leaks * xp.expm1(x) - currents


def circuit(rng, eps):
    """The field is strongly monotone, so there is just one root."""
    mixing, skew = rng.normal(size=(2, 6, 6))
    a = mixing @ mixing.T / 6 + 0.1 * np.eye(6) + skew - skew.T
    data = a, 10 ** rng.uniform(-8, 0, 6), 10 ** rng.uniform(-1, 2) * rng.normal(size=6)
    return rng.choice([0, 10]) * rng.normal(size=6), data, True


def ranges(x, centres, radii):
    return ((x - centres) ** 2).sum(axis=1) - radii**2


def two_circles(rng, eps):
    """Plain if they cross."""
    centres, radii = rng.normal(size=(2, 2)) + 5, rng.uniform(0.2, 2, 2)
    crosses = abs(radii[0] - radii[1]) < np.linalg.norm(centres[0] - centres[1]) < radii.sum()
    return 10 ** rng.uniform(-1, 2) * rng.normal(size=2), (centres, radii), crosses


def regulator(rng, eps):
    return np.eye(4), systems.control_problem(4, rng.integers(2**31)), True


def roots_of(field, jacobian, manifold, draw, **options) -> Family:
    judge = solutions.by_newton(lambda *a: (field(*a), jacobian(*a)))
    return Family(field, manifold, draw, judge, dnm.find_zero, **options)


FAMILIES = {
    "Linear systems in mixed units": Family(
        lambda x, a, b, *_: a @ x - b,
        dnm.Euclidean(5),
        mixed_units,
        solutions.linear_system,
        dnm.find_zero,
    ),
    "Quadratic systems": roots_of(quadratic, quadratic_jacobian, dnm.Euclidean(4), planted_root),
    "Circuits of diodes": roots_of(
        lambda *a: diodes(*a, xp=np),
        lambda x, a, leaks, _: a + np.diag(leaks * np.exp(x)),
        dnm.Euclidean(6),
        circuit,
    )._replace(objective=diodes),
    "Two circles, often apart": roots_of(
        ranges, lambda x, centres, _: 2 * (x - centres), dnm.Euclidean(2), two_circles
    ),
    "Riccati equations on SPD(4)": Family(
        systems.continuous_riccati, dnm.SPD(4), regulator, solutions.riccati, dnm.find_zero
    ),
}
