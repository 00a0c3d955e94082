"""`PSD` and `ComplexPSD` without other constraints."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import jaxdnm as dnm
from benchmarks.problems import scans
from tests.helpers import (
    assert_close,
    assert_solved,
    narrowed,
    random_hermitian,
    random_matrix,
)

CONES = [(dnm.PSD, float), (dnm.ComplexPSD, complex)]


def misfit(p, a):
    return jnp.sum(((p - a) * (p - a).conj()).real)


def clipped(a):
    values, vectors = np.linalg.eigh(a)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.conj().mT


def variance_component(g, s):
    total = g + jnp.eye(len(g))
    return jnp.linalg.slogdet(total)[1] + jnp.trace(jnp.linalg.inv(total) @ s)


@pytest.mark.grid
@pytest.mark.parametrize("compiler", ["kernel", "xla"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize(("cone", "field"), CONES)
def test_the_projection_clips_the_eigenvalues_at_every_rank(
    cone, field, dtype, tolerance, compiler
):
    mats, solver = random_hermitian(0, 200, 3, 3, dtype=field), dnm.DampedNewton(compiler=compiler)
    start = np.eye(3, dtype=dtype)
    found = dnm.batch_map(
        lambda a: dnm.minimize(misfit, cone(3), start, (a,), solver=solver), narrowed(mats, dtype)
    )
    assert set(np.linalg.matrix_rank(clipped(mats), 1e-9)) == {0, 1, 2, 3}
    assert_solved(found, clipped(mats), tolerance)
    assert np.all(found.regular)


@pytest.mark.slow
@pytest.mark.parametrize(("cone", "field"), CONES)
def test_three_derivatives_of_a_projection_match_finite_differences(cone, field):
    a, change = random_hermitian(3, 2, 3, 3, dtype=field)
    assert 0 < np.linalg.matrix_rank(clipped(a), 1e-9) < 3

    def derivative(function):
        return lambda t: jax.jvp(function, (t,), (1.0,))[1]

    def function(t):
        return dnm.minimize(misfit, cone(3), np.eye(3), (a + t * change,)).point

    steps = np.linspace(-0.02, 0.02, 9)
    samples = clipped(a + steps[:, None, None] * change).reshape(9, 9)
    series = np.polynomial.polynomial.polyfit(steps, samples, 8).reshape(9, 3, 3)
    weights = random_hermitian(4, 3, 3)
    slope = jax.grad(lambda t: jnp.sum(function(t).real * weights))(0.0)
    assert_close(slope, np.sum(series[1].real * weights), 1e-8)
    for factorial, term in zip([1, 2, 6], series[1:], strict=False):
        function = derivative(function)
        assert_close(jax.jit(function)(0.0), factorial * term, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
@pytest.mark.parametrize("n", [1, 6, 20])
def test_a_projection_is_found_at_any_size_and_scale(n, size):
    a = size * random_hermitian(n, n, n)
    assert_solved(dnm.minimize(misfit, dnm.PSD(n), size * np.eye(n), (a,)), clipped(a), 1e-12)
    assert_solved(dnm.minimize(misfit, dnm.PSD(n), np.eye(n), (a,)), clipped(a), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [np.eye(2), np.zeros((2, 2)), np.diag([0.0, 5]), np.ones((2, 2)), np.diag([1e4, 1e-4])],
    ids=["identity", "zero", "diagonal", "ones", "graded"],
)
def test_a_variance_component_ends_on_the_edge_from_any_start(start):
    axes = np.array([[0.8, -0.6], [0.6, 0.8]])
    found = dnm.minimize(variance_component, dnm.PSD(2), start, (axes * [3, 0.5] @ axes.T,))
    assert_solved(found, axes * [2, 0] @ axes.T, 1e-13)
    assert found.regular


@pytest.mark.slow
def test_a_start_on_the_edge_is_moved_inside_and_no_point_is_indefinite():
    seen = []

    def objective(p):
        jax.debug.callback(lambda p: seen.append(np.linalg.eigvalsh(p)), p)
        return jnp.trace(p) - jnp.log(p[1, 1])

    assert_solved(dnm.minimize(objective, dnm.PSD(2), np.diag([1.0, 0])), np.diag([0.0, 1]))
    assert seen[0][0] > 0 and all(low >= -1e-15 * high for low, high in seen)


@pytest.mark.slow
def test_an_exact_fit_of_low_rank_succeeds_though_its_multiplier_is_zero():
    a = clipped(random_hermitian(3, 3, 3))
    assert_solved(dnm.least_squares(lambda p: p - a, dnm.PSD(3), np.eye(3)), a, 1e-12)
    assert_solved(dnm.minimize(misfit, dnm.PSD(3), np.eye(3), (a,)), a, 1e-12)


@pytest.mark.slow
def test_an_unbounded_objective_fails():
    found = dnm.minimize(lambda p: p[0, 0] - p[1, 1], dnm.PSD(2), np.eye(2))
    assert not found.success


@pytest.mark.slow
def test_a_product_with_a_power_and_bounds_is_solved_factor_by_factor():
    mats = random_hermitian(1, 3, 2, 2)
    found = dnm.minimize(
        lambda x: misfit(x["p"], mats) + (x["t"] + 1) ** 2,
        dnm.Product({"p": dnm.Power(dnm.PSD(2), 3), "t": dnm.Euclidean()}),
        {"p": np.zeros((3, 2, 2)), "t": 1.0},
        bounds=({"p": None, "t": 0}, None),
    )
    assert_solved(found, {"p": clipped(mats), "t": 0.0})


@pytest.mark.slow
def test_every_voxel_has_a_tensor_that_meets_the_conditions_of_a_minimum():
    scan = scans.Scan(every_voxel=True)
    fits, success = dnm.batch_map(lambda s: scan.fit(s, None, dnm.PSD), scan.signals)
    assert np.sum(success) == len(success) == 996
    for w, signal in zip(np.asarray(fits), scan.signals, strict=True):
        gradient = scan.flat_residuals(w, signal) @ scan.flat_jacobian(w, signal)
        tensor, dual = np.zeros((2, 3, 3))
        tensor[scans.ROWS, scans.COLUMNS], dual[scans.ROWS, scans.COLUMNS] = w[1:], gradient[1:]
        tensor, dual = tensor + np.triu(tensor, 1).T, (dual + dual.T) / 2
        assert min(np.linalg.eigvalsh([tensor, dual]).ravel()) > -1e-11
        assert abs(gradient[0]) < 1e-11 and np.abs(tensor @ dual).max() < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 0.7])
@pytest.mark.parametrize("values", [(2, 1), (2, -0.5), (-1, -2)], ids=["inside", "edge", "apex"])
def test_error_bars_are_those_of_a_factor_of_the_solutions_rank(values, angle):
    """The factor's Hessian holds the curvature of the face."""
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    design = random_matrix(0, 30, 4)
    noise = scipy.linalg.null_space(design.T) @ random_matrix(1, 26) / 10
    design = np.linalg.qr(design)[0]
    y, rank = design @ (axes * values @ axes.T).ravel() + noise, np.sum(np.array(values) > 0)

    def residuals(p):
        return design @ p.ravel() - y

    def cost(p):
        return jnp.sum(residuals(p) ** 2) / 2

    def of_factor(w):
        factor = jnp.zeros((2, 2)).at[[0, 1, 1], [0, 0, 1]].set(jnp.pad(w, (0, 3 - len(w))))
        return factor @ factor.T

    found, count = dnm.least_squares(residuals, dnm.PSD(2), np.eye(2)), [0, 2, 3][rank]
    assert_solved(found, clipped(axes * values @ axes.T))
    expected = np.zeros((4, 4))
    if rank:
        w = np.linalg.cholesky(found.point + np.diag([0, rank == 1]))[np.tril_indices(2)][:count]
        slopes = jax.jacobian(of_factor)(w).reshape(4, count)
        expected = slopes @ np.linalg.solve(jax.hessian(lambda w: cost(of_factor(w)))(w), slopes.T)
    assert_close(dnm.covariance(cost, dnm.PSD(2), found.point, likelihood=True), expected, 1e-8)
    variance = 2 * found.value / (30 - count)
    errors = np.sqrt(variance * np.diag(expected)).reshape(2, 2)
    assert_close(dnm.standard_errors(residuals, dnm.PSD(2), found.point), errors, 1e-7)
    assert_close(dnm.standard_errors(residuals, dnm.PSD(2), found.point.round(6)), errors, 3e-3)
    assert np.all(np.isnan(dnm.standard_errors(residuals, dnm.PSD(2), np.diag([0, 9.0]))))


def test_only_rounding_may_make_a_start_indefinite():
    singular = np.outer(*2 * [np.array([1 / 3, 2 / 3, 0.9])])
    assert dnm.PSD(3).contains(singular) and dnm.PSD(3).contains(np.zeros((3, 3)))
    assert not dnm.PSD(3).contains(singular - 1e-9 * np.eye(3))
    rounded = np.stack([singular.round(4), singular.astype(np.float32)])
    assert np.all(np.linalg.eigvalsh(rounded)[:, 0] < -1e-10)
    distances = dnm.pairwise_dist(dnm.PSD(3), rounded, np.zeros((1, 3, 3)))
    assert_close(distances[:, 0], np.linalg.norm(clipped(rounded), axis=(1, 2)))
    with pytest.raises(ValueError, match=r"x0 is not positive semidefinite.*-0\.001"):
        dnm.minimize(jnp.trace, dnm.PSD(2), np.diag([1, -1e-3]))
    with pytest.raises(ValueError, match="x0 is not symmetric"):
        dnm.minimize(jnp.trace, dnm.PSD(2), np.array([[1, 0.5], [0, 1]]))
    with pytest.raises(TypeError, match="ComplexPSD"):
        dnm.minimize(jnp.trace, dnm.PSD(2), np.eye(2) + 0j)


@pytest.mark.slow
def test_a_bad_start_costs_a_batch_only_itself():
    a, starts = (
        random_hermitian(0, 2, 2),
        np.stack([np.eye(2), np.diag([1, -1]), np.eye(2) * np.nan]),
    )
    found = jax.vmap(lambda start: dnm.minimize(misfit, dnm.PSD(2), start, (a,)))(starts)
    assert found.status.tolist() == [dnm.Status.CONVERGED, *2 * [dnm.Status.INVALID_INPUT]]
    assert_close(found.point[:2], np.stack([clipped(a), starts[1]]))


def test_the_geometry_is_that_of_flat_space():
    cone, keys = dnm.ComplexPSD(3), jax.random.split(jax.random.key(0), 3)
    x, y = map(cone.random_point, keys[:2])
    v = cone.random_tangent(keys[2], x)
    assert cone.contains(x) and pickle.loads(pickle.dumps(cone)) == cone and cone.dim == 9
    assert_close((cone.dist(x, y), cone.norm(x, v)), (np.linalg.norm(x - y), 1.0))
    assert_close((cone.exp(x, cone.log(x, y)), cone.retract(x, 9 * v)), (y, clipped(x + 9 * v)))


@pytest.mark.parametrize("cone", [dnm.PSD(2), dnm.Product((dnm.Power(dnm.ComplexPSD(2), 1),))])
def test_whatever_cannot_use_a_closed_cone_refuses_it(cone):
    x, fun = jax.tree.map(lambda slot: np.ones(slot.shape), cone._slots()), lambda x: 0.0
    solvers = [dnm.FirstOrder(optax.sgd(0.1)), dnm.Newton(), dnm.DampedNewton.published()]
    solvers.append(dnm.DampedNewton(preconditioner=lambda x, v: v))
    calls = [
        *(lambda s=s: dnm.minimize(fun, cone, x, solver=s) for s in solvers),
        lambda: dnm.find_zero(lambda x: x, cone, x),
        lambda: dnm.find_stationary(fun, cone, x),
        lambda: dnm.hessian_eigenvalues(fun, cone, x),
        lambda: dnm.frechet_mean(cone, jax.tree.map(lambda a: a[None], x)),
        lambda: dnm.riemannian(optax.sgd(0.1), cone),
        lambda: dnm.check_gradient(fun, cone),
        lambda: dnm.check_manifold(cone),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"cannot use .*PSD.*minimize and least_squares"):
            call()
