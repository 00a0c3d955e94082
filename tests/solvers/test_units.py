"""Unknowns, equations and data in units that are huge, tiny or mixed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import families, zero_families
from benchmarks.problems.spd import fmri_signals, student_t
from tests.helpers import (
    assert_close,
    assert_solved,
    each_linear_solver,
    narrowed,
    random_matrix,
)


def unlike_units(v, variable, row):
    return jnp.array([row * (jnp.exp(v[0] / variable) - 2), v[1] ** 3 + v[1] - 2])


@pytest.mark.grid
@each_linear_solver
def test_success_is_true_when_variables_or_equations_have_unlike_units(linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    for variable, row in ((1e-9, 1.0), (1e9, 1.0), (1.0, 1e-12), (1.0, 1e12)):
        start, args = [5 * variable, 3], (variable, row)
        found = dnm.find_zero(unlike_units, dnm.Euclidean(2), start, args, solver=solver)
        assert found.success, found.message
        assert_close(found.point / np.array([variable, 1]), np.array([np.log(2), 1]), 1e-8)


@pytest.mark.slow
def test_one_stiff_coordinate_does_not_hide_the_others_from_a_krylov_solve():
    def loss(w, x):
        return jnp.mean(jnp.logaddexp(0, x @ w))

    x, units = np.random.default_rng(0).normal(size=(600, 120)), np.r_[1e9, np.ones(119)]
    plain, stiff = (
        dnm.minimize(loss, dnm.Euclidean(120), np.zeros(120), (a,)) for a in (x, x * units)
    )
    assert_solved(stiff, plain.point / units, 1e-8)


@pytest.mark.slow
@each_linear_solver
def test_data_in_tiny_or_huge_units_is_fitted_from_the_identity(linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    for scale in (1e-15, 1e-9, 1e-6, 1e9):
        x = scale * fmri_signals()[:, :4]
        found = dnm.minimize(student_t, dnm.SPD(4), np.eye(4), (x,), solver=solver)
        assert found.success and found.steps < 40
        assert oracles.student_t_gradient(found.point, x, dof=4) < 1e-10


PLANE = dnm.Euclidean(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("t", "dtype"),
    [(np.arange(2015, 2025), np.float32), (1.7e9 + 60 * np.arange(21), np.float64)],
    ids=["years", "seconds"],
)
def test_a_line_with_a_large_offset_is_right_or_asks_for_centring(t, dtype):
    def fit(t):
        args = np.c_[np.ones(len(t)), t].astype(dtype), np.arange(len(t), dtype=dtype)
        return dnm.minimize(families.half_squares, PLANE, np.zeros(2, dtype), args)

    found, slope = fit(t), 1 / (t[1] - t[0])
    if found.success:
        assert_close(found.point[1], slope, 1e-3 if dtype is np.float32 else 1e-6)
    else:
        assert "centre" in found.message.lower() and "float64" in found.message
    assert_solved(fit(t - t[0]), np.array([0, slope]), 1e-5)


@pytest.mark.slow
@each_linear_solver
@pytest.mark.parametrize("entry", [dnm.find_zero, dnm.least_squares])
def test_a_solution_at_or_beside_the_origin_has_all_the_digits_it_can(entry, linear_solver):
    n, solver = 40, dnm.DampedNewton(linear_solver=linear_solver)
    a = np.eye(n) + random_matrix(0, n, n) / (2 * n**0.5)

    def misfit(x, truth, offset):
        return a @ ((x + offset) - (truth + offset))

    fit = jax.jit(lambda x0, *args: entry(misfit, dnm.Euclidean(n), x0, args, solver=solver))
    for start, truth in random_matrix(1, 20, n).reshape(10, 2, n):
        for size in (1e-12, 1e-22, 1e-32):
            found = fit(start, size * truth, 0.0)
            assert found.success, (size, found.message)
            assert_close(found.point / size, truth, 1e-9)
        # An offset makes noise of all that is below its own rounding.
        for offset in (0.0, 1.0):
            assert_solved(fit(start, 0 * truth, offset), np.zeros(n), 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-2)])
def test_many_unknowns_in_mixed_units_are_all_fitted(dtype, tolerance):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        units, truth = 10 ** rng.uniform(-4, 4, 120), rng.uniform(1, 2, 120)
        design = rng.normal(size=(400, 120))
        args = dtype(design * units), dtype(design @ truth)
        found = dnm.minimize(families.half_squares, dnm.Euclidean(120), np.zeros(120, dtype), args)
        assert found.success, found.message
        assert_close(found.point * units, truth, tolerance)


def solve_in_mixed_units(seed, dtype, linear_solver):
    """The solution of a random linear system, and its error with each unknown by its effect."""
    start, (a, b, rows, units), _ = zero_families.mixed_units(np.random.default_rng([0, seed]), 0)
    start, a, b = map(dtype, (start, a, b))
    found = solve_system(start, a, b, linear_solver)
    truth = np.linalg.solve(a / rows[:, None] / units, b / rows)
    return found, np.linalg.norm(found.point * units - truth) / np.linalg.norm(truth)


@functools.partial(jax.jit, static_argnums=3)
def solve_system(start, a, b, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.find_zero(lambda x: a @ x - b, dnm.Euclidean(5), start, solver=solver)


@pytest.mark.slow
@each_linear_solver
def test_a_linear_system_in_mixed_units_is_solved_or_refused(linear_solver):
    # In these, a rough Krylov step is negligible, and yet misses the weak unknowns.
    rough = 929, 4620, 7347, 14708, 16783, 37347
    # In these, the residual that hides them passes for rounding.
    hidden = 18690, 20346, 21842, 28174, 30079
    for seed in (*rough, *hidden):
        found, error = solve_in_mixed_units(seed, np.float32, linear_solver)
        assert not found.success or error < 0.02, seed
    found, error = solve_in_mixed_units(1, np.float32, linear_solver)
    assert found.success and error < 0.02


@pytest.mark.slow
def test_a_weak_krylov_system_is_solved_to_its_rounding():
    found, error = solve_in_mixed_units(4885, np.float64, "krylov")
    assert found.success and error < 1e-7  # Equilibrated, its condition number is 2e8.


@pytest.mark.slow
@pytest.mark.parametrize("is_gradient", [False, True])
def test_a_krylov_zero_in_mixed_units_is_found_in_units_of_its_own(is_gradient):
    units, truth, noise = np.logspace(-4, 4, 12), np.linspace(1, 2, 12), random_matrix(0, 12, 12)
    plain = np.diag(np.tile([4.0, -4], 6)) + (noise + is_gradient * noise.T) / 4
    rows, dtype = (units, np.float64) if is_gradient else (units**0.25, np.float32)
    a, b = dtype(rows[:, None] * plain * units), dtype(rows * (plain @ truth))
    entry, function = dnm.find_zero, lambda x: a @ x - b
    if is_gradient:
        entry, function = dnm.find_stationary, lambda x: x @ a @ x / 2 - b @ x
    solver = dnm.DampedNewton(linear_solver="krylov")
    found = entry(function, dnm.Euclidean(12), np.zeros(12, dtype), solver=solver)
    assert found.success, found.message
    assert_close(found.point * units, truth, 1e-4)


@pytest.mark.slow
def test_a_krylov_search_stuck_on_a_plateau_does_not_run_on_to_overflow_in_new_units():
    curve = families.FAMILIES["Curves: growth"]
    start, data, _ = curve.draw(np.random.default_rng([0, 218]), 0)
    start, data = narrowed((start, data), np.float32)
    solver = dnm.DampedNewton(linear_solver="krylov")
    found = dnm.minimize(curve.objective, curve.manifold, start, data, solver=solver)
    assert found.value < curve.objective(start, *data) / 10
