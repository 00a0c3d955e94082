"""Means in other metrics and on other manifolds, and Tyler's shape with shrinkage."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from pyriemann.classification import MDM
from pyriemann.geometry import distance, mean
from sklearn.model_selection import cross_val_score

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from tests.helpers import (
    assert_close,
    assert_solved,
    compilations,
    random_definite,
    random_matrix,
    seeds,
)

LOG, BURES = "log-euclidean", "bures-wasserstein"
DISTANCES = {LOG: distance.distance_logeuclid, BURES: distance.distance_wasserstein}
MEANS = {
    LOG: mean.mean_logeuclid,
    BURES: functools.partial(mean.mean_wasserstein, tol=1e-12, maxiter=500),
}
each_metric = pytest.mark.parametrize("metric", [LOG, BURES])
EMG = spd.load("emg")


@each_metric
@pytest.mark.parametrize(("kind", "dtype"), [(dnm.SPD, float), (dnm.HPD, complex)])
def test_distances_match_pyriemann(metric, kind, dtype):
    x, *others = random_definite(0, 4, 5, 5, dtype=dtype, spread=2)
    expected = np.array([DISTANCES[metric](x, y) for y in others])
    assert_close(kind(5, metric=metric).dist(x, np.array(others)), expected)


@each_metric
@pytest.mark.parametrize(
    ("mats", "options"),
    [
        (EMG["covs"][::9], {}),
        (random_definite(0, 6, 3, 3, spread=2), {"history": True, "x0": np.eye(3)}),
        (random_definite(1, 6, 3, 3, dtype=complex), {}),
    ],
    ids=["fast", "general", "complex"],
)
def test_means_match_pyriemann(metric, mats, options):
    weights = np.arange(len(mats)) % 3
    expected = MEANS[metric](mats, sample_weight=weights + 0.0)
    found = dnm.karcher_mean(mats, weights, metric=metric, **options)
    assert_solved(found, expected)
    squares = np.array([DISTANCES[metric](expected, mat) ** 2 for mat in mats])
    assert_close(found.value, np.average(squares, weights=weights) / 2)
    assert found.steps < 10


@each_metric
@given(seeds)
def test_matrices_that_commute_have_a_closed_form_mean(metric, seed):
    rng = np.random.default_rng(seed)
    axes, unit = np.linalg.qr(rng.normal(size=(3, 3)))[0], 10 ** rng.uniform(-100, 100)
    values = np.exp(2 * rng.normal(size=(5, 3)))
    central = np.exp(np.log(values).mean(0)) if metric == LOG else np.sqrt(values).mean(0) ** 2
    found = dnm.karcher_mean(unit * (axes * values[:, None]) @ axes.T, metric=metric)
    assert_solved(found, unit * (axes * central) @ axes.T, 1e-11)


@pytest.mark.parametrize("grade", [1e-2, 1e-4, 1e-6])
def test_the_bures_mean_of_graded_matrices_is_the_geodesics_midpoint(grade):
    scales = grade ** np.linspace(0, 1, 3)
    mats = random_definite(0, 2, 3, 3) * scales * scales[:, None]
    with mpmath.workdps(60):
        a, b = map(mpmath.matrix, mats.tolist())
        root = mpmath.sqrtm(a)
        mixed = root * mpmath.sqrtm(root * b * root) * root**-1
        middle = np.array(((a + b + mixed + mixed.T) / 4).apply(mpmath.re).tolist(), float)
    found = dnm.karcher_mean(mats, metric=BURES)
    assert found.success, found.message
    assert_close(found.point / scales / scales[:, None], middle / scales / scales[:, None], 1e-8)


@each_metric
def test_a_bad_set_in_a_batch_spoils_no_other_mean_or_derivative(metric):
    sets = np.float32(random_definite(0, 3, 4, 2, 2))
    sets[1, 0] *= -1
    weights = np.float32([1, 2, 3, 4])

    def total(weights):
        found = jax.vmap(lambda mats: dnm.karcher_mean(mats, weights, metric=metric))(sets)
        return jnp.where(found.success, found.point[:, 0, 1], 0).sum(), found.status

    def peer(weights):
        return sum(MEANS[metric](np.float64(s), sample_weight=weights)[0, 1] for s in sets[::2])

    slopes, status = jax.jit(jax.grad(total, has_aux=True))(weights)
    assert status.tolist() == [0, dnm.Status.INVALID_INPUT, 0]
    steps = 1e-5 * np.eye(4)
    assert_close(
        slopes, np.array([peer(weights + h) - peer(weights - h) for h in steps]) / 2e-5, 1e-3
    )


def test_our_mean_gives_pyriemanns_classifier_the_same_accuracy():
    def ours(covs, sample_weight=None):
        return np.asarray(dnm.karcher_mean(covs, sample_weight).point)

    scores = [
        cross_val_score(MDM(metric={"mean": m, "distance": "riemann"}), EMG["covs"], EMG["labels"])
        for m in (ours, "riemann")
    ]
    assert np.array_equal(*scores) and scores[0].min() > 0.3


def test_a_weighted_mean_on_the_sphere_divides_the_arc():
    found = dnm.frechet_mean(dnm.Sphere(3), np.eye(3)[:2], [2, 1])
    assert_solved(found, np.array([3**0.5 / 2, 1 / 2, 0]))
    # The start is on the other point's cut locus, and every point of the equator is a mean.
    poles = dnm.frechet_mean(dnm.Sphere(3), [[0, 0, 1], [0, 0, -1]])
    assert poles.success and abs(poles.point[2]) < 1e-12


@pytest.mark.numerics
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


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rows", "shrinkage"), [(40, 0), (40, 0.2), (3, 0.6), (1, 0.9), (2, 1)])
def test_tylers_shape_solves_its_equation(dtype, rows, shrinkage):
    x = random_matrix(0, rows, 6, dtype=dtype) @ random_matrix(1, 6, 6, dtype=dtype)
    found = dnm.tyler_scatter(x, shrinkage=shrinkage)
    assert_solved(found, oracles.tyler_shape(x, shrinkage), 1e-9)


def test_tylers_shape_has_a_derivative_in_its_shrinkage_and_complex_data():
    x, change = random_matrix(0, 2, 3, 4, dtype=complex)

    def entry(t, estimator):
        return estimator(x + t * change, 0.6 + t)[0, 1].imag

    ours = functools.partial(entry, estimator=lambda x, s: dnm.tyler_scatter(x, shrinkage=s).point)
    ahead, behind = (entry(t, oracles.tyler_shape) for t in (1e-5, -1e-5))
    assert_close(jax.grad(ours)(0.0), (ahead - behind) / 2e-5, 1e-6)


def test_too_little_traced_shrinkage_is_no_success():
    x = random_matrix(0, 3, 6)
    sets, shares = np.stack([x, x, x, x[[0, 0, 1]]]), np.array([0.6, 0.5, 1.1, 0.6])
    found = jax.vmap(lambda x, s: dnm.tyler_scatter(x, shrinkage=s))(sets, shares)
    assert found.status[:3].tolist() == [0, *[dnm.Status.INVALID_INPUT] * 2]
    assert not found.success[3]


UNITS = random_matrix(0, 512, 3) + 3
UNITS /= np.linalg.norm(UNITS, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (functools.partial(dnm.karcher_mean, metric=LOG), EMG["covs"]),
        (functools.partial(dnm.karcher_mean, metric=BURES), EMG["covs"]),
        (functools.partial(dnm.frechet_mean, dnm.Sphere(3)), UNITS),
        (functools.partial(dnm.tyler_scatter, shrinkage=0.1), UNITS * np.exp(1j * UNITS)),
    ],
)
def test_a_new_count_compiles_nothing_and_padding_changes_nothing(estimator, data):
    estimator(data[:300])
    with compilations() as compiled:
        found = [estimator(data[:count]) for count in (512, 193, 129)]
    assert not compiled
    assert_solved(found[-1], jax.jit(estimator)(data[:129]).point)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: dnm.karcher_mean([np.eye(2)], metric="riemann"), "metric must be one of"),
        (lambda: dnm.karcher_mean([-np.eye(2)], metric=BURES), r"mats\[0\] is not positive"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), [[1, 0], [1, 1]]), r"points\[1\] is not on"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), [[1, np.nan]]), r"points\[0, 1\] is nan"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), [1, 0]), r"need shape \(k, 2\)"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), np.zeros((0, 2))), "empty"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), np.eye(2), [1]), "one for each point"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), np.eye(2), [1, -1]), "negative"),
        (lambda: dnm.frechet_mean(dnm.Stiefel(2, 1), [[[1], [0]]]), "Stiefel offers no log"),
        (lambda: dnm.tyler_scatter(np.eye(3), shrinkage=1.5), "between 0 and 1"),
        (lambda: dnm.tyler_scatter(np.eye(3), shrinkage=np.nan), "between 0 and 1"),
        (lambda: dnm.tyler_scatter(np.eye(2, 8), shrinkage=0.75), "shrinkage must be over 0.75"),
        (lambda: dnm.tyler_scatter(np.ones((9, 2)), shrinkage=0.1), "span 1 of 2"),
        (lambda: dnm.tyler_scatter([[1, np.inf]], shrinkage=0.9), "not finite"),
        (lambda: dnm.student_t_scatter(1j * np.eye(2), 4), "must be real"),
    ],
)
def test_bad_input_is_refused_by_name(call, complaint):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=complaint):
        call()
