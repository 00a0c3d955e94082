"""The diagnosis, on functions of one unknown whose derivatives vanish at the start."""

import jax.numpy as jnp
import pytest

import jaxdnm as dnm
from tests.helpers import family

# Each row: a function, a start, and words of the message.
SHAPES = {
    "quartic": (lambda x: x**4, 0.0, "CONVERGED"),
    "symmetry": (lambda x: 0 * x, 5.0, "CONVERGED"),
    "hinge": (lambda x: jnp.maximum(x, 0) ** 2, -5.0, "CONVERGED"),
    "underflow": (lambda x: jnp.exp(-x), 900.0, "flat here on one side only"),
}
shapes = family(*(row[0] for row in SHAPES.values()), lambda x: x**3 + x**4)


@pytest.mark.parametrize("name", SHAPES)
def test_a_flat_point_is_judged_by_the_shape_around_it(name):
    _, start, words = SHAPES[name]
    found = dnm.minimize(shapes, dnm.Euclidean(), start, (list(SHAPES).index(name),))
    assert words in found.message and found.point == start and not found.regular


def test_an_inflection_is_left_for_the_minimum_below_it():
    found = dnm.minimize(shapes, dnm.Euclidean(), 0.0, (len(SHAPES),))
    assert found.regular and abs(found.point + 3 / 4) < 1e-12
