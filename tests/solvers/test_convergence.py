import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import systems
from benchmarks.problems.spd import f1, f2, fmri_signals, student_t, with_eigenvalues
from jaxdnm import Status
from tests.helpers import (
    assert_close,
    assert_solved,
    barrier,
    each_dtype,
    each_linear_solver,
    family,
    random_definite,
    seeds,
)


@pytest.mark.grid
@each_linear_solver
@each_dtype
def test_minimum_is_found_in_any_units_from_any_start(linear_solver, dtype):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    for start in (1e-4 * np.eye(3), np.diag([0.1, 2, 30]), np.diag([1e-9, 1, 1e9])):
        steps = set()
        for scale in (1e-12, 1.0, 1e12):
            found = dnm.minimize(barrier, dnm.SPD(3), start.astype(dtype), (scale,), solver=solver)
            assert_solved(found, np.eye(3), 1000 * np.finfo(dtype).eps)
            assert found.point.dtype == found.value.dtype == dtype
            steps.add(int(found.steps))
        assert max(steps) - min(steps) <= 1


def test_geodesic_steps_reach_the_same_minimum():
    solver = dnm.DampedNewton(retraction=False)
    assert_solved(dnm.minimize(barrier, dnm.SPD(6), 1e-4 * np.eye(6), solver=solver), np.eye(6))


SCALAR_ZEROS = [
    (jnp.arctan, 2, 0),
    (lambda x: jnp.arctan(x - 1e6), 0, 1e6),
    (lambda x: jnp.exp(x) - 2, -30, np.log(2)),
    (jnp.log, 1e3, 1),
    (jnp.log, 1e-20, 1),
    (lambda x: jnp.sqrt(x) - 1, 16, 1),
    (lambda x: jnp.exp(1e12 * x) - 2, 0, 1e-12 * np.log(2)),
    (lambda x: x - 1e15, 0, 1e15),
    (lambda x: x**3, 1, 0),
    (lambda x: x * jnp.exp(-(x**2)), 0.4, 0),
]
NO_ZEROS = [
    (lambda x: x**2 + 1, 3),
    (lambda x: x**2 + 1, 0),
    (lambda x: x**2 + 1e-14, 1),
    (lambda x: jnp.abs(x) + 1e-9, 1),
    (lambda x: jnp.exp(-x), 0),
    (lambda x: 1 / x, 1e-12),
    (lambda x: jnp.cos(x) + 1.1, np.pi + 1e-13),
    (lambda x: jnp.cos(x) + 2, 1e-17),
    (lambda x: x * jnp.exp(-(x**2)), 0.7072),
]
scalar_field = family(*(row[0] for row in SCALAR_ZEROS + NO_ZEROS))


@pytest.mark.grid
@each_linear_solver
def test_scalar_zeros_are_found_and_no_others_are_claimed(linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    for which, (_, start, *root) in enumerate(SCALAR_ZEROS + NO_ZEROS):
        found = dnm.find_zero(
            scalar_field, dnm.Euclidean(), start, (which,), solver=solver, max_steps=2000
        )
        if root:
            assert_solved(found, root[0], 1e-9)
        else:
            assert found.status in (Status.STALLED, Status.MAX_STEPS), which


def test_a_minimum_of_the_merit_stalls_promptly():
    found = dnm.find_zero(scalar_field, dnm.Euclidean(), 3, (len(SCALAR_ZEROS),))
    assert found.status == Status.STALLED and found.evaluations < 100
    assert "not a zero" in found.message and "another start" in found.message


PLANE_ZEROS = [
    (lambda v: jnp.array([v[0] - 1, v[1] ** 3]), [2, 0], [1, 0]),
    (lambda v: jnp.array([1e9 * (v[0] - 1), 1e-9 * (v[1] ** 3 - 8)]), [5, 5], [1, 2]),
    (lambda v: jnp.array([v[0] + v[1] - 2, 2 * (v[0] + v[1] - 2)]), [0, 0], [1, 1]),
]
plane_field = family(*(row[0] for row in PLANE_ZEROS))


@pytest.mark.slow
def test_singular_and_badly_scaled_derivatives_are_survived():
    for which, (_, start, root) in enumerate(PLANE_ZEROS):
        assert_solved(dnm.find_zero(plane_field, dnm.Euclidean(2), start, (which,)), np.array(root))


@pytest.mark.slow
@each_linear_solver
def test_a_shallow_saddle_beside_a_stiff_direction_is_left(linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    diagonal = np.r_[np.arange(1.0, 12), 1e9]
    found = dnm.minimize(quadratic_form, dnm.Sphere(12), np.eye(12)[1], (diagonal,), solver=solver)
    assert_close(found.value, 1.0, 1e-6)


def quadratic_form(x, diagonal):
    return x @ (diagonal * x)


@pytest.mark.grid
@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("tol", [None, 1e-9])
def test_minimize_leaves_a_saddle_and_a_maximum_of_the_sphere(n, tol):
    for diagonal in (np.arange(1.0, n + 1), np.maximum(np.arange(n, dtype=float), 1)):
        for start in np.eye(n)[1:3]:
            found = dnm.minimize(quadratic_form, dnm.Sphere(n), start, (diagonal,), tol=tol)
            assert found.success
            assert_close(found.value, 1.0)


@pytest.mark.slow
def test_a_maximum_is_stationary_but_no_minimum():
    for start in (np.eye(3), 10 * np.eye(3)):
        assert not dnm.minimize(f2, dnm.SPD(3), start, (10.0, 1.0)).success
    assert_solved(dnm.find_stationary(f2, dnm.SPD(3), np.eye(3), (10.0, 1.0)), 10 * np.eye(3))


def inverse_problem(p, a):
    return jnp.trace(a @ p) - jnp.linalg.slogdet(p)[1]


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 8])
def test_rounding_of_an_ill_conditioned_objective_is_no_failure(n):
    for seed in range(10):
        a = with_eigenvalues(np.logspace(-4, 4, n), seed)
        found = dnm.minimize(inverse_problem, dnm.SPD(n), np.eye(n), (a,))
        assert_solved(found, np.linalg.inv(a), 1e-6)
        beyond = dnm.minimize(inverse_problem, dnm.SPD(n), np.eye(n), (a,), tol=1e-16)
        assert beyond.status == Status.STALLED and "Raise tol" in beyond.message
        assert beyond.evaluations <= found.evaluations + 15


def scale_free(p, x):
    q = jnp.sum((x @ dnm.linalg.inv(p)) * x, axis=1)
    return dnm.linalg.logdet(p) + len(p) * jnp.mean(jnp.log(q))


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 28])
def test_an_objective_that_ignores_scale_is_solved(n):
    x = fmri_signals()[:, :n]
    found = dnm.minimize(scale_free, dnm.SPD(n), np.eye(n), (x,))
    assert found.success and found.steps < 20
    assert oracles.student_t_gradient(found.point, x, dof=0) < 1e-10


@pytest.mark.slow
def test_a_stalled_linear_solve_is_rescued():
    target, solver = np.eye(100)[0], dnm.DampedNewton(linear_solver="krylov")
    found = dnm.find_zero(
        lambda x: jnp.roll(x, 1) - target, dnm.Euclidean(100), np.zeros(100), solver=solver
    )
    assert_solved(found, np.roll(target, -1))


def test_nan_from_the_function_ends_in_a_status():
    def field(x, edge):
        return jnp.where(x > edge, x, jnp.nan)

    for solver in (dnm.DampedNewton(), dnm.DampedNewton.published(), dnm.Newton()):
        start, inside = (
            dnm.find_zero(field, dnm.Euclidean(), 2, (e,), solver=solver) for e in (3, 1)
        )
        assert start.status == Status.NONFINITE and start.point == 2 and "start" in start.message
        assert not inside.success and 1 < inside.point <= 2


def test_one_failure_does_not_end_the_batch():
    found = jax.vmap(lambda b: dnm.minimize(f1, dnm.SPD(3), jnp.eye(3), (1.0, b)))(
        jnp.array([1, 1e-3, jnp.nan, jnp.inf])
    )
    assert found.status.tolist() == [Status.CONVERGED] * 2 + [Status.NONFINITE] * 2
    assert found.steps[0] == 0
    assert_close(found.point[1], 1e-3 * np.eye(3))
    assert "2 CONVERGED, 2 NONFINITE" in repr(found)
    assert "NONFINITE (2 of 4, first at [2])" in found.message


def fit(x, start):
    return dnm.minimize(student_t, dnm.SPD(5), start, (x,))


batched_fit = jax.jit(jax.vmap(fit))


@pytest.mark.slow
@given(seed=seeds, spread=st.floats(0, 6), exponent=st.integers(-20, 20))
def test_batched_solves_equal_single_ones_and_pass_an_independent_check(seed, spread, exponent):
    x = 10.0**exponent * np.random.default_rng(seed).standard_t(3, size=(3, 30, 5))
    starts = random_definite(seed, 3, 5, 5, spread=spread)
    batch = batched_fit(x, starts)
    for i in range(3):
        assert_solved(fit(x[i], starts[i]), batch.point[i], 1e-9)
    assert np.all(batch.success)
    assert np.all(oracles.student_t_gradient(batch.point, x, dof=4) < 1e-9)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("field", "oracle"),
    [
        (systems.continuous_riccati, scipy.linalg.solve_continuous_are),
        (systems.discrete_riccati, scipy.linalg.solve_discrete_are),
    ],
)
@pytest.mark.parametrize("n", [4, 12])
def test_riccati_equations_match_scipy(field, oracle, n):
    for seed in range(4):
        args = systems.control_problem(n, seed)
        found = dnm.find_zero(field, dnm.SPD(n), np.eye(n), args, tol=1e-9, max_steps=500)
        assert_solved(found, oracle(*args), 1e-7)
