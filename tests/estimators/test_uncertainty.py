"""`covariance`, `standard_errors` and `hessian_eigenvalues`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from hypothesis import given

import jaxdnm as dnm
from jaxdnm._jax.arrays import flatten
from tests.helpers import assert_close, each_dtype, narrowed, random_definite, random_matrix, seeds
from tests.manifolds.test_contract import GEODESIC, MANIFOLDS, PROJECTING, draw


def test_errors_on_a_manifold_are_those_of_any_parametrisation():
    samples = np.array([0.6, 0.8]) + 0.1 * random_matrix(0, 30, 2)
    x = samples.mean(axis=0) / np.linalg.norm(samples.mean(axis=0))
    of_angle = np.sqrt(np.sum((samples - x) ** 2) / 59 / 30)
    errors = dnm.standard_errors(lambda x: samples - x, dnm.Sphere(2), x)
    assert_close(errors, of_angle * np.abs(x[::-1]))


T = np.linspace(0, 4, 40)
SEEN = 2 * np.exp(-T) + 0.05 * random_matrix(0, 40)


def decay(w, weights):
    return weights * (w[0] * jnp.exp(-w[1] * T) - SEEN)


def test_rows_of_weight_zero_are_no_observations():
    masks = np.array([np.arange(40) % 2 == 0, np.arange(40) < 7, np.full(40, True)])
    fits = [
        scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T[mask], SEEN[mask])
        for mask in masks
    ]
    errors = jax.vmap(lambda w, mask: dnm.standard_errors(decay, dnm.Euclidean(2), w, (mask,)))(
        np.array([best for best, _ in fits]), masks + 0.0
    )
    assert_close(errors, np.sqrt([np.diag(covariance) for _, covariance in fits]), 1e-4)


def test_a_row_that_happens_to_be_fitted_exactly_still_counts():
    errors = dnm.standard_errors(lambda m: m - np.array([1.0, 2, 3]), dnm.Euclidean(), 2.0)
    assert_close(errors, 3**-0.5)


def test_one_number_is_not_taken_for_residuals():
    with pytest.raises(ValueError, match="wants the residuals"):
        dnm.standard_errors(lambda w: jnp.sum(decay(w, 1) ** 2), dnm.Euclidean(2), np.ones(2))


LINE, PLANE, SPACE = dnm.Euclidean(), dnm.Euclidean(2), dnm.Euclidean(3)


def model(t, a, k, c=0.0):
    return a * np.exp(-k * t) + c


def by_scipy(model, start, **options):
    return scipy.optimize.curve_fit(model, T, SEEN, start, xtol=1e-14, ftol=1e-14, **options)


@pytest.mark.parametrize("noise", [None, 0.3])
def test_a_decay_has_the_covariance_of_curve_fit(noise):
    sigma = None if noise is None else np.full(40, noise)
    best, expected = by_scipy(model, [1, 1], sigma=sigma, absolute_sigma=noise is not None)
    assert_close(dnm.covariance(decay, PLANE, best, (1.0,), noise=noise), expected, 1e-6)


def logistic(w, x, y):
    return jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w))


def logistic_fit(x, seed=1):
    y = 1.0 * (np.random.default_rng(seed).random(len(x)) < 0.4)
    w = np.zeros(x.shape[1])
    for _ in range(12):
        p = scipy.special.expit(x @ w)
        information = x.T * (p * (1 - p)) @ x
        w -= np.linalg.solve(information, x.T @ (p - y))
    return w, y, np.linalg.inv(information)


@each_dtype
@given(seed=seeds)
def test_a_logistic_likelihood_has_the_inverse_information_in_any_units(dtype, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-5, 5, 3)
    w, y, expected = logistic_fit(x := random_matrix(seed, 80, 3), seed)
    w, *args = narrowed((w / units, x * units, y), dtype)
    found = dnm.covariance(logistic, SPACE, w, tuple(args), likelihood=True)
    assert found.dtype == dtype
    assert_close(np.outer(units, units) * found, expected, 200 * np.finfo(dtype).eps)


@pytest.mark.grid
@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean", "bures-wasserstein"])
def test_a_gaussian_covariance_has_wisharts_errors(metric):
    def likelihood(p, s):
        return 50 / 2 * (jnp.linalg.slogdet(p)[1] + jnp.trace(jnp.linalg.inv(p) @ s))

    def errors(s):
        return dnm.standard_errors(likelihood, dnm.SPD(3, metric), s, (s,), likelihood=True)

    s = random_definite(0, 3, 3, 3)
    s[2] *= -1
    found, diagonals = jax.jit(jax.vmap(errors))(s), np.diagonal(s, axis1=1, axis2=2)
    assert_close(found[:2], np.sqrt((s**2 + diagonals[:, None] * diagonals[..., None]) / 50)[:2])
    assert np.all(np.isnan(found[2]))


def offset_decay(w):
    return w[0] * jnp.exp(-w[1] * T) + w[2] - SEEN


@pytest.mark.grid
@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": ([0, 0, 0.2], [9, 9, 0.2])},
        {"bounds": ([0, 0, 0.2], None)},
        {"equality": lambda w: jnp.array([w[2] - 0.2, 1e6 * (w[2] - 0.2)])},
        {"inequality": lambda w: (0.2 - w[2], w[0] - 9)},
        {"bounds": (0.2, None), "inequality": lambda w: 0.2 - w[2]},
    ],
    ids=["equal bounds", "a bound", "an equality, twice", "an inequality", "both"],
)
def test_a_parameter_that_is_held_has_no_error_and_leaves_those_of_the_smaller_fit(limits):
    best, expected = by_scipy(lambda t, a, k: model(t, a, k, 0.2), [1, 1])
    errors = dnm.standard_errors(offset_decay, SPACE, np.append(best, 0.2), **limits)
    assert_close(errors[:2], np.sqrt(np.diag(expected)), 1e-6)
    assert errors[2] <= 1e-15 * ("bounds" not in limits)


def test_a_bound_counts_only_where_it_holds_a_minimum():
    free, covariance = by_scipy(model, [1, 1, 0])
    held = np.append(by_scipy(lambda t, a, k: model(t, a, k, 0.2), [1, 1])[0], 0.2)

    def errors(w, lower, upper):
        bounds = [0, 0, lower], [9, 9, upper]
        return dnm.standard_errors(offset_decay, SPACE, w, bounds=bounds)

    assert_close(errors(free, -1, 1), np.sqrt(np.diag(covariance)), 1e-6)
    assert errors(held, 0.2 - 1e-10, 1)[2] == 0  # As near as SciPy comes.
    assert np.all(np.isnan(errors(held, -1, 0.2))) and np.all(np.isnan(errors(free, 0.2, 1)))


@pytest.mark.grid
@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_a_curved_constraint_gives_the_covariance_on_its_manifold(kind):
    total = np.array([12.0, -3, 4])
    mean, limits = total / 13, {kind: lambda x: x @ x - 1}
    found = dnm.covariance(lambda x: -total @ x, SPACE, mean, likelihood=True, **limits)
    assert_close(found, (np.eye(3) - np.outer(mean, mean)) / 13)
    farthest = dnm.covariance(lambda x: -total @ x, SPACE, -mean, likelihood=True, **limits)
    assert np.all(np.isnan(farthest))


def test_quantities_of_interest_follow_the_delta_method_in_any_pytree():
    def of(w):
        return {"half-life": np.log(2) / w[1], "start": w[:1], "undefined": jnp.log(-w[0])}

    best, expected = by_scipy(model, [1, 1])
    slopes = np.array([[0, -np.log(2) / best[1] ** 2], [1, 0]])
    expected = slopes @ expected @ slopes.T
    found = dnm.covariance(decay, PLANE, best, (1.0,), of=of)
    errors = dnm.standard_errors(decay, PLANE, best, (1.0,), of=of)
    assert_close(found[:2, :2], expected, 1e-6)
    assert np.all(np.isnan(found[2])) and np.isnan(errors.pop("undefined"))
    assert errors["start"].shape == (1,)
    assert_close(flatten(errors), np.sqrt(np.diag(expected)), 1e-6)


def test_a_complex_estimate_has_a_hermitian_covariance():
    design, y = random_matrix(0, 9, 2, dtype=complex), random_matrix(1, 9, dtype=complex)
    best = np.linalg.lstsq(design, y)[0]
    found = dnm.covariance(lambda w: design @ w - y, PLANE, best, noise=0.5)
    assert_close(found, 2 * 0.5**2 * np.linalg.inv(design.conj().T @ design))


@pytest.mark.parametrize("likelihood", [False, True])
def test_only_what_the_data_does_not_determine_is_infinite(likelihood):
    def residuals(w):
        return decay(jnp.array([w[0] * w[2], w[1]]), 1)

    fun = (lambda w: jnp.sum(residuals(w) ** 2) / 2) if likelihood else residuals
    options = {"likelihood": True} if likelihood else {"noise": 1}
    (a, k), expected = by_scipy(model, [1, 1], absolute_sigma=True)
    found = dnm.covariance(
        fun, SPACE, np.array([a / 5, k, 5]), of=lambda w: (w[0] * w[2], w[1], w[2]), **options
    )
    # A likelihood's Hessian has the residuals' own curvature too.
    assert_close(found[:2, :2], expected, 0.05 if likelihood else 1e-6)
    assert np.all(found[2] == np.inf) and np.all(found[:, 2] == np.inf)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("degree", "first"), [(3, 1990), (2, 1990), (4, 1950), (3, 2010), (5, 1900)]
)
def test_a_trend_on_calendar_years_has_the_right_band_or_an_infinite_one(degree, first):
    years = np.arange(first, 2021.0)
    design, centred = (np.vander(t, degree + 1) for t in (years, (years - 2000) / 10))
    errors = dnm.standard_errors(
        lambda w: jnp.sum((design @ w) ** 2) / 2,
        dnm.Euclidean(degree + 1),
        np.zeros(degree + 1),
        of=lambda w: design @ w,
        likelihood=True,
    )
    ratios = errors / np.linalg.norm(np.linalg.qr(centred)[0], axis=1)
    assert np.all((np.abs(ratios - 1) < 0.01) | ((ratios == np.inf) & (degree > 2)))


def test_contrasts_of_redundant_dummies_have_the_errors_of_a_model_without_them():
    groups = np.eye(3)[np.arange(300) % 3]
    x = np.c_[groups, 1000 + 10 * random_matrix(0, 300)]
    w, y, expected = logistic_fit(x)
    args, point = (np.c_[np.ones(300), x], y), np.append(0, w)
    errors = dnm.standard_errors(
        logistic,
        dnm.Euclidean(5),
        point,
        args,
        of=lambda w: (w[0] + w[1:4], w[4], w[0]),
        likelihood=True,
    )
    assert_close(np.append(*errors[:2]), np.sqrt(np.diag(expected)), 1e-8)
    assert errors[2] == np.inf


def test_a_point_that_is_no_minimum_has_no_covariance():
    def quadratic(x):
        return x @ (np.array([1.0, 2, 5]) * x)

    points = np.vstack([np.eye(3), [0.8, 0.6, 0]])
    found = jax.vmap(lambda x: dnm.covariance(quadratic, dnm.Sphere(3), x, likelihood=True))(points)
    assert_close(found[0], np.diag([0, 1 / 2, 1 / 8]))
    assert np.all(np.isnan(found[1:]))
    for point in ([-1.0, 0], [0.6, 0.8]):
        assert np.all(
            np.isnan(dnm.covariance(lambda x: x - np.eye(2)[0] / 2, dnm.Sphere(2), point))
        )


def test_a_fit_has_no_errors_at_its_start():
    assert np.all(np.isnan(dnm.standard_errors(decay, PLANE, np.ones(2), (1.0,))))


def in_a_loop(function):
    """The same function, with forward mode only."""
    return lambda w: jax.lax.while_loop(
        lambda state: state[0] < 1, lambda _: (1, function(w)), (0, jnp.zeros(3))
    )[1]


@pytest.mark.grid
@pytest.mark.parametrize("wrap", [lambda function: function, in_a_loop], ids=["plain", "loop"])
def test_a_fit_has_no_errors_at_a_maximum(wrap):
    residuals = wrap(lambda w: jnp.array([jnp.cos(w) - 0.5, jnp.sin(w), 0.5]))
    assert_close(dnm.standard_errors(residuals, LINE, 0.0), 0.5)
    assert np.isnan(dnm.standard_errors(residuals, LINE, np.pi))


@pytest.mark.slow
def test_a_function_with_no_second_derivative_has_errors():
    def exp_on_host(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    exp = jax.custom_jvp(exp_on_host)
    exp.defjvps(lambda change, _, x: change * exp_on_host(x))
    best, expected = by_scipy(model, [1, 1])
    errors = dnm.standard_errors(lambda w: w[0] * exp(-w[1] * T) - SEEN, PLANE, best)
    assert_close(errors, np.sqrt(np.diag(expected)), 1e-6)


@each_dtype
@pytest.mark.parametrize("bounds", [None, (-99, 99)])
def test_degrees_of_freedom_follow_the_rank(dtype, bounds):
    reduced = np.c_[np.eye(3)[np.arange(6) % 3], random_matrix(0, 6)]
    y = random_matrix(1, 6)
    best, (squares,) = np.linalg.lstsq(reduced, y)[:2]
    point, *args = narrowed((np.append(0, best), np.c_[np.ones(6), reduced], y), dtype)
    errors = dnm.standard_errors(
        lambda w, x, y: x @ w - y, dnm.Euclidean(5), point, tuple(args), bounds=bounds
    )
    expected = np.sqrt(squares / (6 - 4) * np.linalg.inv(reduced.T @ reduced)[3, 3])
    assert_close(errors[4], expected, 100 * np.finfo(dtype).eps)
    assert np.all(errors[:4] == np.inf)


def errors_of_predictions(designs, likelihood, dtype):
    """For unit noise. Each design is padded to seven columns, so that one program serves all."""

    def errors(x):
        fun = (lambda w: jnp.sum((x @ w) ** 2) / 2) if likelihood else (lambda w: x @ w)
        options = {"likelihood": True} if likelihood else {"noise": 1}
        zeros = np.zeros(7, dtype)
        return dnm.standard_errors(fun, dnm.Euclidean(7), zeros, of=lambda w: x @ w, **options)

    padded = [np.pad(x, ((0, 0), (0, 7 - x.shape[1]))) for x in designs]
    return np.asarray(jax.vmap(errors)(np.array(padded, dtype)))


def leverages(design):
    return np.linalg.norm(np.linalg.qr(design)[0], axis=1)


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("likelihood", [False, True])
def test_ill_conditioning_gives_infinity_where_redundancy_does_not(likelihood, dtype):
    u, (a, b), groups = (
        np.linspace(-1, 1, 31),
        random_matrix(0, 2, 31),
        np.eye(3)[np.arange(31) % 3],
    )
    widths = np.geomspace(2000 * np.finfo(dtype).eps, 1, 30)
    trends = [(width, count) for width in widths for count in range(2, 8)]
    designs = [np.vander(2.005 * (1 + width * u), count) for width, count in trends]
    expected = [leverages(np.vander(u, count)) for _, count in trends]
    ratios = errors_of_predictions(designs, likelihood, dtype) / expected
    assert np.all((np.abs(ratios - 1) < 0.05) | (ratios == np.inf))
    assert np.all(np.isfinite(ratios[-6:-4]))

    bases = [np.c_[groups, a], np.c_[u, a], np.c_[u, a, b]]
    extras = [np.ones(31), 0.7 * a, 0.3 * a - 1.9 * b]
    designs = [np.c_[base, extra] for base, extra in zip(bases, extras, strict=True)]
    expected = np.array(list(map(leverages, bases)))
    assert_close(errors_of_predictions(designs, likelihood, dtype), expected, 1e-4)


@pytest.mark.slow
def test_a_quintic_in_years_has_an_infinite_band_in_single_precision():
    years = np.arange(1990, 2021) / 1000
    x, y = narrowed((np.vander(years, 6), random_matrix(0, 31)), np.float32)
    problem = lambda w: x @ w - y, dnm.Euclidean(6)
    point = dnm.least_squares(*problem, np.zeros(6, np.float32)).point
    assert np.all(dnm.standard_errors(*problem, point, of=lambda w: x @ w) == np.inf)


@each_dtype
def test_the_probabilities_of_a_softmax_have_multinomial_errors(dtype):
    def errors(counts):
        return dnm.standard_errors(
            lambda w: -counts @ jax.nn.log_softmax(w),
            dnm.Euclidean(4),
            jnp.log(counts),
            of=jax.nn.softmax,
            likelihood=True,
        )

    counts = np.random.default_rng(0).integers(20, 200, (200, 4))
    shares = counts / (totals := counts.sum(axis=1, keepdims=True))
    expected = np.sqrt(shares * (1 - shares) / totals)
    assert_close(jax.vmap(errors)(counts.astype(dtype)), expected, 1000 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [False, True])
def test_errors_have_the_derivative_of_their_differences(likelihood):
    def residuals(w, shift):
        return offset_decay(w) + shift * T

    def cost(w, shift):
        return jnp.sum(residuals(w, shift) ** 2) / 2

    @jax.jit
    def error(shift):
        limits = {"equality": lambda w, _: w[0] * w[2] - 0.1}
        point = dnm.least_squares(residuals, SPACE, np.ones(3), (shift,), **limits).point
        fun = cost if likelihood else residuals
        return dnm.standard_errors(fun, SPACE, point, (shift,), likelihood=likelihood, **limits)[1]

    assert_close(jax.grad(error)(0.0), (error(1e-6) - error(-1e-6)) / 2e-6, 1e-6)


@pytest.mark.slow
def test_a_function_with_one_mode_of_differentiation_has_a_covariance():
    def residuals(w):
        grown = jax.lax.while_loop(
            lambda s: s[0] < 1, lambda s: (1, w[0] * s[1]), (0, jnp.ones(40))
        )
        return grown[1] * jnp.exp(-w[1] * T) - SEEN

    best, expected = by_scipy(model, [1, 1], absolute_sigma=True)
    assert_close(dnm.covariance(residuals, PLANE, best, noise=1), expected, 1e-6)
    found = dnm.covariance(lambda w: jnp.sum(residuals(w) ** 2) / 2, PLANE, best, likelihood=True)
    assert_close(found, expected, 0.05)


def test_eigenvalues_of_a_rayleigh_quotient_at_a_saddle():
    found = dnm.hessian_eigenvalues(
        lambda x: x @ jnp.diag(jnp.array([1.0, 2, 5])) @ x, dnm.Sphere(3), np.eye(3)[1]
    )
    assert_close(found, np.array([-2.0, 6]))


def embedded(manifold, x):
    """Real numbers that depend on the point, and not on the arrays that stand for it."""
    if isinstance(manifold, dnm.FixedRank):
        return flatten(x[0] @ x[1].T)
    return flatten(x @ x.conj().T if manifold._is_quotient else x)


each_manifold = pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)


@pytest.mark.grid
@each_manifold
def test_on_any_manifold_unit_noise_gives_the_tangent_projector_and_geodesics_the_curvatures(
    manifold,
):
    x = jax.tree.map(lambda a: a[0], draw(manifold, count=1)[0])
    centre, zero = embedded(manifold, x), np.zeros(manifold.dim)
    weights = random_matrix(0, len(centre))
    keys = jax.random.split(jax.random.key(1), manifold.dim)

    def residuals(y):
        return embedded(manifold, y) - centre

    def objective(y):
        # Only at a critical point does any retraction give the Hessian.
        linear = weights @ residuals(y) if manifold in GEODESIC + PROJECTING else 0
        return linear + weights @ residuals(y) ** 2

    @jax.jit
    def by_definition():
        tangents = jax.vmap(lambda key: manifold.random_tangent(key, x))(keys)
        move = manifold.exp if manifold in GEODESIC + PROJECTING else manifold.retract

        def moved(c):
            return move(x, jax.tree.map(lambda v: jnp.tensordot(c, v, 1), tangents))

        def slope(c):
            return jax.grad(lambda c: objective(moved(c)))(c)

        steps = 1e-5 * jnp.eye(manifold.dim)
        hessian = (jax.vmap(slope)(steps) - jax.vmap(slope)(-steps)) / 2e-5
        gram = jax.vmap(lambda u: jax.vmap(lambda v: manifold.inner(x, u, v))(tangents))(tangents)
        return jax.jacfwd(lambda c: residuals(moved(c)))(zero), hessian, gram

    slopes, hessian, gram = by_definition()
    found = dnm.covariance(residuals, manifold, x, of=residuals, noise=1)
    assert_close(found, slopes @ np.linalg.pinv(slopes), 1e-8)
    expected = scipy.linalg.eigvalsh((hessian + hessian.T) / 2, gram)
    assert_close(dnm.hessian_eigenvalues(objective, manifold, x), expected, 1e-5)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"noise": np.ones(40)}, "Divide each residual by its own"),
        ({"noise": -1.0}, "noise must be positive"),
        ({"noise": 1.0, "likelihood": True}, "noise applies only to residuals"),
        ({"likelihood": True}, "Sum it over the data"),
        ({"of": lambda w: None}, "of must return"),
        ({"of": lambda w: jnp.zeros(30_000)}, "too large"),
    ],
)
def test_bad_keywords_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dnm.covariance(decay, PLANE, np.ones(2), (1.0,), **options)


@pytest.mark.parametrize("query", [dnm.covariance, dnm.standard_errors, dnm.hessian_eigenvalues])
def test_a_problem_that_is_too_large_is_refused(query):
    with pytest.raises(ValueError, match=r"too large: its dim is 5050"):
        query(jnp.trace, dnm.SPD(100), np.eye(100))


@pytest.mark.slow
def test_each_device_of_a_mesh_has_its_own_covariance():
    def of_one(w, weight):
        limits = {"bounds": (0, 9), "inequality": lambda w, _: w[0] - 9}
        return dnm.covariance(decay, PLANE, w, (weight,), noise=1, **limits)

    (best, expected), weights = by_scipy(model, [1, 1], absolute_sigma=True), np.array([1.0, 2])
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(jax.vmap(of_one), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert_close(
        jax.jit(mapped)(np.stack([best, best]), weights), np.stack([expected, expected / 4]), 1e-6
    )
