"""Classic constrained problems, with their usual starts, many of them infeasible.

The formulas, numbers and least values are from Hock and Schittkowski, "Test Examples for Nonlinear
Programming Codes" (1981). Inequalities are written here as values that must be at most zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, sin
from numpy import inf, pi, sqrt

ACCURACY = 1e-6


class Constrained(NamedTuple):
    """Its functions take the unknowns one by one."""

    number: int
    start: list[float]
    least: Any  # The value at each known local minimum.
    f: Callable
    eq: Callable | None = None
    le: Callable | None = None
    lower: Any = -inf
    upper: Any = inf

    def objective(self, x):
        return self.f(*x)

    @property
    def limits(self) -> dict[str, Any]:
        """As keywords of `minimize`."""
        given = {"equality": self.eq, "inequality": self.le}
        limits = {k: lambda x, g=g: jnp.array(g(*x)) for k, g in given.items() if g is not None}
        sides = (self.lower, self.upper)
        bounds = tuple(np.full(len(self.start), side, float) for side in sides)
        return limits | ({"bounds": bounds} if np.isfinite(bounds).any() else {})

    def is_solved_by(self, x) -> bool:
        x = np.asarray(x)
        violations = [self.lower - x, x - self.upper]
        violations += [np.abs(self.eq(*x))] if self.eq else []
        violations += [self.le(*x)] if self.le else []
        errors = np.abs(self.f(*x) - np.array(self.least)) / np.maximum(np.abs(self.least), 1)
        return bool(np.max(np.hstack(violations)) <= ACCURACY and np.min(errors) <= ACCURACY)


def banana(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _three_surfaces(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _objective_100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _limits_100(a, b, c, d, e, f, g):
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _heat_exchanger(a, b, c, d, e, f, g, h):
    return [
        (d + f) / 400 - 1,
        (e + g - d) / 400 - 1,
        (h - e) / 100 - 1,
        833.33252 * d + 100 * a - 83333.333 - a * f,
        1250 * (e - d) + b * (d - g),
        1250000 - 2500 * e + c * (e - h),
    ]


def _rosen_suzuki(a, b, c, d):
    return [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


P = Constrained
# fmt: off
SUITE = [
    P(2, [-2, 1], (0.0504261879, 4.9412293), banana, lower=[-inf, 1.5]),
    P(4, [1.125, 0.125], 8 / 3, lambda a, b: (a + 1) ** 3 / 3 + b, lower=[1, 0]),
    P(5, [0, 0], -sqrt(3) / 2 - pi / 3,
      lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
      lower=[-1.5, -3], upper=[4, 3]),
    P(6, [-1.2, 1], 0, lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)]),
    P(7, [2, 2], -sqrt(3), lambda a, b: log(1 + a**2) - b,
      lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    P(8, [2, 1], -1, lambda a, b: 0 * a - 1, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    P(9, [0, 0], -0.5, lambda a, b: sin(pi * a / 12) * jnp.cos(pi * b / 16),
      lambda a, b: [4 * a - 3 * b]),
    P(10, [-10, 10], -1, lambda a, b: a - b, le=lambda a, b: [3 * a**2 - 2 * a * b + b**2 - 1]),
    P(11, [4.9, 0.1], -8.498464223, lambda a, b: (a - 5) ** 2 + b**2 - 25,
      le=lambda a, b: [a**2 - b]),
    P(12, [0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
      le=lambda a, b: [4 * a**2 + b**2 - 25]),
    # No multipliers exist at its solution.
    P(13, [-2, -2], 1, lambda a, b: (a - 2) ** 2 + b**2, le=lambda a, b: [b - (1 - a) ** 3],
      lower=0),
    P(14, [2, 2], 9 - 2.875 * sqrt(7), lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
      lambda a, b: [a - 2 * b + 1], lambda a, b: [a**2 / 4 + b**2 - 1]),
    P(15, [-2, 1], (306.5, 360.379767), banana, le=lambda a, b: [1 - a * b, -a - b**2],
      upper=[0.5, inf]),
    P(16, [-2, 1], (0.25, 23.1446609), banana, le=lambda a, b: [-a - b**2, -(a**2) - b],
      lower=[-0.5, -inf], upper=[0.5, 1]),
    P(18, [2, 2], 5, lambda a, b: a**2 / 100 + b**2,
      le=lambda a, b: [25 - a * b, 25 - a**2 - b**2], lower=[2, 0], upper=50),
    P(19, [20.1, 5.84], -6961.81381, lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
      le=lambda a, b: [100 - (a - 5) ** 2 - (b - 5) ** 2, (b - 5) ** 2 + (a - 6) ** 2 - 82.81],
      lower=[13, 0], upper=100),
    P(21, [-1, -1], -99.96, lambda a, b: a**2 / 100 + b**2 - 100,
      le=lambda a, b: [10 - 10 * a + b], lower=[2, -50], upper=50),
    P(23, [3, 1], (2, 9.47213595), lambda a, b: a**2 + b**2,
      le=lambda a, b: [1 - a - b, 1 - a**2 - b**2, 9 - 9 * a**2 - b**2, b - a**2, a - b**2],
      lower=-50, upper=50),
    P(24, [1, 0.5], -1, lambda a, b: ((a - 3) ** 2 - 9) * b**3 / 27 / sqrt(3),
      le=lambda a, b: [b - a / sqrt(3), -a - sqrt(3) * b, a + sqrt(3) * b - 6], lower=0),
    P(26, [-2.6, 2, 2], 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
      lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    P(27, [2, 2, 2], 0.04, lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
      lambda a, b, c: [a + c**2 + 1]),
    P(29, [1, 1, 1], -16 * sqrt(2), lambda a, b, c: -a * b * c,
      le=lambda a, b, c: [a**2 + 2 * b**2 + 4 * c**2 - 48]),
    P(30, [1, 1, 1], 1, lambda a, b, c: a**2 + b**2 + c**2, le=lambda a, b, c: [1 - a**2 - b**2],
      lower=[1, -10, -10], upper=10),
    P(32, [0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
      lambda a, b, c: [1 - a - b - c], lambda a, b, c: [3 + a**3 - 6 * b - 4 * c], lower=0),
    P(33, [0, 0, 3], sqrt(2) - 6, lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
      le=lambda a, b, c: [a**2 + b**2 - c**2, 4 - a**2 - b**2 - c**2],
      lower=0, upper=[inf, inf, 5]),
    P(34, [0, 1.05, 2.9], -np.log(np.log(10)), lambda a, b, c: -a,
      le=lambda a, b, c: [exp(a) - b, exp(b) - c], lower=0, upper=[100, 100, 10]),
    P(37, [10, 10, 10], -3456, lambda a, b, c: -a * b * c,
      le=lambda a, b, c: [a + 2 * b + 2 * c - 72, -a - 2 * b - 2 * c], lower=0, upper=42),
    P(39, [2, 2, 2, 2], -1, lambda a, b, c, d: -a,
      lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    P(40, [0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
      lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    P(43, [0] * 4, -44,
      lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
      le=_rosen_suzuki),
    P(46, [sqrt(0.5), 1.75, 0.5, 2, 2], 0,
      lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
      lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    # Its six equations have rank five.
    P(55, [1, 2, 0, 0, 0, 2], (19 / 3, 20 / 3),
      lambda a, b, c, d, e, f: a + 2 * b + 4 * e + exp(a * d),
      lambda a, b, c, d, e, f: [a + 2 * b + 5 * e - 6, a + b + c - 3, d + e + f - 2,
                                a + d - 1, b + e - 2, c + f - 2],
      lower=0, upper=[1, inf, inf, 1, inf, inf]),
    P(60, [2, 2, 2], 0.0325682003, lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
      lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)], lower=-10, upper=10),
    P(61, [0, 0, 0], (-143.6461422, -81.9190961),
      lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
      lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    P(63, [2, 2, 2], 961.7151721, lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
      lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], lower=0),
    P(64, [1, 1, 1], 6299.842428,
      lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c,
      le=lambda a, b, c: [4 / a + 32 / b + 120 / c - 1], lower=1e-5),
    P(65, [-5, 5, 0], 0.9535288567,
      lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
      le=lambda a, b, c: [a**2 + b**2 + c**2 - 48], lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
    P(71, [1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
      lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40], lambda a, b, c, d: [25 - a * b * c * d],
      lower=1, upper=5),
    P(72, [1] * 4, 727.67936, lambda a, b, c, d: 1 + a + b + c + d,
      le=lambda a, b, c, d: [4 / a + 2.25 / b + 1 / c + 0.25 / d - 0.0401,
                             0.16 / a + 0.36 / b + 0.64 / c + 0.64 / d - 0.010085],
      lower=1e-3, upper=[4e5, 3e5, 2e5, 1e5]),
    P(77, [2] * 5, 0.24150513,
      lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
      lambda a, b, c, d, e: [a**2 * d + sin(d - e) - sqrt(8), b + c**4 * d**2 - 8 - sqrt(2)]),
    P(78, [-2, 1.5, 2, -1, -1], -2.91970041, lambda *x: jnp.prod(jnp.array(x)), _three_surfaces),
    P(80, [-2, 2, 2, -1, -1], 0.0539498478, lambda *x: exp(jnp.prod(jnp.array(x))),
      _three_surfaces, lower=[-2.3, -2.3, -3.2, -3.2, -3.2], upper=[2.3, 2.3, 3.2, 3.2, 3.2]),
    P(100, [1, 2, 0, 4, 0, 1, 1], 680.6300573, _objective_100, le=_limits_100),
    P(106, [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.24802,
      lambda a, b, c, *rest: a + b + c, le=_heat_exchanger,
      lower=[100, 1000, 1000] + [10] * 5, upper=[1e4] * 3 + [1000] * 5),
]
# fmt: on
