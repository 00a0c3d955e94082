"""Equalities and inequalities, against closed forms, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from benchmarks.problems import constrained
from tests.helpers import assert_close, assert_solved, random_matrix

PLANE = dnm.Euclidean(2)


def square(x, *_):
    return jnp.sum(x**2)


def test_an_inequality_gives_its_multiplier_and_derivatives_only_when_active():
    def solve(c):
        found = dnm.minimize(square, PLANE, np.zeros(2), (c,), inequality=lambda x, c: c - x.sum())
        return (found.point[0], found.value, found.multipliers["inequality"]), found

    slopes_at = jax.jit(jax.jacrev(solve, has_aux=True))
    slopes, found = slopes_at(2.0)
    assert_solved(found, np.ones(2))
    assert found.multipliers["equality"] is None
    assert_close((found.multipliers["inequality"], *slopes), (2, 0.5, 2, 1))
    slopes, found = slopes_at(-2.0)
    assert_solved(found, np.zeros(2))
    assert_close((found.multipliers["inequality"], *slopes), (0, 0, 0, 0))


def test_the_largest_determinant_of_unit_trace_with_history_and_aux():
    found = dnm.minimize(
        lambda p: (-jnp.linalg.slogdet(p)[1], jnp.trace(p)),
        dnm.SPD(2),
        np.diag([3.0, 1]),
        equality=lambda p: {"trace": jnp.trace(p) - 1},
        history=True,
        has_aux=True,
    )
    assert_solved(found, np.eye(2) / 2)
    assert_close((found.multipliers["equality"]["trace"], found.aux), (2, 1))
    ends = found.history.value[np.array([0, found.steps])]
    assert_close(ends, np.log([1 / 3, 4]))


@pytest.mark.slow
def test_a_nonnegative_direction_in_single_precision():
    pull, start = np.float32([3, -1, 4]), np.float32([0, 1, 0])
    found = dnm.minimize(lambda x: -pull @ x, dnm.Sphere(3), start, inequality=lambda x: -x)
    assert_solved(found, np.array([0.6, 0, 0.8]), 1e-5)
    assert_close(found.multipliers["inequality"], np.array([0.0, 1, 0]), 1e-3)
    assert found.point.dtype == found.multipliers["inequality"].dtype == np.float32


@pytest.mark.slow
def test_an_infeasible_instance_costs_the_other_nothing():
    def solve(c):
        start = np.array([-0.6, 0.8])
        return dnm.minimize(lambda x: -x[1], dnm.Sphere(2), start, inequality=lambda x: c - x[0])

    found = jax.vmap(solve)(np.array([0.8, 2]))
    assert found.status.tolist() == [dnm.Status.CONVERGED, dnm.Status.INFEASIBLE]
    assert_close(found.point[0], np.array([0.8, 0.6]))
    assert "INFEASIBLE (1 of 2" in found.message


@pytest.mark.slow
def test_a_fit_under_redundant_constraints_and_bounds_has_a_finite_differences_derivative():
    y, change = np.array([0.9, 0.5, -0.4, 0.3]), random_matrix(0, 4)

    def fit(y):
        found = dnm.least_squares(
            lambda w, y: jnp.sinh(w) - y,
            dnm.Euclidean(4),
            np.full(4, 2.0),
            (y,),
            bounds=(0, None),
            equality=lambda w, y: (w.sum() - 1, 2 * w.sum() - 2),
            inequality=lambda w, y: w[0] ** 2 - y[3],
        )
        return found.point, found

    moved = jax.jit(lambda h: jax.jvp(fit, (y + h * change,), (change,), has_aux=True))
    point, slope, found = moved(0.0)
    assert found.success and point[2] == 0
    assert_close((point.sum(), point[0] ** 2), (1, 0.3))
    assert_close(slope, (moved(1e-5)[0] - moved(-1e-5)[0]) / 2e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("number", [33, 46, 106])
def test_hard_classic_problems_are_solved(number):
    """They start on a saddle's ridge, are singular, and are badly scaled."""
    (problem,) = (p for p in constrained.SUITE if p.number == number)
    start = np.array(problem.start, float)
    found = dnm.minimize(problem.objective, dnm.Euclidean(len(start)), start, **problem.limits)
    assert found.success and problem.is_solved_by(found.point)


def test_a_solve_without_constraints_runs_none_of_their_code(monkeypatch):
    monkeypatch.delattr("jaxdnm.constraints.interior.InteriorMethod.start")
    monkeypatch.delattr("jaxdnm.derivatives.active_set.with_derivative")
    monkeypatch.delattr("jaxdnm.problem.statement.Box")
    assert_solved(dnm.minimize(lambda x: jnp.cosh(x - 7), dnm.Euclidean(), 6.0), 7)


@pytest.mark.parametrize(
    ("manifold", "options", "error", "words"),
    [
        (PLANE, {"bounds": ([0, 2], 1)}, ValueError, r"x0\[1\] are crossed"),
        (PLANE, {"bounds": (np.nan, 1)}, ValueError, "no finite value"),
        (PLANE, {"bounds": (np.zeros(3), None)}, ValueError, r"shape \(3,\)"),
        (PLANE, {"bounds": 0}, TypeError, "pair"),
        (dnm.Sphere(2), {"bounds": (0, 1)}, ValueError, "curved factor"),
        (PLANE, {"equality": 3}, TypeError, "equality must be a function"),
        (PLANE, {"equality": lambda x: None}, ValueError, "must return"),
        (PLANE, {"inequality": lambda x: x > 0}, TypeError, "arrays of numbers"),
        (PLANE, {"inequality": lambda x: 1j * x}, TypeError, "complex"),
        (
            PLANE,
            {"bounds": (0, 1), "solver": dnm.FirstOrder(optax.sgd(0.1))},
            ValueError,
            "takes no bounds",
        ),
    ],
)
def test_bad_input_is_named(manifold, options, error, words):
    with pytest.raises(error, match=words):
        dnm.minimize(square, manifold, np.array([0.6, 0.8]), **options)


@pytest.mark.grid
@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_an_entry_that_is_held_at_or_near_zero_has_no_derivative(kind):
    def nearest(t, second):
        def planes(x):
            return jnp.array([x[0] + x[1] - 1 - second, x[0] - x[1] - 1 + second])

        return dnm.minimize(
            lambda x: square(x - t), dnm.Euclidean(3), np.zeros(3), **{kind: planes}
        ).point

    slopes = jax.jit(jax.jacrev(nearest))
    for second in (0, 1e-12, 1e-9, 1e-6, 1e-3, 0.5):
        assert_close(slopes(np.array([4.0, 1, 3]), float(second)), np.diag([0.0, 0, 1]), 1e-8)
