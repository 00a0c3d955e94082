import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymanopt import manifolds as peers
from scipy.linalg import expm

import jaxdnm as dnm
from jaxdnm._jax.arrays import flatten
from jaxdnm.problem.field import Problem, evaluator
from tests.helpers import assert_close, narrowed, random_definite, random_hermitian
from tests.user_manifolds import Oblique, Simplex

NESTED = dnm.Product(
    {"a": dnm.SpecialOrthogonal(2), "b": dnm.Product((dnm.SPD(2), dnm.Euclidean()))}
)
GEODESIC = [
    dnm.SPD(5),
    dnm.HPD(2),
    dnm.Euclidean(2, 3),
    dnm.Sphere(4),
    dnm.Grassmann(5, 2),
    dnm.SpecialOrthogonal(5),
    dnm.Hyperbolic(4),
    dnm.Power(dnm.Sphere(3), 2),
    NESTED,
    dnm.ComplexSphere(3),
    dnm.ComplexGrassmann(5, 2),
    dnm.Unitary(3),
    dnm.ComplexCircle(3),
    dnm.Simplex(4),
    dnm.SPD(3, "log-euclidean"),
    dnm.HPD(5, "log-euclidean"),
    dnm.SpecialEuclidean(3),
]
# These have a logarithm, but transport by projection.
PROJECTING = [
    dnm.LowRankPSD(5, 2),
    dnm.SPD(5, "bures-wasserstein"),
    dnm.HPD(2, "bures-wasserstein"),
]
MANIFOLDS = [
    *GEODESIC,
    *PROJECTING,
    dnm.Stiefel(5, 2),
    dnm.ComplexStiefel(5, 2),
    dnm.Elliptope(5, 3),
]
MANIFOLDS += [dnm.FixedRank(5, 3, 2), Oblique(3, 2), Simplex(3)]


def draw(manifold, seed=0, count=4):
    """Points, each with two unit tangent vectors."""

    def one(key):
        keys = jax.random.split(key, 3)
        x = manifold.random_point(keys[0])
        return x, manifold.random_tangent(keys[1], x), manifold.random_tangent(keys[2], x)

    return jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(seed), count))


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
def test_contract_holds_under_jit_and_vmap_in_both_precisions(manifold):
    m = manifold

    def identities(x, u, v):
        y = m.retract(x, v)
        carried = m.transport(x, y, u)
        pairs = [(m.norm(x, v), 1.0), (m.project(x, v), v), (m.project(y, carried), carried)]
        pairs.append((m.inner(x, u, v), m.inner(x, v, u)))
        if m in GEODESIC + PROJECTING:
            local = m._coordinates()
            length = jnp.where(jnp.all(local.magnitudes(local.frame(x)) == 1), 1.0, 0.2)
            v = jax.tree.map(lambda a: length * a, v)
            y = m.exp(x, v)
            pairs += [(m.log(x, y), v), (m.dist(x, y), length)]
        if m in GEODESIC:
            back = jax.tree.map(jnp.negative, m.log(y, x))
            pairs.append((m.transport(x, y, v), back))
            pairs.append((m.inner(y, m.transport(x, y, u), back), m.inner(x, u, v)))
        spoilt = jax.tree.map(lambda a: a * jnp.nan, x)
        return pairs, m.contains(x) & m.contains(y) & ~m.contains(spoilt)

    drawn = draw(m)
    for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 1e-4)):
        pairs, inside = jax.jit(jax.vmap(identities))(*narrowed(drawn, dtype))
        assert np.all(inside)
        for actual, expected in pairs:
            assert flatten(actual).dtype == dtype
            np.testing.assert_allclose(flatten(actual), flatten(expected), atol=tolerance)


@pytest.mark.grid
@pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
def test_geometry_agrees_with_the_connection_that_solvers_derive(manifold):
    verdict = dnm.check_manifold(manifold)
    assert verdict.passed, verdict.message


@pytest.mark.slow
@pytest.mark.parametrize("manifold", MANIFOLDS[9:-2], ids=repr)
def test_checks_pass_in_single_precision(manifold):
    with jax.enable_x64(False):
        verdict = dnm.check_manifold(manifold)
    assert verdict.passed, verdict.message


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dnm.SPD(5), peers.SymmetricPositiveDefinite(5)),
        (dnm.HPD(2), peers.HermitianPositiveDefinite(2)),
        (dnm.Euclidean(2, 3), peers.Euclidean(2, 3)),
        (dnm.Sphere(4), peers.Sphere(4)),
        (dnm.Grassmann(5, 2), peers.Grassmann(5, 2)),
        (dnm.Stiefel(5, 2), peers.Stiefel(5, 2)),
        (dnm.SpecialOrthogonal(3), peers.SpecialOrthogonalGroup(3)),
        (dnm.ComplexGrassmann(5, 2), peers.ComplexGrassmann(5, 2)),
    ],
    ids=lambda m: type(m).__name__,
)
def test_geometry_matches_pymanopt(ours, theirs):
    x, u, v = (np.asarray(a[0]) for a in draw(ours, count=1))

    def peer(w):
        return x.T @ w if isinstance(ours, dnm.SpecialOrthogonal) else w

    y, expected = jax.jit(ours.exp)(x, v), theirs.exp(x, peer(v))
    assert ours.dim == theirs.dim or isinstance(ours, dnm.HPD)
    assert_close(jax.jit(ours.inner)(x, u, v), theirs.inner_product(x, peer(u), peer(v)))
    assert_close(y @ y.conj().T, expected @ expected.conj().T)
    if not isinstance(ours, dnm.Grassmann):
        assert_close(y, expected)
    if not isinstance(ours, dnm.Stiefel):
        assert_close(peer(jax.jit(ours.log)(x, expected)), theirs.log(x, expected), 1e-8)


def test_stiefel_offers_no_logarithm():
    with pytest.raises(NotImplementedError, match="no log or dist"):
        dnm.Stiefel(3, 2).dist(np.eye(3, 2), np.eye(3, 2))


def test_hessian_on_spd_is_the_textbook_formula():
    p, s = random_definite(0, 3, 3), random_hermitian(1, 3, 3)

    def objective(p):
        return jnp.sum(jnp.sin(p))

    factor = np.linalg.cholesky(p)
    problem = Problem(evaluator(objective, is_field=False), dnm.SPD(3)._coordinates(), "minimum")
    product = jax.jit(lambda: problem.linearize(factor)[1].apply(s.ravel()))()
    gradient = factor.T @ np.cos(p) @ factor
    second = factor.T @ (-np.sin(p) * (factor @ s @ factor.T)) @ factor
    assert_close(product.reshape(3, 3), second + (s @ gradient + gradient @ s) / 2)


@pytest.mark.parametrize("manifold", [dnm.Sphere(5), dnm.Stiefel(5, 3)], ids=repr)
def test_a_thousand_steps_stay_on_the_manifold(manifold):
    def step(x, key):
        return manifold.retract(y := manifold.exp(x, manifold.random_tangent(key, x)), 0 * y), None

    keys = jax.random.split(jax.random.key(0), 1000)
    x = jax.lax.scan(step, manifold.random_point(keys[0]), keys)[0].reshape(5, -1)
    assert_close(x.T @ x, np.eye(x.shape[1]), 1e-15)


@pytest.mark.grid
@pytest.mark.parametrize("n", [3, 2, 4])
def test_rigid_motions_retract_by_the_groups_exponential(n):
    group = dnm.SpecialEuclidean(n)
    x, v, _ = (np.asarray(a[0]) for a in draw(group, count=1))
    retract = jax.jit(group.retract)
    for size in (0, 1e-9, 0.1, 0.3, 4, 30):
        assert_close(retract(x, size * v), x @ expm(np.linalg.solve(x, size * v)), 1e-13)


def test_a_rigid_motion_that_is_transposed_or_mirrored_is_named():
    group, x = dnm.SpecialEuclidean(2), np.array([[1.0, 0, 3], [0, 1, 4], [0, 0, 1]])
    for start, complaint in ((x.T, "last row"), (x * [-1, 1, 1], "reflection")):
        with pytest.raises(ValueError, match=complaint):
            dnm.minimize(jnp.sum, group, start)


def test_antipode_has_a_logarithm():
    sphere = dnm.Sphere(3)
    for x in (np.eye(3)[0], np.ones(3) / 3**0.5):
        v = jax.jit(sphere.log)(x, -x)
        assert_close((np.linalg.norm(v), v @ x, sphere.exp(x, v)), (np.pi, 0.0, -x), 1e-14)


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_half_turns_have_a_logarithm(n):
    group = dnm.SpecialOrthogonal(n)
    there_and_back = jax.jit(lambda y: (v := group.log(np.eye(n), y), group.exp(np.eye(n), v)))
    for seed in range(10):
        axes = np.linalg.eigh(random_hermitian(seed, n, n))[1] if seed else np.eye(n)
        for gap in (0, 1e-15, 3e-14, 1e-12, 1e-8, 1e-3):
            turn, c, s = np.eye(n), -np.cos(gap), np.sin(gap)
            for i in range(0, n - 1, 2):
                turn[i : i + 2, i : i + 2] = [[c, -s], [s, c]]
            v, y = there_and_back(axes @ turn @ axes.T)
            assert_close(y, axes @ turn @ axes.T, 1e-12)
            assert_close(np.linalg.norm(v), (np.pi - gap) * (2 * (n // 2)) ** 0.5, 1e-12)


@pytest.mark.parametrize("n", [1, 3, 5])
def test_unitary_half_turns_have_a_logarithm(n):
    group, axes = dnm.Unitary(n), np.linalg.eigh(random_hermitian(0, n, n, dtype=complex))[1]
    there_and_back = jax.jit(lambda y: (v := group.log(np.eye(n), y), group.exp(np.eye(n), v)))
    for gap in (0, 1e-15, 3e-14, 1e-12, 1e-8, 1e-3):
        angles = np.array([np.pi - gap, gap - np.pi, 0.3, np.pi - gap, -2])[:n]
        turn = (axes * np.exp(1j * angles)) @ axes.conj().T
        v, y = there_and_back(turn)
        assert_close((y, np.linalg.norm(v)), (turn, np.linalg.norm(angles)), 1e-12)


def test_orthogonal_planes_are_a_finite_distance_apart():
    x, y = np.eye(4)[:, :2], np.eye(4)[:, 2:]
    assert_close(jax.jit(dnm.Grassmann(4, 2).dist)(x, y), np.pi / 2**0.5)


@pytest.mark.grid
@pytest.mark.parametrize("manifold", GEODESIC[:7], ids=repr)
def test_distance_keeps_its_digits_and_derivatives_nearby(manifold):
    x, _, v = (a[0] for a in draw(manifold, count=1))

    @jax.jit
    def measure(y):
        slope = jax.grad(lambda y: manifold.dist(x, y) ** 2)(x)
        along = jax.grad(lambda t: manifold.squared_dist(x, manifold.retract(x, t * v)))
        step = y - x
        if isinstance(manifold, dnm.Hyperbolic):  # The space part alone defines a point.
            step = step.at[0].set(x[1:] @ step[1:] / x[0])
        chord = manifold.norm(x, manifold.project(x, step))
        return manifold.dist(x, y), chord, slope, jax.jvp(along, (0.0,), (1.0,))[1]

    distance, chord, slope, curvature = measure(x + 1e-12 * v)
    assert_close(distance, chord, 1e-7)
    assert_close((slope, curvature), (np.zeros(x.shape), 2.0), 1e-12)


@pytest.mark.parametrize(("near", "far"), [(8, 9), (8, 8.01), (0.5, 15), (20, 21)])
@pytest.mark.parametrize("angle", [0, 1e-4, 2.0])
def test_hyperbolic_distances_keep_their_digits_far_from_the_origin(near, far, angle):
    def place(radius, turn):
        sinh = np.sinh(radius)
        return np.float32([np.cosh(radius), sinh * np.cos(turn), sinh * np.sin(turn)])

    across = 2 * np.sinh(near) * np.sinh(far) * np.sin(angle / 2) ** 2
    distance = dnm.Hyperbolic(3).dist(place(near, 0), place(far, angle))
    assert_close(distance, np.arccosh(np.cosh(far - near) + across), 1e-4)


@pytest.mark.parametrize("manifold", [dnm.SPD(5), dnm.HPD(3)], ids=repr)
def test_a_hessian_by_formula_is_that_of_the_general_rule(manifold):
    x, y = (manifold.random_point(jax.random.key(i)) for i in range(2))
    objective = evaluator(lambda p: jnp.sum(jnp.abs(p @ y @ p - y) ** 3), is_field=False)

    @functools.partial(jax.jit, static_argnums=0)
    def hessian(by_formula):
        coordinates = manifold._coordinates()
        coordinates.has_connection, frame = by_formula, coordinates.frame(x)
        derivative = Problem(objective, coordinates, "minimum").linearize(frame)[1]
        return jax.vmap(derivative.apply)(coordinates.basis(frame))

    assert_close(hessian(True), hessian(False), 1e-13)
