"""A history of points, a traced sigma, and picking from a batch."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

import jaxdnm as dnm
from tests.helpers import (
    assert_close,
    assert_solved,
    barrier,
    compilations,
    random_definite,
    random_matrix,
)

LINE, POINTS = dnm.Euclidean(), {"history": "points", "max_steps": 40}
SAMPLES = random_matrix(0, 30, 2) * [100, 1] + 5


def test_the_points_of_a_history_are_newtons_iterates():
    found = dnm.find_zero(lambda x: x**2 - 2, LINE, 3.0, solver=dnm.Newton(), **POINTS)
    expected = [3.0]
    for _ in range(found.steps):
        expected.append((expected[-1] + 2 / expected[-1]) / 2)
    assert_close(found.history.point[: len(expected)], np.array(expected))
    assert np.all(np.isnan(found.history.point[len(expected) :]))
    assert pickle.loads(pickle.dumps(found)).history.point.shape == (41,)


def test_a_history_without_points_has_none_for_them():
    history = dnm.find_zero(lambda x: x**2 - 2, LINE, 3.0, history=True).history
    assert history.point is None and len(jax.tree.leaves(history)) == 4
    with pytest.raises(TypeError, match='"points"'):
        dnm.find_zero(jnp.sin, LINE, 3.0, history="point")


def mixed(point):
    return (
        barrier(point["p"]) + jnp.sum(jnp.abs(point["z"] - 2j) ** 4) + jnp.abs(point["z"][0]) ** 2
    )


@pytest.mark.grid
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inequality": lambda x: 2 - x["p"][0, 0]},
        {"solver": dnm.FirstOrder(optax.sgd(0.01))},
        {"solver": dnm.DampedNewton(linear_solver="sparse")},
    ],
    ids=["free", "constrained", "first order", "sparse"],
)
def test_each_recorded_point_has_the_recorded_value(options):
    start = {"p": np.diag([3, 0.2]), "z": np.ones(1, complex)}
    manifold = dnm.Product({"p": dnm.SPD(2), "z": dnm.Euclidean(1)})
    found = dnm.minimize(mixed, manifold, start, **POINTS, **options)
    history = jax.tree.map(lambda log: log[: found.steps + 1], found.history)
    assert_close(jax.vmap(mixed)(history.point), history.value)
    assert_close(jax.tree.map(lambda log: log[0], history.point), start)
    assert_close(jax.tree.map(lambda log: log[-1], history.point), found.point)


@pytest.mark.grid
@pytest.mark.parametrize(
    "estimate",
    [
        lambda **options: dnm.student_t_fit(SAMPLES, 3, **options),
        lambda **options: dnm.tyler_scatter(SAMPLES, **options),
        lambda **options: dnm.karcher_mean(random_definite(0, 5, 2, 2), **options),
    ],
    ids=["Student-t", "Tyler", "mean"],
)
def test_an_estimators_points_are_in_the_users_units(estimate):
    found = estimate(**POINTS)
    assert_solved(found, jax.tree.map(lambda log: log[found.steps], found.history.point))


def armijo_iterates(x, sigma, count):
    """The paper's method on arctan."""
    points = [x]
    for _ in range(count):
        step, size = -np.arctan(x) * (1 + x**2), 1.0
        while np.arctan(x + size * step) ** 2 > (1 - 2 * sigma * size) * np.arctan(x) ** 2:
            size /= 2
        points.append(x := x + size * step)
    return points


def test_sigma_may_be_swept_and_a_bad_one_costs_only_its_own_instance():
    def solve(sigma):
        solver = dnm.DampedNewton.published(sigma)
        return dnm.find_zero(jnp.arctan, LINE, 1.3, solver=solver, **POINTS)

    found = jax.jit(jax.vmap(solve))(np.array([1e-4, 0.4, 0.5, np.nan]))
    expected = np.array([armijo_iterates(1.3, sigma, 2) for sigma in (1e-4, 0.4)])
    assert_close(found.history.point[:2, :3], expected)
    assert expected[0, 1] != expected[1, 1] and np.all(found.success[:2])
    assert np.all(found.status[2:] == dnm.Status.INVALID_INPUT)


@pytest.mark.grid
@pytest.mark.parametrize("bounds", [None, (-50, 50)])
def test_a_traced_sigma_takes_the_steps_of_a_plain_one_which_compiles_once(bounds):
    def solve(sigma):
        solver = dnm.DampedNewton(sigma=sigma)
        return dnm.minimize(jnp.cosh, LINE, 3.0, solver=solver, bounds=bounds, **POINTS)

    sigmas = jnp.array([0.01, 0.2, 0.49])
    plain = [solve(sigmas[0])]
    rest = np.asarray(sigmas)[1:]
    with compilations() as compiled:
        plain += map(solve, rest)
    assert not compiled
    for one, other in zip(jax.vmap(solve)(sigmas), plain, strict=True):
        assert_solved(one, 0.0)
        assert_close(one.history.point[:3], other.history.point[:3])


def test_an_array_of_sigmas_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"under jax\.vmap"):
        dnm.DampedNewton(sigma=np.array([0.1, 0.2]))


@pytest.fixture(scope="module")
def grid():
    def solve(a):
        def field(x):
            return x**2 - a, {"a": a}

        return dnm.find_zero(field, dnm.Euclidean(2), np.ones(2), has_aux=True, **POINTS)

    return jax.vmap(jax.vmap(solve))(np.array([[1.0, -2, 3], [4, -0.5, np.nan]]))


def assert_picks(grid, index, picked):
    expected = np.asarray(grid.aux["a"])[index]
    np.testing.assert_array_equal(picked.aux["a"], expected)
    assert picked.point.shape == (*expected.shape, 2)
    assert picked.history.point.shape == (*expected.shape, 41, 2)


@given(arrays.basic_indices((2, 3), allow_newaxis=True) | arrays.integer_array_indices((2, 3)))
def test_any_numpy_index_picks_instances(grid, index):
    assert_picks(grid, index, jax.device_get(grid)[index])


def test_masks_lists_and_traced_indices_pick_instances(grid):
    for index in (grid.success, [1, 0], [], (..., -1), (0, jnp.array([2])), jnp.int32(1)):
        assert_picks(grid, index, grid[index])
    assert_solved(jax.jit(lambda i: jax.device_get(grid)[i, 0])(1), np.full(2, 2.0))
    assert [len(row.status) for row in grid] == [3, 3]
    assert repr(grid[0][2]).startswith("Solution(CONVERGED") and "NONFINITE" in grid[1, 2].message
    with pytest.raises(IndexError):
        grid[2]
    with pytest.raises(TypeError, match="a single solution"):
        grid[0, 0][0]


def test_a_solution_is_still_one_true_object(grid):
    assert grid[:0] and np.array([grid, grid]).shape == (2,)


def test_best_takes_a_success_or_else_the_least_failure(grid):
    for best in (grid.best(), jax.jit(dnm.Solution.best)(grid), jax.device_get(grid).best()):
        assert best.success.tolist() == [True, False, True]
        assert best.aux["a"][1:].tolist() == [-0.5, 3]


def test_best_is_no_runaway_and_has_the_derivative_of_its_instance():
    def objective(x, tilt):
        return (x**2 - 1) ** 2 + tilt * x - jnp.exp(x**2 - 6)

    def solve(tilt):
        return jax.vmap(lambda x0: dnm.minimize(objective, LINE, x0, (tilt,)))(
            np.array([1.0, 9, -1])
        )

    found = solve(0.1)
    assert found.value[1] < found.value[2] < found.value[0]
    assert found.success.tolist() == [True, False, True]
    x, slope = jax.jit(jax.value_and_grad(lambda tilt: solve(tilt).best().point))(0.1)
    assert_close((x, slope), (found.point[2], -1 / jax.hessian(objective)(x, 0.1)))
