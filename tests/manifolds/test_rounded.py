"""A point that was rounded off its manifold stands for the nearest point."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved, compilations, random_definite, random_matrix


def unit_rows(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def polar_factor(x):
    return polar(x)[0]


def hermitian_part(x):
    return (x + x.conj().mT) / 2


def rigid_motion(x):
    return np.block([[polar_factor(x[:-1, :-1]), x[:-1, -1:]], [np.eye(len(x))[-1:]]])


NEAREST = {
    dnm.SpecialOrthogonal(3): polar_factor,
    dnm.Sphere(3): unit_rows,
    dnm.ComplexSphere(2): unit_rows,
    dnm.Stiefel(9, 6): polar_factor,
    dnm.ComplexGrassmann(4, 2): polar_factor,
    dnm.Unitary(2): polar_factor,
    dnm.SpecialEuclidean(3): rigid_motion,
    dnm.ComplexCircle(3): lambda x: np.exp(1j * np.angle(x)),
    dnm.Elliptope(4, 2): unit_rows,
    dnm.Simplex(4): lambda x: x / x.sum(),
    dnm.Hyperbolic(3): lambda x: np.append(np.hypot(1, np.linalg.norm(x[1:])), x[1:]),
    dnm.SPD(3): hermitian_part,
    dnm.HPD(5): hermitian_part,
    dnm.Power(dnm.Sphere(2), 3): unit_rows,
}


def perturbed(manifold, size):
    x = np.asarray(manifold.random_point(jax.random.key(0)))
    noise = random_matrix(1, *x.shape, dtype=complex if np.iscomplexobj(x) else float)
    return x + size * noise / np.linalg.norm(noise)


def start_of(manifold, x0):
    """The point that a solve starts from, and whether it is accepted."""
    solver = dnm.FirstOrder(SGD)
    found = dnm.minimize(lambda x: 0.0 * jnp.sum(x).real, manifold, x0, solver=solver)
    return found.point, found.success


SGD = optax.sgd(0.1)


@pytest.mark.grid
@pytest.mark.parametrize("manifold", NEAREST, ids=repr)
def test_a_solve_starts_from_the_nearest_point_or_refuses_one_far_off(manifold):
    near, slight, far = (perturbed(manifold, size) for size in (9e-4, 1e-9, 0.1))
    points, accepted = jax.vmap(lambda x: start_of(manifold, x))(np.stack([near, slight, far]))
    assert accepted.tolist() == [True, True, False]
    assert_close(list(points[:2]), [NEAREST[manifold](x) for x in (near, slight)], 1e-13)
    assert_close(start_of(manifold, near)[0], NEAREST[manifold](near), 1e-13)
    assert not manifold.contains(near)
    with pytest.raises(ValueError, match="is not") as error:
        start_of(manifold, far)
    assert "qr" not in str(error.value).lower()


ROTATIONS = Rotation.from_rotvec([0.3, -2, 1] + 0.2 * random_matrix(0, 7, 3)).as_matrix()


@pytest.mark.grid
@pytest.mark.parametrize(
    ("stored", "x0", "transform"),
    [
        (ROTATIONS.round(4), None, lambda f: f),
        (ROTATIONS.round(6), None, jax.jit),
        (np.float32(ROTATIONS), ROTATIONS[0].round(5), lambda f: f),
    ],
    ids=["four digits", "traced", "float32 beside float64"],
)
def test_the_mean_of_rounded_rotations_is_that_of_their_polar_factors(stored, x0, transform):
    found = transform(lambda a: dnm.frechet_mean(dnm.SpecialOrthogonal(3), a, x0=x0))(stored)
    nearest = Rotation.from_matrix([polar_factor(a) for a in np.float64(stored)])
    logs = (Rotation.from_matrix(np.array(found.point)).inv() * nearest).as_rotvec()
    assert found.success
    assert_close(logs.mean(axis=0), np.zeros(3), 1e-13)


@pytest.mark.grid
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "traced"])
def test_the_mean_of_two_slightly_asymmetric_matrices_is_that_of_their_symmetric_parts(transform):
    mats = random_definite(0, 2, 3, 3) + 1e-4 * random_matrix(1, 2, 3, 3)
    found, (a, b) = transform(dnm.karcher_mean)(mats), hermitian_part(mats)
    assert found.success
    assert_close(found.point @ np.linalg.solve(a, found.point), b, 1e-12)


def test_a_product_with_a_factor_in_float32_is_solved_in_float64():
    manifold = dnm.Product({"u": dnm.Sphere(2), "b": dnm.Euclidean()})
    start = {"u": np.float32([0.7071, 0.7071]), "b": np.float64(1)}
    found = dnm.minimize(lambda x: x["b"] ** 2 - x["u"][0], manifold, start)
    assert_solved(found, {"u": np.array([1.0, 0]), "b": 0.0})


def test_a_rounded_point_compiles_nothing_that_an_exact_one_does_not():
    start_of(dnm.Sphere(2), np.array([0.6, 0.8]))
    with compilations() as compiled:
        start_of(dnm.Sphere(2), np.array([0.7071, 0.7071]))
    assert not compiled


def test_the_advice_for_a_matrix_far_off_gives_the_nearest_rotation():
    with pytest.raises(ValueError, match=r"u @ vh, for u, _, vh = np.linalg.svd"):
        start_of(dnm.SpecialOrthogonal(3), ROTATIONS[0].round(1))
    with pytest.raises(ValueError, match="reflection"):
        start_of(dnm.SpecialOrthogonal(3), -ROTATIONS[0].round(5))


@pytest.mark.slow
def test_error_bars_at_a_rounded_point_are_those_at_the_nearest():
    data = np.array([1.0, 1]) + 0.1 * random_matrix(0, 9, 2)
    best = unit_rows(data.sum(axis=0))
    found = dnm.covariance(lambda u: u - data, dnm.Sphere(2), 1.0005 * best, noise=1)
    assert_close(found, (np.eye(2) - np.outer(best, best)) / 9)


@pytest.mark.slow
def test_the_derivative_in_rounded_data_is_that_of_the_finite_difference():
    points, change = unit_rows(1 + 0.2 * random_matrix(0, 4, 3)).round(4), random_matrix(1, 4, 3)

    def mean(t):
        return dnm.frechet_mean(dnm.Sphere(3), points + t * change).point

    assert_close(jax.jvp(mean, (0.0,), (1.0,))[1], (mean(1e-6) - mean(-1e-6)) / 2e-6, 1e-8)
