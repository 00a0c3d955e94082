import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.distance import pairwise_distance

import jaxdnm as dnm
from jaxdnm._jax import backend
from tests.helpers import (
    BURES,
    LOG,
    assert_close,
    compilations,
    needs_two_devices,
    random_definite,
    random_hermitian,
    random_matrix,
    seeds,
)

AFFINE = "affine-invariant"
PEERS = {AFFINE: "riemann", LOG: "logeuclid", BURES: "wasserstein"}


@pytest.mark.grid
@pytest.mark.parametrize("metric", PEERS)
@pytest.mark.parametrize(("n", "dtype"), [(6, float), (3, complex), (14, float), (19, float)])
def test_distances_match_pyriemann(metric, n, dtype):
    manifold = (dnm.HPD if dtype is complex else dnm.SPD)(n, metric)
    xs, ys = np.split(random_definite(0, 41, n, n, dtype=dtype, spread=2), [36])
    between = pairwise_distance(xs, ys, metric=PEERS[metric])
    assert_close(dnm.pairwise_dist(manifold, xs, ys), between)
    assert_close(manifold.dist(xs[:, None], ys), between)
    within = dnm.pairwise_dist(manifold, xs)
    assert_close(within, pairwise_distance(xs, metric=PEERS[metric]) * (1 - np.eye(36)))
    assert np.array_equal(within, within.T) and not np.any(np.diag(within))


@given(seed=seeds, rows=st.integers(1, 80), columns=st.integers(1, 80))
def test_every_pair_lands_in_its_place(seed, rows, columns):
    xs, ys = np.split(random_matrix(seed, rows + columns, 2), [rows])
    cdist = scipy.spatial.distance.cdist
    plane = dnm.Power(dnm.Euclidean(), 2)
    assert_close(dnm.pairwise_dist(plane, xs, ys), cdist(xs, ys), 1e-14)
    assert_close(dnm.pairwise_dist(plane, xs), cdist(xs, xs), 1e-14)


@given(seed=seeds, offset=st.sampled_from([0, 1e9]), spread=st.sampled_from([0, 1e-7, 1e-2, 1]))
def test_flat_distances_keep_their_digits_within_tight_clusters(seed, offset, spread):
    xs = offset + np.repeat(random_matrix(seed, 3, 5), 4, 0) + spread * random_matrix(seed, 12, 5)
    expected = scipy.spatial.distance.cdist(xs, xs)
    np.testing.assert_allclose(dnm.pairwise_dist(dnm.Euclidean(5), xs), expected, rtol=1e-11)
    found = dnm.pairwise_dist(dnm.Euclidean(5), xs[:5], xs)
    np.testing.assert_allclose(found, expected[:5], rtol=1e-11)


def test_a_new_count_compiles_nothing():
    mats = random_definite(0, 120, 3, 3)
    dnm.pairwise_dist(dnm.SPD(3), mats[:100])
    with compilations() as compiled:
        found = dnm.pairwise_dist(dnm.SPD(3), mats)
    assert not compiled
    assert_close(found, pairwise_distance(mats))


def test_points_of_a_product_on_an_accelerators_path():
    manifold = dnm.Product({"axis": dnm.Sphere(3), "place": dnm.Euclidean(2)})
    xs = jax.vmap(manifold.random_point)(jax.random.split(jax.random.key(0), 6))
    angles = np.arccos(np.clip(xs["axis"] @ xs["axis"].T, -1, 1)) * (1 - np.eye(6))
    expected = np.hypot(angles, scipy.spatial.distance.cdist(xs["place"], xs["place"]))
    with backend.path_of("gpu"):
        assert_close(dnm.pairwise_dist(manifold, xs), expected)


@pytest.mark.grid
@pytest.mark.parametrize(("metric", "n"), [(AFFINE, 3), (LOG, 3), (BURES, 5), (AFFINE, 18)])
def test_the_gradient_matches_differences_with_a_zero_diagonal_and_equal_points(metric, n):
    xs, u, weights = (
        random_definite(0, 6, n, n),
        random_hermitian(1, 6, n, n),
        random_matrix(2, 6, 6),
    )
    if metric != BURES:
        xs[1], u[1] = xs[0], u[0]
    is_apart = np.any(xs[:, None] != xs, axis=(2, 3))

    def total(xs):
        return jnp.sum(weights * dnm.pairwise_dist(dnm.SPD(n, metric), xs))

    def peer(t):
        return np.sum(weights * pairwise_distance(xs + t * u, metric=PEERS[metric]), where=is_apart)

    assert_close(np.vdot(jax.grad(total)(xs), u), (peer(1e-5) - peer(-1e-5)) / 2e-5, 1e-6)


def exact_distance(x, y):
    with mpmath.workdps(80):
        whitener = mpmath.cholesky(mpmath.matrix(x.tolist())) ** -1
        values = mpmath.eigh(whitener * mpmath.matrix(y.tolist()) * whitener.T, eigvals_only=True)
        return float(mpmath.sqrt(sum(mpmath.log(value) ** 2 for value in values)))


@pytest.mark.parametrize("n", [6, 18])
def test_close_points_keep_the_digits_of_their_distance(n):
    x = random_definite(0, n, n)
    ys = x + np.array([0, 1e-14, 1e-8, 1e-3])[:, None, None] * random_hermitian(1, n, n)
    (found,) = dnm.pairwise_dist(dnm.SPD(n), x[None], ys)
    assert found[0] == 0
    np.testing.assert_allclose(found[1:], [exact_distance(x, y) for y in ys[1:]], rtol=1e-11)
    bures = dnm.SPD(n, BURES)
    assert_close(bures.dist(x, ys[2]), bures.norm(x, ys[2] - x), 1e-6)


@pytest.mark.grid
@pytest.mark.parametrize("n", [6, 18])
def test_single_precision_serves_points_that_are_flat_in_different_directions(n):
    turns = np.linalg.qr(random_matrix(0, 3, n, n))[0]
    xs = np.float32((turns * np.geomspace(1, 3e-5, n)) @ turns.mT)
    xs = (xs + xs.mT) / 2
    found = dnm.pairwise_dist(dnm.SPD(n), xs)
    assert found.dtype == np.float32
    assert_close(found, np.array([[exact_distance(x, y) for y in xs] for x in xs]), 1e-3)


@pytest.mark.grid
@pytest.mark.parametrize("metric", PEERS)
def test_a_bad_point_is_named_and_under_jit_spoils_only_its_own_distances(metric):
    xs = random_definite(0, 5, 3, 3)
    xs[2] *= -1
    with pytest.raises(ValueError, match=r"ys\[2\] is not positive definite"):
        dnm.pairwise_dist(dnm.SPD(3), xs[:2], xs)
    with pytest.raises(ValueError, match=r"xs has shape \(3, 3\)"):
        dnm.pairwise_dist(dnm.SPD(3), xs[0])
    found = jax.jit(lambda xs: dnm.pairwise_dist(dnm.SPD(3, metric), xs))(xs)
    is_bad = np.arange(5) == 2
    assert np.array_equal(np.isnan(found), is_bad[:, None] ^ is_bad)


def test_an_outlier_spoils_no_flat_gradient_and_equal_points_have_none():
    xs = np.float32(random_matrix(0, 20, 3))
    xs[-1] = 1e8
    slope = jax.grad(lambda xs: dnm.pairwise_dist(dnm.Euclidean(3), xs)[0, 1])(xs)[0]
    assert_close(slope, (xs[0] - xs[1]) / np.linalg.norm(xs[0] - xs[1]), 1e-6)
    x = random_definite(0, 3, 3)
    value, slope = jax.value_and_grad(dnm.SPD(3, BURES).dist)(x, x)
    assert value == 0 and not slope.any()


@needs_two_devices
@pytest.mark.slow
@pytest.mark.parametrize("metric", [AFFINE, LOG])
def test_points_may_be_split_between_devices(metric):
    xs, mesh = random_definite(0, 6, 3, 3), jax.make_mesh((2,), ("a",))
    split = jax.device_put(xs, jax.NamedSharding(mesh, jax.P("a")))
    expected = pairwise_distance(xs, metric=PEERS[metric])

    def measure(xs):
        return dnm.pairwise_dist(dnm.SPD(3, metric), xs)

    assert_close(measure(split), expected)
    with jax.set_mesh(mesh):
        assert_close(jax.jit(measure)(split), expected)
