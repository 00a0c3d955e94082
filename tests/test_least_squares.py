"""`least_squares` and `standard_errors`, against closed forms, NumPy and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given

import jaxdnm as dnm
from benchmarks.problems import families, fit_families, pose_graphs, regressions
from tests.helpers import assert_close, assert_solved, random_matrix, reverse_cube, seeds

PLANE = dnm.Euclidean(2)
T = np.linspace(0, 2, 21)
misfit = fit_families.misfit


def line(t):
    return np.c_[np.ones(len(t)), t]


def decay(w, y):
    return w[0] * jnp.exp(-w[1] * T.astype(y.dtype)) - y


def by_scipy(residuals, start, *args, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    jacobian = jax.jit(jax.jacfwd(residuals))
    return scipy.optimize.least_squares(
        jax.jit(residuals), start, lambda *a: np.array(jacobian(*a)), args=args, **tight, **options
    )


def test_a_line_against_unix_time_gets_its_slope():
    t = 1.7e9 + 60 * np.arange(21)
    found = dnm.least_squares(misfit, PLANE, np.zeros(2), (line(t), np.arange(21.0)))
    assert found.success and found.multipliers is None
    assert_close(found.point[1], 1 / 60, 1e-8)


@given(seeds)
def test_a_line_and_its_errors_are_those_of_polyfit(seed):
    t = 10.0 ** (seed % 7 - 3) * (T + seed % 5)
    args = line(t), 1 + T + random_matrix(seed, 21)
    found = dnm.least_squares(misfit, PLANE, np.zeros(2), args)
    best, covariance = np.polyfit(t, args[1], 1, cov=True)
    assert_solved(found, best[::-1])
    errors = dnm.standard_errors(misfit, PLANE, found.point, args)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance))[::-1], rtol=1e-9)


@pytest.mark.grid
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_gives_scipys_point_and_cost(loss):
    args = line(T), 1 + 2 * T + 0.1 * random_matrix(0, 21) + 30 * (np.arange(21) == 17)
    found = dnm.least_squares(misfit, PLANE, np.ones(2), args, loss=loss, loss_scale=0.5)
    expected = by_scipy(misfit, np.ones(2), *args, loss=loss, f_scale=0.5)
    assert_solved(found, expected.x, 1e-7)
    assert_close(found.value, expected.cost)


@pytest.mark.slow
def test_large_residuals_converge_fast_and_have_the_whole_hessians_derivative():
    y, change = np.exp(-T) + np.cos(5 * T), random_matrix(0, 21)

    @jax.jit
    def fit(y):
        return jax.jvp(lambda y: dnm.least_squares(decay, PLANE, np.ones(2), (y,)), (y,), (change,))

    (found, slope), ahead, behind = (fit(y + h * change) for h in (0, 1e-5, -1e-5))
    assert_solved(found, by_scipy(decay, np.ones(2), y).x, 1e-6)
    assert found.steps <= 12
    assert_close(slope.point, (ahead[0].point - behind[0].point) / 2e-5, 1e-7)
    gauss_newton = np.linalg.lstsq(jax.jacfwd(decay)(found.point, y), change)[0]
    assert np.max(np.abs(slope.point / gauss_newton - 1)) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("index", [4, 11], ids=["three exponentials", "huge exponential"])
def test_hard_regressions_get_six_digits_from_every_start(index):
    problem = regressions.regression(index)
    manifold = dnm.Euclidean(len(problem.best))
    fit = jax.jit(lambda w: dnm.least_squares(problem.residuals, manifold, w, max_steps=1000))
    for found in map(fit, problem.starts):
        assert found.success and problem.is_solved_by(found.point)


@pytest.mark.slow
def test_a_peak_that_has_left_the_data_is_no_success():
    problem = regressions.regression(6)
    fit = jax.jit(lambda w: dnm.least_squares(problem.residuals, dnm.Euclidean(8), w))
    assert not fit(np.array([60.85, -0.0048, 196, 523, 11, -185.7, 229.3, 64.1])).success
    assert (near := fit(1.01 * problem.best)).success and problem.is_solved_by(near.point)
    starts = problem.best * 4 ** np.random.default_rng(1).uniform(-1, 1, (30, 8))
    jacobian = jax.jit(jax.jacfwd(problem.residuals))
    for found in map(fit, starts):
        assert not found.success or np.min(np.max(np.abs(jacobian(found.point)), axis=0)) > 1e-9


@pytest.mark.slow
def test_undetermined_unknowns_are_fitted_and_have_infinite_errors():
    y, manifold = random_matrix(0, 21), dnm.Euclidean(4)
    args = np.c_[line(T), 2 * T, 0 * T], y
    found = dnm.least_squares(misfit, manifold, np.ones(4), args)
    best = np.polyfit(T, y, 1, cov="unscaled")
    assert found.success
    assert_close(args[0] @ found.point, np.polyval(best[0], T))
    errors = dnm.standard_errors(misfit, manifold, found.point, args)
    assert np.all(errors[1:] == np.inf)
    assert_close(errors[0], np.sqrt(2 * found.value / 19 * best[1][1, 1]))


@pytest.mark.slow
def test_fewer_residuals_than_unknowns():
    def residual(x):
        return jnp.array([x @ x - 4])

    found = dnm.least_squares(residual, PLANE, np.array([3.0, 4]))
    assert found.success
    assert_close(np.linalg.norm(found.point), 2)
    assert np.all(dnm.standard_errors(residual, PLANE, found.point) == np.inf)


def test_complex_residuals_in_a_pytree_with_aux():
    design, y = random_matrix(0, 9, 2, dtype=complex), random_matrix(1, 9, dtype=complex)

    def residuals(w):
        return {"first": design[:4] @ w - y[:4], "rest": [design[4:] @ w - y[4:]]}

    start = np.zeros(2, complex)
    found = dnm.least_squares(lambda w: (residuals(w), 2 * w), PLANE, start, has_aux=True)
    best, (squares,) = np.linalg.lstsq(design, y)[:2]
    assert_solved(found, best)
    assert_close((found.aux, found.value), (2 * best, squares / 2))
    variances = 2 * squares / (18 - 4) * np.diag(np.linalg.inv(design.conj().T @ design)).real
    assert_close(dnm.standard_errors(residuals, PLANE, found.point), np.sqrt(variances))


@pytest.mark.slow
def test_a_batch_with_stragglers_and_a_bad_instance_has_each_ones_answer_and_gradient():
    rates = np.linspace(0.5, 2, 130)
    ys = np.exp(-np.outer(rates, T)).astype(np.float32)
    ys[3], ys[5], rates[7], ys[7] = np.nan, 0, 25, 40 * np.exp(-25 * T)

    def rate(y):
        found = dnm.least_squares(decay, PLANE, jnp.ones(2, y.dtype), (y,))
        return found.point[1], found

    gradients, found = dnm.batch_map(jax.grad(rate, has_aux=True), ys, progress=False)
    assert found.point.dtype == np.float32 and found.status[3] == dnm.Status.NONFINITE
    assert found.success[5] and abs(found.point[5, 0]) < 1e-9
    others = np.delete(np.arange(130), [3, 5])
    assert np.all(found.success[others])
    assert_close(found.point[others, 1], rates[others], 1e-5)
    assert_close(gradients[0], np.linalg.pinv(jax.jacfwd(decay)(found.point[0], ys[0]))[1], 1e-4)


@pytest.mark.slow
def test_residuals_with_only_a_reverse_derivative():
    found = dnm.least_squares(lambda x: reverse_cube(x) - np.array([8.0, 27]), PLANE, np.ones(2))
    assert_solved(found, np.array([2.0, 3]))


@pytest.mark.slow
def test_a_large_fit_never_forms_its_jacobian():
    graph = pose_graphs.survey(300)
    found = jax.jit(pose_graphs.solve)(graph)
    assert found.success and found.products < found.steps * 300
    misfits = np.abs(pose_graphs.relative(found.point, graph.edges) - graph.seen)
    assert np.median(misfits) < 1.2 * pose_graphs.NOISE


def test_a_preconditioner_serves_bratus_equation_and_its_derivative():
    n = 5000
    ones, step = np.ones(n), 1 / (n + 1)

    def field(u, strength):
        padded = jnp.pad(u, 1)
        return (2 * u - padded[2:] - padded[:-2]) / step**2 - strength * jnp.exp(u)

    def invert_laplacian(u, v, strength):
        sides = -ones * (np.arange(n) > 0), 2 * ones, -ones * (np.arange(n) < n - 1)
        return step**2 * jax.lax.linalg.tridiagonal_solve(*sides, v[:, None])[:, 0]

    def peak(strength):
        solver = dnm.DampedNewton(preconditioner=invert_laplacian)
        found = dnm.find_zero(field, dnm.Euclidean(n), 0 * ones, (strength,), solver=solver)
        return jnp.max(found.point), found

    def exact(strength):
        angle = scipy.optimize.brentq(lambda a: a - np.sqrt(2 * strength) * np.cosh(a / 4), 0, 4)
        return 2 * np.log(np.cosh(angle / 4))

    (top, found), slope = jax.value_and_grad(peak, has_aux=True)(1.0)
    assert found.success and found.products < 100
    assert abs(top - 0.140539) < 1e-6
    assert_close(slope, (exact(1.001) - exact(0.999)) / 0.002, 1e-5)


@pytest.mark.parametrize(
    ("residuals", "options", "error", "words"),
    [
        (jnp.sin, {"loss": "l1"}, ValueError, "loss must be one of .*'huber'"),
        (jnp.sin, {"loss_scale": 0}, ValueError, "loss_scale"),
        (jnp.sin, {"loss_scale": np.nan}, ValueError, "loss_scale"),
        (lambda x: x[:0], {}, ValueError, "no residuals"),
        (lambda x: None, {}, ValueError, "no residuals"),
        (lambda x: x > 0, {}, TypeError, "arrays of numbers"),
        (jnp.sin, {"solver": dnm.Newton()}, ValueError, "cannot minimize"),
    ],
)
def test_bad_input_is_named(residuals, options, error, words):
    with pytest.raises(error, match=words):
        dnm.least_squares(residuals, PLANE, np.ones(2), **options)


def test_a_bad_preconditioner_is_named():
    with pytest.raises(ValueError, match="Krylov"):
        dnm.DampedNewton(preconditioner=jnp.add, linear_solver="dense")
    solve = functools.partial(dnm.find_zero, jnp.sin, PLANE, np.ones(2))
    with pytest.raises((TypeError, ValueError), match="preconditioner"):
        solve(solver=dnm.DampedNewton(preconditioner=lambda x, v: v[:1]))


def test_a_line_far_from_the_origin_is_no_runaway_though_its_long_steps_gain_little():
    solved = 0
    for index in (63, 246, 322, 333):
        rng = np.random.default_rng([0, index])
        start, (design, y), _ = families.line_with_offset(rng, np.finfo(float).eps)
        found = dnm.least_squares(misfit, dnm.Euclidean(2), start, (design, y))
        t = design[:, 1]
        slope, level = np.polyfit(t - t[0], y, 1)
        # At a condition number near 1e12, the last digits of the residuals decide which it is.
        assert found.success or "too ill conditioned" in found.message
        np.testing.assert_allclose(found.point, [level - slope * t[0], slope], rtol=1e-5)
        solved += found.success
    assert solved


def test_no_correction_leaps_from_the_foot_of_a_peak():
    start, (t, y), _ = families.FAMILIES["Curves: peak"].draw(np.random.default_rng([0, 61]), 0)
    found = dnm.least_squares(
        lambda w: families.peak(jnp, w, t) - y, dnm.Euclidean(3), start, max_steps=1
    )
    assert np.all(np.abs(found.point - start) < 3 * (1 + np.abs(start)))


@pytest.mark.slow
def test_a_power_of_a_dose_of_zero_is_explained_and_both_remedies_fit():
    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])

    def fit(power, exponent):
        def residuals(w):
            return w[0] / (1 + power(doses, *w[1:])) - 2 / (1 + (doses / 3) ** 0.7)

        return dnm.least_squares(residuals, dnm.Euclidean(3), [1, 1, exponent])

    def guarded(d, k, h):
        return jnp.where(d / k > 0, jnp.where(d / k > 0, d / k, 1) ** h, 0)

    for exponent in (0.7, 1, 1.5, 2, 3):
        plain = fit(lambda d, k, h: (d / k) ** h, exponent)
        assert not plain.success and "power or root of zero has no derivative" in plain.message
        for power in (lambda d, k, h: d**h / k**h, guarded):
            assert_solved(fit(power, exponent), np.array([2, 3, 0.7]))
