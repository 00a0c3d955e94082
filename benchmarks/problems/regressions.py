"""Hard, ill-conditioned regressions, with starts that are far away.

The curves, the sizes of their parameters and the first start of each follow NIST's reference
problems for nonlinear regression. The data is made here, with seeded noise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp

# Each curve also gets this many starts, with every parameter off by up to this factor.
RANDOM_STARTS, FARTHEST = 11, 4.0
DIGITS = 6


class Regression(NamedTuple):
    name: str
    residuals: Callable
    starts: np.ndarray
    best: np.ndarray

    def is_solved_by(self, w) -> bool:
        """Terms may come in any order, and widths with either sign."""
        found, best = np.sort(np.abs(w)), np.sort(np.abs(self.best))
        return bool(np.all(np.abs(found - best) <= 10.0**-DIGITS * best))


def rise(w, t):
    return w[0] * (1 - exp(-w[1] * t))


def damped_pole(w, t):
    return exp(-w[0] * t) / (w[1] + w[2] * t)


def exponentials(w, t):
    return exp(-jnp.outer(t, w[1::2])) @ w[::2]


def exponentials_on_a_level(w, t):
    return w[0] + exponentials(w[1:], t)


def overlapping_peaks(w, t):
    peaks = w[2::3] * exp(-(((t[:, None] - w[3::3]) / w[4::3]) ** 2))
    return w[0] * exp(-w[1] * t) + peaks.sum(axis=1)


def rational(w, t):
    top, bottom = w[: len(w) // 2 + 1], w[len(w) // 2 + 1 :]
    return jnp.polyval(top[::-1], t) / (1 + t * jnp.polyval(bottom[::-1], t))


def enzyme(w, t):
    return w[0] * (t**2 + t * w[1]) / (t**2 + t * w[2] + w[3])


def thermistor(w, t):
    return w[0] * exp(w[1] / (t + w[2]))


def narrow_peak(w, t):
    return w[0] / w[1] * exp(-(((t - w[2]) / w[1]) ** 2) / 2)


def logistic(w, t):
    return w[0] / (1 + exp(w[1] - w[2] * t))


def skewed_logistic(w, t):
    return w[0] / (1 + exp(w[1] - w[2] * t)) ** (1 / w[3])


def shifted_power(w, t):
    return w[0] * (w[1] + t) ** (-1 / w[2])


def power_law(w, t):
    return w[0] * t ** w[1]


# The curve; the first and last abscissa, and their count; the noise; the truth; a start.
CURVES = [
    (rise, (77, 790, 14), 0.1, [239, 5.5e-4], [500, 1e-4]),
    (rise, (1, 10, 6), 17, [214, 0.547], [1, 1]),
    (power_law, (1.3, 1.7, 6), 0.03, [0.769, 3.86], [1, 5]),
    (damped_pole, (0.5, 6, 54), 3, [0.19, 0.0061, 0.0105], [0.1, 0.01, 0.02]),
    (
        exponentials,
        (0, 1.15, 24),
        3e-6,
        [0.0951, 1, 0.861, 3, 1.558, 5],
        [1.2, 0.3, 5.6, 5.5, 6.5, 7.6],
    ),
    (
        exponentials_on_a_level,
        (0, 320, 33),
        5e-4,
        [0.375, 1.94, 0.0129, -1.46, 0.0221],
        [50, 150, 1, -100, 2],
    ),
    (
        overlapping_peaks,
        (1, 250, 250),
        2.3,
        [98.9, 0.0109, 100.7, 111.6, 23.3, 73.7, 147.8, 19.7],
        [96, 0.0096, 80, 110, 25, 74, 139, 25],
    ),
    (
        rational,
        (10, 370, 151),
        0.16,
        [1.67, -0.139, 2.6e-3, -1.72e-3, 2.17e-5],
        [2, -0.1, 3e-3, -1e-3, 1e-5],
    ),
    (
        rational,
        (14, 850, 236),
        0.08,
        [1.078, -0.1227, 4.086e-3, -1.426e-6, -5.76e-3, 2.405e-4, -1.231e-7],
        [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6],
    ),
    (
        rational,
        (-3.07, 2.2, 37),
        13.7,
        [1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497],
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03],
    ),
    (enzyme, (0.06, 4, 40), 1e-3, [0.193, 0.191, 0.123, 0.136], [25, 39, 41.5, 39]),
    (thermistor, (50, 125, 16), 2.6, [0.00561, 6181, 345], [2, 4e5, 25000]),
    (narrow_peak, (400, 500, 35), 0.007, [1.554, 4.089, 451.5], [1, 10, 500]),
    (logistic, (9, 79, 9), 1.2, [72.5, 2.62, 0.0674], [100, 1, 0.1]),
    (skewed_logistic, (1, 15, 15), 20, [700, 5.28, 0.76, 1.28], [100, 10, 1, 1]),
    (shifted_power, (7.4, 12.3, 154), 0.002, [-2523, 46.7, 0.932], [-2000, 50, 0.8]),
]


def _polished(residuals, w):
    """Gauss–Newton from the truth, by NumPy's SVD, until its steps are rounding."""
    value, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    for _ in range(500):
        matrix = np.asarray(jacobian(w))
        columns = np.linalg.norm(matrix, axis=0)
        step = np.linalg.lstsq(matrix / columns, np.asarray(value(w)))[0] / columns
        w = w - step / max(2, 10 * np.max(np.abs(step / w)))
    if not np.all(np.abs(step) <= 10.0 ** -(DIGITS + 2) * np.abs(w)):
        raise RuntimeError("The reference fit has not settled.")
    return w


def regression(index: int) -> Regression:
    curve, span, noise, truth, start = CURVES[index]
    rng, t, truth = np.random.default_rng(index), np.linspace(*span), np.array(truth, float)
    y = np.asarray(curve(truth, t)) + noise * rng.normal(size=len(t))

    def residuals(w):
        return curve(w, t) - y

    others = truth * FARTHEST ** rng.uniform(-1, 1, (RANDOM_STARTS, len(truth)))
    name = f"{curve.__name__}, {len(truth)} by {len(t)}"
    return Regression(name, residuals, np.vstack([start, others]), _polished(residuals, truth))


def suite() -> Iterator[Regression]:
    return map(regression, range(len(CURVES)))
