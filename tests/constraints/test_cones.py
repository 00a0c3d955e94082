"""Constraints on the cones of matrices, open and closed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxdnm as dnm
from benchmarks.problems import cone_families, cones, families
from tests.helpers import (
    BURES,
    LOG,
    assert_close,
    assert_solved,
    barrier,
    random_definite,
    random_hermitian,
    random_matrix,
)


def unit_trace(p, *_):
    return jnp.trace(p).real - 1


def least_state(a, cone=dnm.PSD, **options):
    """The projector onto the eigenvector of the least eigenvalue."""
    start = np.eye(len(a), dtype=a.real.dtype)
    return dnm.minimize(
        lambda p, a: jnp.vdot(a, p).real, cone(len(a)), start, (a,), equality=unit_trace, **options
    )


def projector(a):
    vector = np.linalg.eigh(a)[1][..., :1]
    return vector * vector.conj().mT


@pytest.mark.grid
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("PSD(2), up to 2 equalities", np.float64),
        ("PSD(3), up to 5 equalities", np.float32),
        ("ComplexPSD(2), up to 3 equalities", np.float64),
        ("SPD(3), up to 4 equalities", np.float64),
    ],
)
def test_known_solutions_are_found_and_infeasible_problems_are_named(name, dtype):
    found, is_feasible, is_false = families.run(cone_families.FAMILIES[name], dtype, 40)
    assert not is_false.any() and not is_feasible.all()
    assert np.array_equal(found.status, np.where(is_feasible, 0, dnm.Status.INFEASIBLE))


def can_be_held(grasp_map, load):
    """By a linear programme, with a pyramid of 256 faces within each friction cone."""
    angles = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    edges = np.stack([np.ones(256) / cones.FRICTION, np.cos(angles), np.sin(angles)])
    columns = grasp_map @ np.kron(np.eye(cones.FINGERS), edges)
    return scipy.optimize.linprog(np.ones(1024), A_eq=columns, b_eq=-load).success


@pytest.mark.slow
def test_each_grasp_is_held_or_is_infeasible():
    found = dnm.batch_map(cones.hold, grasps := cones.grasps())
    is_feasible = list(map(can_be_held, *grasps))
    assert np.array_equal(found.status, np.where(is_feasible, 0, dnm.Status.INFEASIBLE))
    assert sum(is_feasible) == 234 and found.steps.max() < 100
    costs = np.array([477.163105, 31.505344, 247.772405, 53.187959])
    assert_close(np.asarray(found.value)[[77, 82, 110, 276]], costs, 2e-9)


@pytest.mark.slow
def test_a_grasp_too_ill_conditioned_for_float32_is_not_called_infeasible():
    grasp = [a[214] for a in cones.grasps()]
    found = cones.hold([a.astype(np.float32) for a in grasp])
    assert can_be_held(*grasp) and found.point.dtype == np.float32
    assert found.status == dnm.Status.STALLED


@pytest.mark.slow
def test_each_tomography_meets_the_conditions_of_the_greatest_likelihood():
    found = dnm.batch_map(cones.estimate_state, counts := cones.tomographies())
    assert np.all(found.regular) and np.linalg.matrix_rank(found.point[0], 1e-14) == 3
    assert_close(found.value[0], 5319.232151, 1e-10)
    for state, row in zip(np.asarray(found.point), counts, strict=True):
        pull = (cones.KETS.T * row / cones.chances(state)) @ cones.KETS.conj() / row.sum()
        assert_close(pull @ state, state, 1e-12)
        assert np.linalg.eigvalsh(pull)[-1] < 1 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("cone", [dnm.SPD(3), dnm.HPD(2, LOG), dnm.PSD(3)], ids=repr)
def test_a_negative_diagonal_entry_is_infeasible(cone):
    def solve(entry):
        def equality(p):
            return p[0, 0].real - entry

        return dnm.minimize(lambda p: barrier(p).real, cone, np.eye(cone.n), equality=equality)

    assert solve(-1.0).status == solve(-1e-3).status == dnm.Status.INFEASIBLE
    for entry in (1e-6, 2.0, 1e6):
        found = solve(entry)
        assert found.success, found.message
        assert_close(np.diag(found.point) / [entry, *np.ones(cone.n - 1)], np.ones(cone.n))


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["affine-invariant", LOG, BURES])
def test_the_residual_is_measured_in_the_metric_of_the_manifold(metric):
    manifold, s = dnm.SPD(2, metric), 50 * random_definite(0, 2, 2)

    def lagrangian(p, y):
        return barrier(jnp.linalg.solve(s, p)) + y * (p[0, 1] - 9)

    found = dnm.minimize(
        lagrangian, manifold, s, (0.0,), equality=lambda p, _: p[0, 1] - 9, max_steps=7, tol=1e-5
    )
    y = found.multipliers["equality"]
    slope = dnm.minimize(lagrangian, manifold, found.point, (y,), max_steps=0).residual_norm
    assert_close(found.residual_norm, np.hypot(slope, found.point[0, 1] - 9), 1e-4)


@pytest.mark.slow
def test_the_relaxation_of_a_maximum_cut_is_that_on_the_elliptope():
    weights = np.abs(random_hermitian(0, 12, 12)) * (1 - np.eye(12))
    found = dnm.minimize(
        lambda p: jnp.sum(weights * p), dnm.PSD(12), np.eye(12), equality=lambda p: jnp.diag(p) - 1
    )
    factors = dnm.Elliptope(12, 6)
    start = factors.random_point(jax.random.key(0))
    factored = dnm.minimize(lambda y: jnp.sum(weights * (y @ y.T)), factors, start)
    assert found.regular
    assert_close(found.value, factored.value)
    assert_close(found.point, factored.point @ factored.point.T, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("cone", "field"), [(dnm.PSD, float), (dnm.ComplexPSD, complex)])
def test_derivatives_hold_the_rank_and_follow_the_face(cone, field):
    a, change, weights = random_hermitian(0, 3, 3, 3, dtype=field)
    mats = np.stack([a, -a])

    def measure(t, a):
        found = least_state(a + t * change, cone)
        return jnp.vdot(weights, found.point).real + found.multipliers["equality"]

    def exact(t):
        moved = mats + t * change
        return (
            np.sum(weights.conj() * projector(moved), (1, 2)).real - np.linalg.eigvalsh(moved)[:, 0]
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(measure), (None, 0)))(0.0, mats)
    assert_close(values, exact(0), 1e-13)
    assert_close(slopes, (exact(1e-6) - exact(-1e-6)) / 2e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["dense", "krylov", "sparse"])
def test_each_linear_solver_reaches_the_edge(linear_solver):
    a = random_hermitian(0, 4, 4)
    found = least_state(a, solver=dnm.DampedNewton(linear_solver=linear_solver), history="points")
    assert_solved(found, projector(a), 1e-12)
    assert np.linalg.eigvalsh(found.history.point[: found.steps + 1]).min() > -1e-14


@pytest.mark.slow
def test_a_lyapunov_inequality_is_feasible_just_for_a_stable_system():
    """Companion matrices make the constraints ill conditioned, and the solution graded."""
    identity, pair = np.eye(4), dnm.Power(dnm.PSD(4), 2)

    def equality(x, a):
        return a.T @ x[0] + x[0] @ a + identity + x[1]

    for poles in ([-1, -2, -3, -4], [-10, -20, -30, -40], [-1, -10, -100, -1000], [1, -2, -3, -4]):
        a = scipy.linalg.companion(np.poly(poles))
        start = np.stack([identity] * 2)
        found = dnm.minimize(lambda x, _: jnp.trace(x[0]), pair, start, (a,), equality=equality)
        if max(poles) > 0:
            assert found.status == dnm.Status.INFEASIBLE
        else:
            expected = scipy.linalg.solve_continuous_lyapunov(a.T, -identity)
            assert_solved(found, np.stack([expected, 0 * identity]), 1e-8)


@pytest.mark.slow
def test_a_pure_state_is_recovered_from_exact_data():
    kets = random_matrix(0, 24, 4, 1, dtype=complex)
    states = kets * kets.conj().mT / np.sum(abs(kets) ** 2, axis=1, keepdims=True)

    def fit(state):
        def residuals(p):
            return cones.chances(p - state)

        return dnm.least_squares(residuals, dnm.ComplexPSD(4), np.eye(4) / 4, equality=unit_trace)

    assert_solved(dnm.batch_map(fit, states), states, 1e-11)


@pytest.mark.slow
def test_an_open_cone_names_the_closed_one_that_holds_the_solution():
    found = least_state(random_hermitian(0, 2, 2, dtype=complex), dnm.HPD)
    assert found.status == dnm.Status.STALLED and "ComplexPSD(n)" in found.message
    assert found.steps < 80


@pytest.mark.slow
def test_a_valley_of_solutions_succeeds_and_an_unbounded_programme_fails():
    found = least_state(np.diag([1.0, 1, 2]))
    assert found.success and not found.regular
    assert_close((found.value, found.point[2]), (1.0, np.zeros(3)))
    found = dnm.minimize(
        lambda p: p[0, 1], dnm.PSD(2), np.eye(2), equality=lambda p: p[0, 0] - p[1, 1]
    )
    assert not found.success and found.status != dnm.Status.INFEASIBLE


@pytest.mark.slow
def test_a_fit_mixes_cones_with_bounds_inequalities_and_a_sphere():
    manifold = dnm.Product((dnm.PSD(2), dnm.SPD(2), dnm.Euclidean(), dnm.Sphere(2)))
    axes = np.array([[0.8, -0.6], [0.6, 0.8]])
    targets = axes * [3, -1] @ axes.T, np.diag([4.0, 2]), -1.0, np.array([3.0, 4])
    found = dnm.least_squares(
        lambda x: jax.tree.map(jnp.subtract, x, targets),
        manifold,
        (np.eye(2), np.eye(2), 1.0, np.array([1.0, 0])),
        bounds=((None, None, 0, None), None),
        inequality=lambda x: jnp.array([jnp.trace(x[0]) - 2, jnp.trace(x[1]) - 4]),
    )
    assert_solved(found, (axes * [2, 0] @ axes.T, np.diag([3.0, 1]), 0.0, np.array([0.6, 0.8])))
    assert_close(found.multipliers["inequality"], np.ones(2))


@pytest.mark.slow
def test_error_bars_of_a_pure_state_are_those_of_its_angle():
    design = random_matrix(0, 20, 4)
    y = design @ np.array([0.9, 0.7, 0.7, 0.1]) + random_matrix(1, 20) / 100

    def residuals(p):
        return design @ p.ravel() - y

    def cost(p):
        return jnp.sum(residuals(p) ** 2) / 2

    def state(angle):
        return jnp.outer(*2 * [jnp.array([jnp.cos(angle), jnp.sin(angle)])])

    p = dnm.least_squares(residuals, dnm.PSD(2), np.eye(2), equality=unit_trace).point
    angle = np.arctan2(p[0, 1], p[0, 0])
    assert_close(p, state(angle))
    errors = abs(jax.jacobian(state)(angle)) / jax.hessian(lambda a: cost(state(a)))(angle) ** 0.5
    found = dnm.standard_errors(cost, dnm.PSD(2), p, likelihood=True, equality=unit_trace)
    assert_close(found, errors, 1e-8)
    found = dnm.standard_errors(residuals, dnm.PSD(2), p, equality=unit_trace)
    assert_close(found, errors * np.sqrt(2 * cost(p) / 19), 1e-8)
