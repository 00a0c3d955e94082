"""Classic minimisation problems and curve fits, each a sum of squares.

The formulas, starts and least values are from Moré, Garbow and Hillstrom, "Testing Unconstrained
Optimization Software", ACM TOMS 7 (1981). The last eight fits take the usual curves of nonlinear
regression, with data made from known parameters, so their least value is zero.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.problems import systems


class Minimum(NamedTuple):
    name: str
    residuals: Callable
    start: np.ndarray
    least: tuple[float, ...]  # The sum of squares at each known local minimum.

    def objective(self, x):
        return jnp.sum(self.residuals(x) ** 2)

    def is_solved_by(self, x) -> bool:
        """The published values have six digits."""
        value = float(self.objective(jnp.asarray(x)))
        return any(abs(value - least) <= 1e-5 * least + 1e-15 for least in self.least)


def count(m):
    return np.arange(1.0, m + 1)


def freudenstein_roth(x):
    a, b = x
    return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def brown_badly_scaled(x):
    return jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.array([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x):
    return 2 + 2 * count(10) - jnp.exp(count(10) * x[0]) - jnp.exp(count(10) * x[1])


def bard(x):
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u, v = count(15), 16 - count(15)
    return y - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2])


def gaussian(x):
    half = np.array([9, 44, 175, 540, 1295, 2420, 3521]) / 1e4
    y = np.r_[half, 0.3989, half[::-1]]
    return x[0] * jnp.exp(-x[1] * ((8 - count(15)) / 2 - x[2]) ** 2 / 2) - y


def meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    return x[0] * jnp.exp(x[1] / (45 + 5 * count(16) + x[2])) - np.array(y)


def gulf(x):
    t = count(99) / 100
    return jnp.exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x):
    t = count(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def wood(x):
    a, b, c, d = x
    coupled = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return jnp.array([10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupled])


def kowalik_osborne(x):
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne(x):
    y = [844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580]
    y += [558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406]
    t = 10 * np.arange(33)
    return np.array(y) / 1e3 - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


def biggs(x):
    t = count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def watson(x):
    powers = (count(29)[:, None] / 29) ** np.arange(len(x))
    fit = powers[:, :-1] @ (count(len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1
    return jnp.append(fit, jnp.array([x[0], x[1] - x[0] ** 2 - 1]))


def extended_rosenbrock(x):
    return jnp.append(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def penalty(x):
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def variably_dimensioned(x):
    total = count(len(x)) @ (x - 1)
    return jnp.append(x - 1, jnp.array([total, total**2]))


def linear_of_rank_one(x):
    return count(20) * (count(len(x)) @ x) - 1


def fit(name, curve, t, truth, start) -> Minimum:
    def residuals(w):
        y = curve(jnp.array(truth, float), t)
        return (curve(w, t) - y) / jnp.max(jnp.abs(y))

    return Minimum(name, residuals, np.array(start, float), (0,))


def suite() -> Iterator[Minimum]:
    for residuals, start, *least in [
        (systems.rosenbrock, [-1.2, 1], 0),
        (freudenstein_roth, [0.5, -2], 0, 48.9842),
        (systems.powell_badly_scaled, [0, 1], 0),
        (brown_badly_scaled, [1, 1], 0),
        (beale, [1, 1], 0),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (systems.helical_valley, [-1, 0, 0], 0),
        (bard, [1, 1, 1], 8.21487e-3),
        (gaussian, [0.4, 1, 0], 1.12793e-8),
        (meyer, [0.02, 4000, 250], 87.9458),
        (gulf, [5, 2.5, 0.15], 0),
        (box, [0, 10, 20], 0),
        (systems.powell_singular, [3, -1, 0, 1], 0),
        (wood, [-3, -1, -3, -1], 0),
        (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (osborne, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
        (biggs, [1, 2, 1, 1, 1, 1], 0),
        (watson, np.zeros(9), 1.39976e-6),
        (extended_rosenbrock, np.tile([-1.2, 1], 60), 0),
        (penalty, count(10), 7.08765e-5),
        (variably_dimensioned, 1 - count(10) / 10, 0),
        (linear_of_rank_one, np.ones(5), 20 * 19 / (2 * 41)),
        (systems.chebyquad, count(8) / 9, 3.51687e-3),
    ]:
        yield Minimum(residuals.__name__, residuals, np.array(start, float), tuple(least))
    exp = jnp.exp
    yield fit(
        "rise", lambda w, t: w[0] * (1 - exp(-w[1] * t)), 55 * count(14), [240, 5.5e-4], [500, 1e-4]
    )
    yield fit(
        "oxygen demand", lambda w, t: w[0] * (1 - exp(-w[1] * t)), count(10), [214, 0.55], [1, 1]
    )
    yield fit("power law", lambda w, t: w[0] * t ** w[1], 1.2 + count(6) / 12, [0.77, 3.9], [1, 5])
    yield fit(
        "damped pole",
        lambda w, t: exp(-w[0] * t) / (w[1] + w[2] * t),
        count(24) / 4,
        [0.19, 0.006, 0.0105],
        [0.1, 0.01, 0.02],
    )
    yield fit(
        "logistic growth",
        lambda w, t: w[0] / (1 + exp(w[1] - w[2] * t)),
        9 * count(9),
        [72, 2.6, 0.067],
        [100, 1, 0.1],
    )
    yield fit(
        "narrow peak",
        lambda w, t: w[0] / w[1] * exp(-(((t - w[2]) / w[1]) ** 2) / 2),
        400 + 3 * count(33),
        [1.55, 4.1, 451.5],
        [1, 10, 480],
    )
    yield fit(
        "three exponentials",
        lambda w, t: exp(-jnp.outer(t, w[1::2])) @ w[::2],
        np.arange(24) / 20,
        [0.095, 1, 0.86, 3, 1.56, 5],
        [1.2, 0.3, 5.6, 5.5, 6.5, 7.6],
    )
    yield fit(
        "shifted power",
        lambda w, t: w[0] * (w[1] + t) ** (-1 / w[2]),
        7 + count(50) / 9,
        [-2520, 46.7, 0.93],
        [-2000, 50, 0.8],
    )
