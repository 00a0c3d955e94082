"""Success is claimed for solutions alone, and for singular ones too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems import families, regressions
from tests.helpers import assert_close, assert_solved, compilations, family, random_matrix

pytestmark = pytest.mark.numerics

PLANE = dnm.Euclidean(2)
both = pytest.mark.parametrize("linear_solver", ["dense", "krylov"])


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


def separated(w):
    design, y = np.c_[np.ones(4), [1, 2, 2, 3]], np.array([0, 0, 1, 1])
    return families.logistic(w, design.astype(w.dtype), y.astype(w.dtype))


def saturation(w):
    t = jnp.arange(1, 9, dtype=w.dtype)
    return jnp.sum((w[0] * t / (w[1] + t) - 2 * t / (3 + t)) ** 2) / 2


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
objective = family(*NO_MINIMUM, *(row[0] for row in SINGULAR), saturation)
STARTS = 3 * random_matrix(0, 30, 2)


@functools.partial(jax.jit, static_argnums=2)
def solve(which, start, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.minimize(objective, PLANE, start, (which,), solver=solver)


@both
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_where_no_minimum_exists_none_is_claimed(linear_solver, dtype):
    for which in range(len(NO_MINIMUM)):
        for start in (np.zeros(2), *STARTS):
            assert not solve(which, dtype(start), linear_solver).success, (which, start)


@both
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_honest_singular_minima_succeed(linear_solver, dtype):
    for which, (_, least) in enumerate(SINGULAR, len(NO_MINIMUM)):
        for start in STARTS:
            found = solve(which, dtype(start), linear_solver)
            assert found.success, (which, start, found.message)
            assert_close(found.value, least, 100 * np.finfo(dtype).eps)


@both
def test_a_fit_whose_amplitude_vanishes_succeeds_at_any_frequency(linear_solver):
    t, solver = np.linspace(-1, 2, 9), dnm.DampedNewton(linear_solver=linear_solver)

    def misfit(w):
        return jnp.sum((w[0] * jnp.sin(w[1] * t) + w[2] - 1) ** 2)

    fit = jax.jit(lambda start: dnm.minimize(misfit, dnm.Euclidean(3), start, solver=solver))
    for start in 2 * random_matrix(2, 20, 3):
        found = fit(start)
        assert found.success, (start, found.message)
        assert_close(found.point[0] * np.sin(found.point[1] * t) + found.point[2], np.ones(9), 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_fits_that_leave_an_unknown_free_succeed(dtype):
    t = np.linspace(-1, 2, 9, dtype=dtype)
    misfits = [
        lambda w: jnp.sum((w[0] * jnp.sin(w[1] * t) + w[2] - 1) ** 2),
        lambda w: jnp.sum((w[0] * jnp.exp(-w[1] * t) + w[2] - 1) ** 2),
        lambda w: (w[0] * w[1]) ** 2 + w[2] ** 2,
    ]
    misfit = family(*misfits)
    fit = jax.jit(lambda i, start: dnm.minimize(misfit, dnm.Euclidean(3), start, (i,)))
    for which in range(len(misfits)):
        fits = [fit(which, start) for start in dtype(random_matrix(3, 50, 3))]
        values = [found.value for found in fits if found.success]
        assert len(values) >= 46 and max(values) < np.finfo(dtype).eps ** 1.4


@both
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
    assert "ran away" in solve(0, np.zeros(2), "dense").message
    found = solve(len(NO_MINIMUM) + len(SINGULAR), np.array([-10.0, -50]), "dense")
    if found.success:
        assert np.max(np.abs(found.point)) < 100
        assert np.linalg.eigvalsh(jax.hessian(saturation)(found.point))[0] > 1e-6
    else:
        assert found.status in (dnm.Status.STALLED, dnm.Status.MAX_STEPS)


@pytest.mark.parametrize("on_line", [9, 1])
def test_tylers_shape_of_samples_crowded_on_a_line_is_no_success(on_line):
    others = [[1, 0]] if on_line == 9 else [[6, 8], [1, 0], [0, 1]]
    assert not dnm.tyler_scatter([*np.outer(np.arange(1, on_line + 1), [3, 4]), *others]).success


@pytest.mark.parametrize(
    ("dof", "fit"),
    [
        (0, dnm.tyler_scatter),
        (1, lambda x: dnm.student_t_scatter(x, 1.0)),
        (0, lambda x: dnm.minimize(families.tyler, dnm.SPD(6), np.eye(6, dtype=x.dtype), (x,))),
    ],
    ids=["tyler_scatter", "student_t_scatter", "minimize"],
)
def test_a_scatter_that_collapses_to_rounding_is_no_success(dof, fit):
    problems, fit, solved = families.scatter_family(None, dof, 6), jax.jit(fit), []
    for seed in range(250):
        _, (x,), exists = problems.draw(np.random.default_rng(seed), None)
        found = fit(np.float32(x))
        if found.success:
            assert problems.judge(np.asarray(found.point, float), 1e-2, x), seed
        if exists:
            solved.append(found.success)
    assert np.mean(solved) > 0.95


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_maximum_at_a_kink_is_left(tol):
    poles = np.array([[0.0, 0, 1], [0, 0, -1]])
    found = dnm.minimize(families.spread_on_sphere, dnm.Sphere(3), poles[0], (poles,), tol=tol)
    assert found.success
    assert_close((found.point[2], found.value), (0.0, np.pi**2 / 2), 1e-8)


def test_a_start_where_the_derivative_vanishes_is_left():
    found = dnm.find_zero(lambda x: x**2 - 4, dnm.Euclidean(), 0.0)
    assert found.success
    assert_close(np.abs(found.point), 2.0)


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


@pytest.mark.parametrize(
    ("name", "dtype", "linear_solver", "seeds"),
    [
        ("Logistic fits, often separated", np.float64, "dense", [7]),
        # Rounding makes a minimum of its own on the way to infinity.
        ("Logistic fits, often separated", np.float32, "dense", [7, 200, 205]),
        # Only the axis of a faded unknown shows its plateau; or a long step is left untaken;
        # or the ray through a plateau is as level as a symmetry of scale.
        ("Logistic fits, often separated", np.float32, "krylov", [201, 210, 209]),
        # By chance the inspection misses the direction in which the solve ran.
        ("Logistic fits, often separated", np.float32, "krylov", [300]),
        # A spike fits one sample, and is level with the slope that leads to the rest.
        ("Curves: peak", np.float32, "dense", [0, 1, 203, 204, 208]),
        # A plateau is flat along two axes, and only their mixture leaves it.
        ("Curves: growth", np.float32, "dense", [0]),
        # A weak Hessian leaves a direction out of the last step.
        ("Regressions in mixed units", np.float32, "dense", [0, 6]),
        ("Regressions with redundant columns", np.float64, "dense", [0]),
        # The valley is so faint that only its far side shows a rise.
        ("Lines with an offset", np.float32, "dense", [4, 5]),
        # The valley is a million times as long as the point, or curves, and only its slope shows.
        ("Lines with an offset", np.float32, "dense", [202, 203]),
        ("Curves: decay", np.float32, "dense", [105, 203]),
        ("Curves: decay", np.float32, "krylov", [9002]),
        # In the user's units, conjugate gradients never feel the weak unknowns.
        ("Lines with an offset", np.float32, "krylov", [0, 1]),
        ("Regressions in mixed units", np.float64, "krylov", [0]),
        # The solution is a millionth of the start.
        ("Regressions in mixed units", np.float32, "krylov", [200, 201, 203]),
        ("Regressions with tiny coefficients", np.float32, "dense", [0]),
        ("Regressions with tiny coefficients", np.float32, "krylov", [1, 19, 20, 23]),
        ("Regressions with tiny coefficients", np.float64, "krylov", [0]),
        # The probes' absolute length, or a length that overflows when squared, hides an error.
        ("Regressions in mixed units", np.float32, "krylov", [202, 206, 218, 226, 236]),
        # The amplitude is tiny, but the term that it multiplies is enormous.
        ("Curves: decay", np.float64, "krylov", [202]),
        ("Curves: decay", np.float32, "krylov", [201]),
        # A runaway ends in noise, and a symmetry of scale hides its flat direction.
        ("Tyler's shape, often without one", np.float64, "krylov", [200, 201]),
        ("Tyler's shape, often without one", np.float32, "krylov", [200, 201, 204, 218]),
        ("Tyler's shape on SPD(6), often without one", np.float32, "krylov", [205, 206, 207, 208]),
    ],
)
def test_a_sample_of_the_sweep_has_no_false_success(name, dtype, linear_solver, seeds):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    solved = []
    for seed in seeds:
        outcome = families.run(families.FAMILIES[name], dtype, 800, seed, solver=solver)
        assert not outcome.false.any()
        solved.extend(outcome.solved[outcome.plain])
    assert np.mean(solved) >= 0.98


@both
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
    rng = np.random.default_rng([0, seed])
    units = 10 ** rng.uniform(-5, 5, 5)
    rows = 10 ** (rng.choice([0, 1]) * rng.uniform(-5, 5, 5))
    plain = rng.normal(size=(5, 5)) + rng.choice([0, 10, 1000]) * rng.normal(size=5)
    start, a = rng.choice([0, 1]) * rng.normal(size=5), rows[:, None] * plain * units
    b = a @ (rng.normal(size=5) / units * 10 ** rng.uniform(-3, 3))
    start, a, b = map(dtype, (start, a, b))
    found = solve_system(start, a, b, linear_solver)
    truth = np.linalg.solve(a / rows[:, None] / units, b / rows)
    return found, np.linalg.norm(found.point * units - truth) / np.linalg.norm(truth)


@functools.partial(jax.jit, static_argnums=3)
def solve_system(start, a, b, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.find_zero(lambda x: a @ x - b, dnm.Euclidean(5), start, solver=solver)


@both
def test_a_linear_system_in_mixed_units_is_solved_or_refused(linear_solver):
    solved = 0
    # In these, a rough Krylov step is negligible, and yet misses the weak unknowns.
    rough = 929, 4620, 7347, 14708, 16783, 37347
    # In these, the residual that hides them passes for rounding.
    hidden = 18690, 20346, 21842, 28174, 30079
    for seed in (*range(200), *rough, *hidden):
        found, error = solve_in_mixed_units(seed, np.float32, linear_solver)
        if found.success:
            assert error < 0.02, seed
            solved += 1
    assert solved > (170 if linear_solver == "dense" else 110)


def test_a_weak_krylov_system_is_solved_to_its_rounding():
    found, error = solve_in_mixed_units(4885, np.float64, "krylov")
    assert found.success and error < 1e-7  # Equilibrated, its condition number is 2e8.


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


@both
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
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


def test_rescues_compile_only_when_needed_and_change_no_answer():
    def well(start):
        return dnm.minimize(
            lambda v: jnp.sum((v**2 - 1) ** 2) + v[2] ** 2 / 7, dnm.Euclidean(3), start
        )

    easy, hard, full = np.array([2.0, -3, 1]), np.zeros(3), jax.jit(well)
    plain = [well(easy)]
    with compilations() as compiled:
        plain.append(well(hard))
    assert len(compiled) == 1
    for start, found in zip((easy, hard), plain, strict=True):
        expected = full(start)
        assert_solved(found, expected.point, 1e-14)
        assert (found.steps, found.evaluations) == (expected.steps, expected.evaluations)
        assert_close(np.abs(found.point), np.sqrt([1, 1, 13 / 14]))
