"""Far from the origin in float32, where the Minkowski product has no digits left."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Literal

import jaxdnm as dnm
from tests.helpers import assert_close
from tests.test_optimizers import train

SPACE = dnm.Hyperbolic(3)


def place(radius, direction):
    return np.append(np.cosh(radius), np.sinh(radius) * np.array(direction))


def with_approximate_arithmetic(function, seed):
    """As on a GPU, each quotient and each square root is off by up to two units."""
    rng = np.random.default_rng(seed)

    def run(jaxpr, constants, *arguments):
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom):
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if inner := equation.params.get("jaxpr", equation.params.get("call_jaxpr")):
                results = run(inner.jaxpr, inner.consts, *operands)
            else:
                results = equation.primitive.bind(*operands, **equation.params)
                results = results if equation.primitive.multiple_results else [results]
            if equation.primitive.name in ("div", "sqrt", "rsqrt"):
                units = rng.integers(-2, 3, results[0].shape)
                results = [results[0] * np.float32(1 + units * 2.0**-23)]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def approximate(*arguments):
        traced = jax.make_jaxpr(function)(*arguments)
        return run(traced.jaxpr, traced.consts, *arguments)[0]

    return approximate


def exact_distance(x, y):
    """That of the stored space parts, whose cross product is formed in rational arithmetic."""
    (a, b), (c, d) = ([Fraction(float(entry)) for entry in point[1:]] for point in (x, y))
    angle = np.arctan2(float(a * d - b * c), float(a * c + b * d))
    first, second = np.hypot(float(a), float(b)), np.hypot(float(c), float(d))
    radial = np.cosh(np.arcsinh(first) - np.arcsinh(second))
    return np.arccosh(radial + 2 * first * second * np.sin(angle / 2) ** 2)


@pytest.mark.parametrize("direction", [(1, 0), (0, -1), (0.5**0.5, 0.5**0.5), (0.6, 0.8)])
def test_a_distance_along_a_ray_does_not_need_exact_division(direction):
    x, y = (np.float32(place(radius, direction)) for radius in (20, 21))
    found = [with_approximate_arithmetic(SPACE.dist, seed)(x, y) for seed in range(5)]
    found.append(jax.jit(SPACE.dist)(x, y))
    assert_close(np.array(found), exact_distance(x, y), 1e-5)


def test_tangent_vectors_keep_their_length_far_out():
    x, y = place(9, (0.6, 0.8)), place(9.5, (0.6001, np.sqrt(1 - 0.6001**2)))
    v = np.append(np.sinh(9), np.cosh(9) * np.array([0.6, 0.8])) + np.array([0, 0.8, -0.6])
    signs = np.array([-1, 1, 1])
    carried = v + (signs * y) @ v / (1 - (signs * x) @ y) * (x + y)
    x, y, v = np.float32([x, y, v])
    assert_close(SPACE.norm(x, v), 2**0.5, 1e-3)
    assert_close(SPACE.dist(x, SPACE.exp(x, v)), 2**0.5, 1e-3)
    assert_close(SPACE.transport(x, y, v), carried, 1e-3)


@pytest.mark.grid
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.sgd(0.01, momentum=0.9)])
def test_training_reaches_points_at_distance_ten(optimizer):
    manifold = dnm.Power(SPACE, 2)
    targets = np.float32([place(10, (0.6, 0.8)), place(10, (-0.28, 0.96))])

    def loss(x):
        return manifold.squared_dist(x, targets)

    start = jnp.float32([[1, 0, 0], [1, 0, 0]])
    x, _ = train(dnm.riemannian(optimizer, manifold), loss, start, 1500)
    assert x.dtype == np.float32 and loss(x) < 1e-2
