import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems.spd import load, with_eigenvalues
from tests.helpers import assert_close, assert_solved, random_definite, random_matrix
from tests.user_manifolds import Oblique, Simplex


def from_random_starts(entry, fun, manifold, *args):
    draw = jax.jit(manifold.random_point)
    for seed in range(5):
        found = entry(fun, manifold, draw(jax.random.key(seed)), args, max_steps=40)
        assert found.success, found.message
        yield jax.tree.map(np.asarray, found.point)


A = with_eigenvalues(np.arange(1.0, 13))
TOP = np.linalg.eigh(A)[1][:, :-4:-1]


@pytest.mark.slow
def test_dominant_subspace_beside_a_factor_of_unlike_shape():
    def objective(point):
        return jnp.sum((point[0] - 1) ** 2) - jnp.trace(point[1].T @ A @ point[1])

    manifold = dnm.Product((dnm.Euclidean(12), dnm.Grassmann(12, 3)))
    for shift, x in from_random_starts(dnm.minimize, objective, manifold):
        assert_close((shift, x @ x.T), (np.ones(12), TOP @ TOP.T))


def test_dominant_subspace_on_grassmann_in_float32_from_a_rounded_start():
    start = np.linalg.qr(random_matrix(0, 12, 3))[0].astype(np.float32)
    found = dnm.minimize(lambda x: -jnp.trace(x.T @ A @ x), dnm.Grassmann(12, 3), start)
    assert found.success and found.steps <= 40 and found.point.dtype == np.float32
    assert_close(found.point @ found.point.T, TOP @ TOP.T, 1e-4)


def test_ordered_eigenvectors_on_stiefel():
    def objective(x):
        return -jnp.sum(x * (A @ x) * jnp.array([3, 2, 1]))

    for x in from_random_starts(dnm.minimize, objective, dnm.Stiefel(12, 3)):
        assert_close(np.abs(x.T @ TOP), np.eye(3))


def distance_to(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_nearest_rotation(sign):
    target = random_matrix(0, 3, 3)
    target *= sign * np.sign(np.linalg.det(target))
    u, _, vt = np.linalg.svd(target)
    for x in from_random_starts(dnm.minimize, distance_to, dnm.SpecialOrthogonal(3), target):
        assert_close(x, u @ np.diag([1, 1, sign]) @ vt)


@pytest.mark.slow
def test_hyperbolic_centre_of_mass_of_a_symmetric_cloud():
    space = dnm.Hyperbolic(4)
    centre, rays = np.array([3.0, 2, 0, 2]), random_matrix(0, 3, 4)
    rays = jax.vmap(space.project, (None, 0))(centre, rays / 3)
    cloud = jax.vmap(space.exp, (None, 0))(centre, np.concatenate([rays, -rays]))

    def objective(x):
        return jnp.sum(jax.vmap(space.dist, (None, 0))(x, cloud) ** 2)

    for x in from_random_starts(dnm.minimize, objective, space):
        assert_close(x, centre, 1e-9)


def gaussian(point, x):
    centred, cov = x - point["mean"], point["cov"]
    return dnm.linalg.logdet(cov) + jnp.sum((centred @ dnm.linalg.inv(cov)) * centred) / len(x)


def test_gaussian_mean_and_covariance_on_a_product():
    x = random_matrix(0, 200, 5) @ random_definite(1, 5, 5) + 3
    manifold = dnm.Product({"mean": dnm.Euclidean(5), "cov": dnm.SPD(5)})
    for point in from_random_starts(dnm.minimize, gaussian, manifold, x):
        assert_close(point, {"mean": x.mean(axis=0), "cov": np.cov(x.T, bias=True)})


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 5])
def test_gaussian_in_large_or_small_units(n):
    manifold = dnm.Product({"mean": dnm.Euclidean(n), "cov": dnm.SPD(n)})
    for scale in (1e-9, 1e9):
        x = scale * (random_matrix(0, 200, n) + 3)
        found = dnm.minimize(gaussian, manifold, {"mean": np.zeros(n), "cov": np.eye(n)}, (x,))
        assert_solved(found, {"mean": x.mean(axis=0), "cov": np.cov(x.T, bias=True)}, 1e-8)


@pytest.mark.slow
def test_nested_products_and_powers_keep_the_preconditioner():
    targets = random_definite(0, 3, 6, 6, spread=3)

    def objective(point):
        (p,) = point["inner"]
        return jnp.sum(
            jnp.array([1e-3, 1, 1e3]) * (jnp.sum(p * targets, (1, 2)) - dnm.linalg.logdet(p))
        )

    manifold = dnm.Product({"inner": dnm.Product((dnm.Power(dnm.SPD(6), 3),))})
    found = dnm.find_stationary(objective, manifold, {"inner": (np.stack([np.eye(6)] * 3),)})
    assert found.success and found.products <= 5 * (found.steps + 1)
    assert_close(found.point["inner"][0], np.linalg.inv(targets), 1e-9)


def test_field_on_the_sphere_that_is_no_gradient():
    q = random_matrix(0, 5, 5)
    q, pole = q - q.T, np.eye(5)[0]

    def field(p):
        return (jnp.eye(5) - jnp.outer(p, p)) @ q @ (p - pole)

    points = list(from_random_starts(dnm.find_zero, field, dnm.Sphere(5)))
    assert all(np.linalg.norm(field(p)) < 1e-12 for p in points)
    assert any(np.allclose(p, pole) for p in points)


@pytest.mark.slow
def test_joint_diagonalisation_of_the_emg_covariances():
    covs = load("emg")["covs"][::30]
    covs = covs / np.trace(covs, axis1=1, axis2=2)[:, None, None]

    def objective(x):
        return -jnp.sum(jnp.sum(x * (covs @ x), axis=1) ** 2)

    principal = np.linalg.eigh(covs.mean(axis=0))[1][:, -4:]
    for x in from_random_starts(dnm.minimize, objective, dnm.Stiefel(8, 4)):
        gradient = -4 * np.sum(covs @ x * np.sum(x * (covs @ x), axis=1, keepdims=True), axis=0)
        assert oracles.orthonormal_gradient(x, gradient) < 1e-10
        assert objective(x) < objective(principal)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 6])
def test_constrained_maximum_as_a_stationary_point_of_its_lagrangian(n):
    a = random_definite(0, n, n)

    def lagrangian(point):
        p, multiplier = point
        return multiplier * (jnp.trace(a @ p) - 1) - dnm.linalg.logdet(p)

    manifold = dnm.Product((dnm.SPD(n), dnm.Euclidean()))
    found = dnm.find_stationary(lagrangian, manifold, (np.eye(n), 1.0), max_steps=40)
    assert found.success
    assert_close(found.point, (np.linalg.inv(a) / n, n))


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 5])
def test_gradient_on_hpd_is_not_conjugated(n):
    a, b = random_definite(0, 2, n, n, dtype=complex)
    found = dnm.minimize(
        lambda p: jnp.trace(a @ p + b @ jnp.linalg.inv(p)).real, dnm.HPD(n), np.eye(n)
    )
    assert found.success
    assert_close(found.point @ a @ found.point, b)


@pytest.mark.slow
def test_complex_start_in_flat_space_finds_a_complex_root():
    assert_close(dnm.find_zero(lambda z: z**2 + 4, dnm.Euclidean(), 1 + 1j).point, 2j)


def test_users_manifolds_solve_problems():
    target = random_matrix(0, 3, 2)
    for x in from_random_starts(dnm.minimize, distance_to, Oblique(3, 2), target):
        assert_close(x, target / np.linalg.norm(target, axis=0))
    energy = np.array([0.0, 1, 3])
    for x in from_random_starts(dnm.minimize, lambda x: x @ (energy + jnp.log(x)), Simplex(3)):
        assert_close(x, scipy.special.softmax(-energy))
