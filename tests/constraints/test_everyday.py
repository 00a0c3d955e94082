"""Problems that people bring, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given

import jaxdnm as dnm
from benchmarks.problems import fit_families, kkt_families
from tests.helpers import assert_close, assert_solved, each_dtype, random_matrix, seeds

PLANE = dnm.Euclidean(2)


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def assert_fits_as_scipy(design, y):
    start = np.zeros(design.shape[1])
    found = dnm.least_squares(
        fit_families.misfit, dnm.Euclidean(len(start)), start, (design, y), bounds=(0, None)
    )
    assert found.success, found.message
    least = scipy.optimize.nnls(design, y)[1] ** 2 / 2
    assert found.value == pytest.approx(least, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize("entries", ["random", "standard_normal"])
def test_wide_nonnegative_fits(entries):
    for seed in range(60):
        draw = getattr(np.random.default_rng(seed), entries)
        assert_fits_as_scipy(draw((8, 20)), draw(8))


@pytest.mark.slow
def test_deblurring():
    blur = np.exp(-((np.arange(200)[:, None] / 2 - np.arange(100)) ** 2) / 18)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = blur @ (rng.random(100) * (rng.random(100) < 0.1)) + 0.01 * rng.normal(size=200)
        assert_fits_as_scipy(blur, y)


@pytest.mark.slow
def test_transport_costs_what_the_best_assignment_does():
    def marginals(plan, *_):
        return plan.sum(0) - 0.1, plan.sum(1) - 0.1

    limits = {"bounds": (0, None), "equality": marginals}
    for costs in np.random.default_rng(0).random((8, 10, 10)):
        found = dnm.minimize(jnp.vdot, dnm.Euclidean(10, 10), 0.01 + 0 * costs, (costs,), **limits)
        assert found.success, found.message
        assert_close(found.value, costs[scipy.optimize.linear_sum_assignment(costs)].mean())


@pytest.mark.slow
@pytest.mark.parametrize("n", [101, 1000])
def test_an_inequality_for_each_unknown(n):
    y = random_matrix(0, n)
    found = dnm.minimize(distance, dnm.Euclidean(n), np.zeros(n), (y,), inequality=lambda x, y: -x)
    assert_solved(found, np.maximum(y, 0))
    assert_close(found.multipliers["inequality"], np.maximum(-y, 0))


@pytest.mark.slow
@pytest.mark.parametrize("sag", [0.05, 0.5])
def test_a_hanging_chain_from_a_start_that_ends_at_sin_pi(sag):
    """Each link's slope is in proportion to the weight that hangs between it and the middle."""
    count, length, along = 30, 0.05, np.linspace(0, 1, 31)

    def links(tension):
        ways = tension + 1j * (np.arange(count) - (count - 1) / 2)
        return length * ways / np.abs(ways)

    def constraints(p):
        return jnp.sum(jnp.diff(p, axis=0) ** 2, axis=1) - length**2, p[0], p[-1] - np.eye(2)[0]

    tension = scipy.optimize.brentq(lambda t: links(t).real.sum() - 1, 0.1, 100, xtol=1e-14)
    joints = np.append(0, np.cumsum(links(tension)))
    start = np.c_[along, -sag * np.sin(np.pi * along)]
    found = dnm.minimize(
        lambda p: p[:, 1].mean(), dnm.Euclidean(31, 2), start, equality=constraints
    )
    assert_solved(found, np.c_[joints.real, joints.imag])
    assert found.residual_norm < 1e-12


@pytest.mark.slow
def test_isotonic_regression():
    for seed in range(4):
        y = np.linspace(0, 3, 200) + random_matrix(seed, 200)
        found = dnm.minimize(
            distance, dnm.Euclidean(200), np.zeros(200), (y,), inequality=lambda x, y: -jnp.diff(x)
        )
        assert_solved(found, scipy.optimize.isotonic_regression(y).x)


@pytest.mark.slow
def test_a_projection_onto_a_simplex_too_large_for_a_matrix():
    y = random_matrix(0, 20_000)
    limits = {"bounds": (0, None), "equality": lambda x, y: x.sum() - 100}
    found = dnm.minimize(distance, dnm.Euclidean(len(y)), 0 * y, (y,), **limits)
    level = scipy.optimize.brentq(lambda t: np.maximum(y - t, 0).sum() - 100, 0, 5, xtol=1e-15)
    assert_solved(found, np.maximum(y - level, 0))


@pytest.mark.grid
@each_dtype
def test_a_logarithm_beside_a_bound_is_no_minimum(dtype):
    def entropy(x):
        return jnp.sum(x * jnp.log(x)) - x[0] + 2 * x[1]

    solve = jax.jit(lambda low: dnm.minimize(entropy, PLANE, np.ones(2, dtype), bounds=(low, None)))
    for low in dtype([1e-6, 1e-12, 1e-30]):
        assert_solved(solve(low), np.exp([0, -3]), 100 * np.finfo(dtype).eps)


def test_the_box_of_least_area_is_a_cube_of_any_volume():
    def area(x, volume):
        return x @ jnp.roll(x, 1)

    limits = {"bounds": (0, None), "equality": lambda x, volume: jnp.prod(x) - volume}
    for start, side in ((1.0, 10.0), (20.0, 10.0), (1.0, 1e-3), (1.0, 1e4)):
        found = dnm.minimize(area, dnm.Euclidean(3), np.full(3, start), (side**3,), **limits)
        assert_solved(found, np.full(3, side))


@pytest.mark.slow
def test_a_budget_from_starts_where_the_slope_is_infinite():
    def cost(x):
        return -0.1 * x[0] ** 0.6 - 0.7 * x[1] ** 0.3

    limits = {"bounds": (0, None), "equality": lambda x: x.sum() - 8000}
    for start in ([8000.0, 0], [0.0, 0]):
        found = dnm.minimize(cost, PLANE, np.array(start), **limits)
        assert_solved(found, np.array([7053.079231, 946.920769]))


def programme(seed, curvature):
    """20 unknowns, 3 equalities and 60 inequalities. Four of the active ones bear no force."""
    rng = np.random.default_rng(seed)
    best, normals, mixing = (
        rng.normal(size=20),
        rng.normal(size=(63, 20)),
        rng.normal(size=(20, 20)),
    )
    firm, rows = 11 if curvature else 20, np.arange(63)
    forces, slacks = rng.uniform(0.2, 2, (2, 63)) * [rows < firm, rows >= firm + 4]
    hessian = curvature * (mixing @ mixing.T / 20 + np.eye(20) / 10)
    return best, (hessian, -forces @ normals - hessian @ best, normals, normals @ best + slacks)


def solve_programme(start, data):
    def rows(x, hessian, slope, normals, offsets, which):
        return normals[which] @ x - offsets[which]

    return dnm.minimize(
        lambda x, hessian, slope, *_: x @ (slope + hessian @ x / 2),
        dnm.Euclidean(20),
        start,
        data,
        equality=functools.partial(rows, which=slice(3)),
        inequality=functools.partial(rows, which=slice(3, None)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
@pytest.mark.parametrize("curvature", [1, 0])
def test_programmes_with_active_constraints_that_bear_no_force(dtype, tolerance, curvature):
    for seed in range(40):
        best, data = programme(seed, curvature)
        found = solve_programme(np.zeros(20, dtype), tuple(a.astype(dtype) for a in data))
        assert_solved(found, best, tolerance)


@given(seeds)
def test_known_kkt_points_are_found_in_any_units(seed):
    family = kkt_families.FAMILIES["Quadratic, 10 unknowns"]
    start, data, _ = family.draw(np.random.default_rng(seed), np.finfo(float).eps)
    found = family.entry(family.objective, family.manifold, start, tuple(data))
    assert found.success, found.message
    assert_close(found.point / data.units, data.best, 1e-8)


@pytest.mark.slow
def test_a_semidefinite_programme_is_solved_on_the_cone_with_its_edge():
    """The least of ⟨C, X⟩ at unit trace is the least eigenvalue, at a matrix of rank one."""
    cost = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 5]])
    cone = dnm.LowRankPSD(3, 3)
    found = dnm.minimize(
        lambda y: jnp.sum(cost * (y @ y.T)), cone, np.eye(3), equality=lambda y: jnp.sum(y**2) - 1
    )
    assert found.success
    assert_close(found.value, np.linalg.eigvalsh(cost)[0])


@pytest.mark.grid
@pytest.mark.parametrize("degree", [7, 5])
@pytest.mark.parametrize("function", [np.exp, lambda t: np.sin(2 * t + 1)], ids=["exp", "sin"])
def test_a_minimax_fit_finds_its_small_optimum(function, degree):
    t = np.linspace(-1, 1, 300)
    powers, ones = np.vander(t, degree + 1), np.ones((300, 1))
    a, b = np.block([[powers, -ones], [-powers, -ones]]), np.r_[function(t), -function(t)]
    space, start = dnm.Euclidean(degree + 2), np.zeros(degree + 2)
    found = dnm.minimize(lambda x: x[-1], space, start, inequality=lambda x: a @ x - b)
    assert found.success and found.steps < 40
    # By Chebyshev's theorem, the best error reaches its size degree + 2 times, in alternation.
    errors = powers @ found.point[:-1] - function(t)
    assert_close(np.max(np.abs(errors)), found.value, 1e-4)
    peaks = np.sign(errors[np.abs(errors) > (1 - 1e-4) * found.value])
    assert np.count_nonzero(np.diff(peaks)) >= degree + 1
