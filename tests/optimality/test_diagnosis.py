"""Success is claimed for solutions alone, and for singular ones too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems import families, regressions
from tests.helpers import (
    assert_close,
    assert_solved,
    each_dtype,
    each_linear_solver,
    family,
    random_matrix,
)

PLANE = dnm.Euclidean(2)


def separated(w):
    design, y = np.c_[np.ones(4), [1, 2, 2, 3]], np.array([0, 0, 1, 1])
    return families.logistic(w, design.astype(w.dtype), y.astype(w.dtype))


def saturation(w):
    t = jnp.arange(1, 9, dtype=w.dtype)
    return jnp.sum((w[0] * t / (w[1] + t) - 2 * t / (3 + t)) ** 2) / 2


def rosenbrock(v):
    return (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2


def one_sided(v):
    return jnp.sum(jnp.logaddexp(0, jnp.array([[-1, -1], [-1, 2], [0, 1], [0, -1]]) @ v))


# Each row: an objective, and a start from which it looks bounded.
UNBOUNDED = [
    (lambda v: v[0] ** 2 + v[1], [1, 0]),
    (lambda v: (v[0] - v[1]) ** 2 + v[0] + v[1], [1e6, 0]),
    (lambda v: v[0] ** 2 - v[1] ** 2, [0, 0]),
    (lambda v: v[0] ** 2 + v[1] ** 3, [1, 1]),
    (lambda v: v[0] ** 2 - v[1] ** 4, [0, 0]),
    (lambda v: jnp.sum(jnp.exp(-v)), [0, 0]),
    (lambda v: -jnp.sum(jnp.log(v)), [1, 1]),
    (lambda v: v[0] ** 2 - jnp.log(v[1]), [1, 1]),
    (lambda v: (v[0] / 1e9) ** 2 + (v[1] / 1e9) ** 3, [1e9, 1e9]),
    (one_sided, [0, 0]),
]
# Each row: an objective, a start, and a function that vanishes at its minima.
MINIMA = [
    (rosenbrock, [-1.2, 1], lambda v: v - 1),
    (lambda v: rosenbrock(v) + 1e20, [-1.2, 1], lambda v: v - 1),
    (lambda v: v[0] ** 2 + (v[1] ** 2 - 1) ** 2, [0, 0], lambda v: np.abs(v) - [0, 1]),
    (lambda v: v[0] ** 2 + (v[1] ** 2 - 1) ** 2 + 1e20, [3, 0], lambda v: np.abs(v) - [0, 1]),
    (lambda v: (v[0] / 1e-9 - 1) ** 4 + (v[1] - 2) ** 2, [3e-9, 1], lambda v: v / [1e-9, 2] - 1),
    (lambda v: jnp.sum(v - jnp.log(v)), [100, 1e-3], lambda v: v - 1),
]
NO_MINIMUM = [
    separated,
    lambda v: (v[0] + v[1] - 1) ** 2 + jnp.exp(v[1] - v[0]),
    lambda v: v[0] ** 3 + v[1] ** 2,
    lambda v: (v[0] + 2 * v[1]) ** 3 + (v[1] - v[0]) ** 2,
    lambda v: v[0] ** 2 + 1 - jnp.tanh(v[1]),
]
# Each row: an objective, and its least value.
SINGULAR = [
    (lambda v: (v[0] + v[1] - 3) ** 2, 0),
    (lambda v: jnp.sum(v**4), 0),
    (lambda v: (v[0] * v[1] - 2) ** 2 + 1, 1),
    (lambda v: (v @ v - 1) ** 2, 0),
    (lambda v: (v[0] - 1) ** 2, 0),
    (lambda v: (v[0] + v[1] - 1) ** 4 + (v[0] - v[1]) ** 2, 0),
    (lambda v: jnp.sum(jnp.maximum(jnp.abs(v) - 1, 0) ** 2) + 3, 3),
    (lambda v: -v[0] / jnp.sqrt(v @ v), -1),
]
OBJECTIVES = [*NO_MINIMUM, *(row[0] for row in UNBOUNDED + MINIMA + SINGULAR), saturation]
any_objective = family(*OBJECTIVES)
STARTS = 3 * random_matrix(0, 30, 2)


@functools.partial(jax.jit, static_argnums=2)
def _solve(which, start, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.minimize(any_objective, PLANE, start, (which,), solver=solver, max_steps=2000)


def solve(objective, start, linear_solver):
    """All the objectives share one program."""
    return _solve(OBJECTIVES.index(objective), start, linear_solver)


@pytest.mark.grid
@each_linear_solver
@each_dtype
def test_success_is_claimed_just_where_a_minimum_exists(linear_solver, dtype):
    for which, objective in enumerate(NO_MINIMUM):
        for start in (np.zeros(2), *STARTS):
            assert not solve(objective, dtype(start), linear_solver).success, (which, start)
    for which, (objective, start) in enumerate(UNBOUNDED):
        assert not solve(objective, dtype(start), linear_solver).success, which
    for which, (objective, least) in enumerate(SINGULAR):
        # The last has no value at the origin.
        for start in (*STARTS, np.zeros(2))[: -1 if least < 0 else None]:
            found = solve(objective, dtype(start), linear_solver)
            assert found.success, (which, start, found.message)
            assert_close(found.value, least, 100 * np.finfo(dtype).eps)


@pytest.mark.grid
@each_linear_solver
def test_saddles_constants_and_odd_units_are_overcome(linear_solver):
    for which, (objective, start, defect) in enumerate(MINIMA):
        found = solve(objective, np.float64(start), linear_solver)
        assert found.success, (which, found.message)
        assert np.max(np.abs(defect(np.asarray(found.point)))) < 1e-8, which
    quartic = solve(SINGULAR[1][0], np.ones(2), linear_solver)
    assert_solved(quartic, np.zeros(2), 1e-8)


@pytest.mark.slow
@each_linear_solver
def test_a_fit_whose_amplitude_vanishes_succeeds_at_any_frequency(linear_solver):
    t, solver = np.linspace(-1, 2, 9), dnm.DampedNewton(linear_solver=linear_solver)

    def misfit(w):
        return jnp.sum((w[0] * jnp.sin(w[1] * t) + w[2] - 1) ** 2)

    fit = jax.jit(lambda start: dnm.minimize(misfit, dnm.Euclidean(3), start, solver=solver))
    for start in 2 * random_matrix(2, 20, 3):
        found = fit(start)
        assert found.success, (start, found.message)
        assert_close(found.point[0] * np.sin(found.point[1] * t) + found.point[2], np.ones(9), 1e-9)


@pytest.mark.slow
@each_linear_solver
def test_the_amplitude_of_a_huge_exponential_is_not_taken_for_zero(linear_solver):
    problem, solver = regressions.regression(11), dnm.DampedNewton(linear_solver=linear_solver)

    def cost(w):
        return jnp.sum(problem.residuals(w) ** 2)

    @jax.jit
    def fit(start):
        return dnm.minimize(cost, dnm.Euclidean(3), start, solver=solver)

    starts = problem.best * 4 ** np.random.default_rng(1).uniform(-1, 1, (60, 3))
    answers = [found.point for found in map(fit, starts) if found.success]
    assert answers and all(map(problem.is_solved_by, answers))


def test_a_runaway_is_called_one():
    assert "ran away" in solve(separated, np.zeros(2), "dense").message
    found = solve(saturation, np.array([-10.0, -50]), "dense")
    if found.success:
        assert np.max(np.abs(found.point)) < 100
        assert np.linalg.eigvalsh(jax.hessian(saturation)(found.point))[0] > 1e-6
    else:
        assert found.status in (dnm.Status.STALLED, dnm.Status.MAX_STEPS)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_maximum_at_a_kink_is_left(tol):
    poles = np.array([[0.0, 0, 1], [0, 0, -1]])
    found = dnm.minimize(families.spread_on_sphere, dnm.Sphere(3), poles[0], (poles,), tol=tol)
    assert found.success
    assert_close((found.point[2], found.value), (0.0, np.pi**2 / 2), 1e-8)


@pytest.mark.slow
def test_a_start_where_the_derivative_vanishes_is_left():
    found = dnm.find_zero(lambda x: x**2 - 4, dnm.Euclidean(), 0.0)
    assert found.success
    assert_close(np.abs(found.point), 2.0)


@pytest.mark.slow
def test_a_long_step_does_not_lead_astray():
    def products(v):
        return jnp.array([v[0] * v[1] - 6, v[0] * v[1] ** 2 - 18])

    def decay(w):
        t = np.array([1.0, 2, 4])
        return families.decay(jnp, w, t) - 1 - 2 * np.exp(-0.02 * t)

    assert_solved(dnm.find_zero(products, PLANE, [0.1, 20]), np.array([2.0, 3]))
    for entry, function in (
        (dnm.find_zero, decay),
        (dnm.minimize, lambda w: jnp.sum(decay(w) ** 2) / 2),
    ):
        assert_solved(entry(function, dnm.Euclidean(3), [0, 1, 1]), np.array([1, 2, 0.02]), 1e-7)


@pytest.mark.slow
@each_linear_solver
@each_dtype
def test_honest_singular_zeros_succeed(linear_solver, dtype):
    fields = [
        lambda v: (v - 1) ** 3,
        lambda v: jnp.array([v[0] ** 2, v[1], v[2] + v[1]]),
        lambda v: jnp.array([v[0] + v[1] - 1, 2 * (v[0] + v[1] - 1), v[2]]),
        lambda v: jnp.array([v[0] + 10 * v[1], (v[1] - 2 * v[2]) ** 2, (v[0] - v[2]) ** 2]),
    ]
    field, solver = family(*fields), dnm.DampedNewton(linear_solver=linear_solver)
    find = jax.jit(lambda i, x: dnm.find_zero(field, dnm.Euclidean(3), x, (i,), solver=solver))
    for which, known in enumerate(fields):
        for start in 2 * random_matrix(1, 100, 3):
            found = find(which, dtype(start))
            assert found.success, (which, start, found.message)
            assert np.max(np.abs(known(found.point))) < 200 * np.finfo(dtype).eps ** 0.9


@pytest.mark.slow
@each_dtype
def test_a_product_of_unknowns_may_vanish_by_either(dtype):
    def objective(w):
        return (w[0] * w[1]) ** 2 + w[2] ** 2

    fit = jax.jit(lambda start: dnm.minimize(objective, dnm.Euclidean(3), start))
    for found in map(fit, dtype(random_matrix(3, 10, 3))):
        assert found.success and found.value < np.finfo(dtype).eps ** 1.4


@pytest.mark.grid
@pytest.mark.parametrize("n", [150, 20])
def test_data_from_an_everyday_seed_hides_no_saddle(n):
    """At the first stationary point that the steps reach, all descent is orthogonal to `a`."""

    def objective(x, a):
        return (a @ x - 1) ** 2 + (x @ x - 4) ** 2

    fit = jax.jit(lambda a: dnm.minimize(objective, dnm.Euclidean(n), np.zeros(n), (a,)))
    for seed in (*range(20), 42, 123, 1234):
        sources = np.random.default_rng(seed), np.random.RandomState(seed)
        for a in (*(s.normal(size=n) for s in sources), jax.random.normal(jax.random.key(seed), n)):
            found = fit(a)
            assert found.success and found.value < 1e-20, seed


@each_dtype
def test_a_runaway_that_ends_where_its_curvature_underflows_is_no_success(dtype):
    def solve(weight, start):
        return dnm.minimize(lambda v: -weight * jnp.sum(jnp.log(v)), PLANE, start, max_steps=2000)

    weights, starts = np.geomspace(1e-3, 1e3, len(STARTS)), np.abs(STARTS)
    assert not np.any(jax.vmap(solve)(dtype(weights), dtype(starts)).success)
