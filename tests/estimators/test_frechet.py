import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import (
    LOG,
    assert_close,
    assert_solved,
)


@pytest.mark.slow
def test_a_weighted_mean_on_the_sphere_divides_the_arc():
    found = dnm.frechet_mean(dnm.Sphere(3), np.eye(3)[:2], [2, 1])
    assert_solved(found, np.array([3**0.5 / 2, 1 / 2, 0]))
    # The start is on the other point's cut locus, and every point of the equator is a mean.
    poles = dnm.frechet_mean(dnm.Sphere(3), [[0, 0, 1], [0, 0, -1]])
    assert poles.success and abs(poles.point[2]) < 1e-12


@pytest.mark.grid
@pytest.mark.parametrize(
    "manifold",
    [
        dnm.Product({"turn": dnm.SpecialOrthogonal(3), "place": dnm.Euclidean(3)}),
        dnm.Product([dnm.Hyperbolic(3), dnm.ComplexCircle(2), dnm.Simplex(3)]),
        dnm.ComplexGrassmann(3, 1),
        dnm.LowRankPSD(4, 2),
        dnm.SPD(2, LOG),
    ],
    ids=repr,
)
def test_the_mean_of_mirror_images_is_their_centre(manifold):
    @jax.jit
    def draw(key):
        centre = manifold.random_point(key)
        moves = jax.vmap(manifold.random_tangent, (0, None))(jax.random.split(key, 3), centre)
        moves = jax.tree.map(lambda v: jnp.concatenate([v, -v]) / 5, moves)
        return centre, jax.vmap(manifold.exp, (None, 0))(centre, moves)

    centre, points = draw(jax.random.key(0))
    found = dnm.frechet_mean(manifold, points)
    assert found.success and jax.jit(manifold.dist)(found.point, centre) < 1e-10
    assert_close(found.value, 0.02)


class Circle(dnm.Manifold):
    """Its `log` is NaN at its own point, and reads a setting."""

    dim, stretch = 1, 1.0

    def project(self, x, v):
        return v - x * (x @ v)

    def retract(self, x, v):
        return (x + v) / jnp.linalg.norm(x + v)

    def log(self, x, y):
        across = self.project(x, y)
        return self.stretch * jnp.arccos(x @ y) * across / jnp.linalg.norm(across)

    def random_point(self, key):
        return self.retract(0, jax.random.normal(key, (2,)))

    def contains(self, x):
        return jnp.isclose(x @ x, 1)


@pytest.mark.slow
def test_a_users_manifold_has_a_mean_that_is_never_stale_and_has_a_derivative():
    circle, angles = Circle(), np.array([0, 0.2, 1.3])

    def on_circle(angles):
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)

    for circle.stretch in (1.0, 1.5):
        found = dnm.frechet_mean(circle, on_circle(angles))
        assert_solved(found, on_circle(0.5))
        assert_close(found.value, circle.stretch**2 * np.var(angles) / 2)
    slopes = jax.grad(lambda a: dnm.frechet_mean(circle, on_circle(a)).point[1])(angles)
    assert_close(slopes, np.full(3, np.cos(0.5) / 3))
