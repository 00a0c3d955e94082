"""The classic hard nonlinear systems, and hard equations on positive definite matrices.

The fourteen classic families and their sizes are the square test problems of Moré, Garbow
and Hillstrom, "Testing Unconstrained Optimization Software", ACM TOMS 7 (1981).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.spd import PAPER_PROBLEMS, with_eigenvalues


class System(NamedTuple):
    name: str
    field: Callable
    start: np.ndarray
    args: tuple = ()
    has_root: bool = True


def rosenbrock(x):
    return jnp.array([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x):
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001])


def wood(x):
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return jnp.array(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x):
    def half_squares(x):
        powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(len(x))
        fit = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
        return (fit @ fit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2

    return jax.grad(half_squares)(x)


def chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + jnp.sum(x) - (len(x) + 1), jnp.prod(x) - 1)


def _grid(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x):
    padded, t = jnp.pad(x, 1), _grid(len(x))
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = _grid(len(x))
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def trigonometric(x):
    return len(x) - jnp.sum(jnp.cos(x)) + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    index = np.arange(1, len(x) + 1)
    total = jnp.sum(index * (x - 1))
    return x - 1 + index * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    lag = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    return x * (2 + 5 * x**2) + 1 - ((lag >= -1) & (lag <= 5) & (lag != 0)) @ (x * (1 + x))


def classic() -> Iterator[System]:
    """22 systems, each from its usual start and from 10 and 100 times that."""
    usual = [
        (rosenbrock, [-1.2, 1]),
        (powell_singular, [3, -1, 0, 1]),
        (powell_badly_scaled, [0, 1]),
        (wood, [-3, -1, -3, -1]),
        (helical_valley, [-1, 0, 0]),
        *((watson, np.zeros(n)) for n in (6, 9)),
        *((chebyquad, _grid(n)) for n in (5, 6, 7, 8, 9)),
        *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
        (boundary_value, _grid(10) * (_grid(10) - 1)),
        *((integral_equation, _grid(n) * (_grid(n) - 1)) for n in (1, 10)),
        (trigonometric, np.full(10, 0.1)),
        (variably_dimensioned, 1 - np.arange(1, 11) / 10),
        (broyden_tridiagonal, -np.ones(10)),
        (broyden_banded, -np.ones(10)),
    ]
    for field, start in usual:
        start, n = np.asarray(start, float), len(start)
        for factor in (1, 10, 100):
            # By convention, a multiple of a start of zeros is that multiple of ones.
            scaled = factor * start if start.any() or factor == 1 else np.full(n, float(factor))
            has_root = not (field is chebyquad and n == 8)
            yield System(f"{field.__name__}({n}) × {factor}", field, scaled, has_root=has_root)


def continuous_riccati(x, a, b, q, r):
    return a.T @ x + x @ a - x @ b @ jnp.linalg.solve(r, b.T @ x) + q


def discrete_riccati(x, a, b, q, r):
    return a.T @ x @ a - x - a.T @ x @ b @ jnp.linalg.solve(r + b.T @ x @ b, b.T @ x @ a) + q


def control_problem(n: int, seed: int) -> tuple[np.ndarray, ...]:
    """Random (A, B, Q, R) for a Riccati equation. A is unstable as a rule."""
    rng = np.random.default_rng(seed)
    cost = with_eigenvalues(np.logspace(-1, 1, n), seed)
    return rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, n // 2)), cost, np.eye(n // 2)


def _gradient_of_f1(p, a, b):
    return a * p - b * jnp.eye(len(p))


def _gradient_of_f2(p, a, b):
    return a * p - b * p @ p


def positive_definite(n: int = 6) -> Iterator[System]:
    """The paper's six fields and twelve Riccati equations, from I and from a condition of 1e6."""
    fields = [
        (f"{family}, b/a = {ratio}", _gradient_of_f1, (1.0, ratio))
        if family == "f1"
        else (f"{family}, b/a = {ratio}", _gradient_of_f2, (1 / ratio, 1.0))
        for family, ratio in PAPER_PROBLEMS
    ]
    for field in (continuous_riccati, discrete_riccati):
        fields += [(f"{field.__name__} {s}", field, control_problem(n, s)) for s in range(6)]
    for name, field, args in fields:
        yield System(f"{name}, from I", field, np.eye(n), args)
        yield System(f"{name}, from afar", field, with_eigenvalues(np.logspace(-3, 3, n)), args)
