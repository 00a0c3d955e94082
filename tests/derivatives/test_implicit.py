import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from benchmarks.problems.spd import f1, load
from benchmarks.problems.systems import continuous_riccati, control_problem
from jaxdnm._jax.arrays import flatten
from tests.helpers import assert_close, random_definite, random_matrix
from tests.user_manifolds import Simplex


def t(a):
    """2√a."""
    return jnp.trace(dnm.karcher_mean(jnp.stack([a * jnp.eye(2), jnp.eye(2)])).point)


def test_mean_has_two_derivatives_in_both_modes_under_vmap():
    @jax.jit
    @jax.vmap
    def derivatives(a):
        return jax.jacfwd(t)(a), jax.value_and_grad(jax.grad(t))(a)

    a = np.array([1.0, 4, 9])
    assert_close(derivatives(a), (a**-0.5, (a**-0.5, -0.5 * a**-1.5)))


@pytest.mark.slow
def test_second_derivative_sees_the_curvature_of_the_sphere():
    def first_entry(s):
        a = jnp.array([[2, s], [s, 1]])
        return dnm.minimize(lambda x: -x @ a @ x, dnm.Sphere(2), [0.8, 0.6]).point[0]

    assert_close(jax.jit(jax.hessian(first_entry))(0.0), -1.0)


@pytest.mark.grid
@pytest.mark.parametrize("n", [2, 5])
def test_closed_over_values_are_differentiated_at_any_scale(n):
    def solve(b):
        found = dnm.minimize(lambda p: f1(p, 2.0, b), dnm.SPD(n), jnp.eye(n))
        return jnp.trace(found.point), found.value

    _, pull_back = jax.vjp(solve, 3.0)
    assert_close(pull_back((1.0, 0.0))[0], n / 2)
    assert_close(pull_back((1e-200, 0.0))[0], 1e-200 * n / 2)
    assert_close(pull_back((0.0, 1.0))[0], 2 * n / 3)


def assert_matches_differences(function, order=1):
    """Forward over reverse mode against central differences, for a function of one number."""
    slope = jax.value_and_grad(function)
    run = jax.jit(slope if order == 1 else lambda s: jax.jvp(slope, (s,), (1.0,)))
    below, at, above = (np.array(jax.tree.leaves(run(s))) for s in (-1e-5, 0.0, 1e-5))
    differences = (above - below) / 2e-5
    assert abs(differences[0]) > 1e-4
    assert_close(at[1], differences[0], 1e-6)
    if order == 2:
        assert_close((at[2], at[3]), (differences[0], differences[1]), 1e-6)


@pytest.mark.grid
@pytest.mark.parametrize(
    "manifold",
    [
        dnm.SPD(5),
        dnm.HPD(2),
        dnm.Euclidean(3),
        dnm.Sphere(12),
        dnm.Stiefel(4, 2),
        dnm.Grassmann(4, 2),
        dnm.SpecialOrthogonal(3),
        dnm.Hyperbolic(3),
        dnm.Product((dnm.Power(dnm.Sphere(3), 2), dnm.Euclidean())),
        Simplex(3),
    ],
    ids=repr,
)
def test_two_derivatives_match_differences_on_every_manifold(manifold):
    def features(x):
        return flatten(x @ x.T if isinstance(manifold, dnm.Grassmann) else x)

    start = jax.jit(manifold.random_point)(jax.random.key(0))
    noise, tilt, weights = random_matrix(0, 3, features(start).size)
    target = features(start) + 0.02 * noise

    def objective(x, s):
        return jnp.sum(jnp.cosh(features(x) - target - jnp.expm1(s) * tilt))

    def function(s):
        found = dnm.minimize(objective, manifold, start, (s,))
        return weights @ features(found.point) + found.value

    assert_matches_differences(function, order=2)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "order"), [(2, 2), (11, 1)])
def test_field_that_is_no_gradient_matches_differences(n, order):
    a, *rest = control_problem(n, 0)

    def function(s):
        args = (a + s * random_matrix(1, n, n), *rest)
        return dnm.find_zero(continuous_riccati, dnm.SPD(n), np.eye(n), args).point[0, 1]

    assert_matches_differences(function, order)


@pytest.mark.slow
def test_estimators_match_differences():
    x, dx = random_matrix(0, 2, 20, 2)
    mats, weights = random_definite(0, 2, 4, 2, 2), np.array([1.0, 1, 1, 1.2])
    for function in (
        lambda s: dnm.tyler_scatter(x + s * dx).point[0, 1],
        lambda s: jnp.sum(flatten(dnm.student_t_fit(x + s * dx, 4 + s).point)),
        lambda s: dnm.geometric_median(mats[0] + s * mats[1], weights + s).point[0, 1],
    ):
        assert_matches_differences(function)


def cube_root(a, shared):
    return dnm.find_zero(lambda x: x**3 - a * shared, dnm.Euclidean(), 1.0, max_steps=60)


def test_failures_give_nan_alone_and_nothing_once_masked():
    # Solved; out of steps; not finite; solved, but where the derivative is singular.
    a = jnp.array([8.0, 1e200, jnp.nan, 0.0])

    @jax.jit
    def derivatives(keep):
        def masked(a, shared):
            found = jax.vmap(cube_root, (0, None))(a, shared)
            return jnp.sum(jnp.where(keep, found.point, 0))

        forward = jax.vmap(jax.jacfwd(lambda a: cube_root(a, 1.0).point))(a)
        return forward, jax.grad(masked, (0, 1))(a, 1.0)

    forward, (reverse, shared) = derivatives(np.ones(4, bool))
    for slopes in (forward, reverse):
        np.testing.assert_allclose(slopes, [1 / 12, np.nan, np.nan, np.nan])
    assert np.isnan(shared)
    assert_close(derivatives(np.arange(4) == 0)[1], (np.array([1 / 12, 0, 0, 0]), 2 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 20])
def test_a_flat_direction_gives_nan_for_the_point_but_not_for_the_value(n):
    def solve(scale):
        diagonal = scale * np.maximum(np.arange(n), 1)
        found = dnm.minimize(lambda x: x @ (diagonal * x), dnm.Sphere(n), np.ones(n) / n**0.5)
        return found.point[0], found.value

    point, value = jax.jit(jax.jacrev(solve))(1.0)
    assert np.isnan(point)
    assert_close(value, 1.0)


@pytest.mark.slow
def test_a_double_root_gives_nan_after_a_warm_start_too():
    def root(t):
        return dnm.find_zero(lambda x: (x - 1) ** 2 - t, dnm.Euclidean(), 1.0002, tol=1e-8).point

    assert np.isnan(jax.grad(root)(0.0))


@pytest.mark.slow
def test_a_derivative_on_which_gmres_stalls_is_found_in_both_modes():
    def solve(b):
        return dnm.find_zero(lambda x: jnp.roll(x, 1) - b, dnm.Euclidean(150), np.zeros(150)).point

    b, v = random_matrix(0, 2, 150)
    found = jax.jit(lambda b: (jax.jvp(solve, (b,), (v,)), jax.vjp(solve, b)[1](v)))(b)
    assert_close(found, (np.roll(b, -1), np.roll(v, -1), np.roll(v, 1)))


@pytest.mark.slow
def test_a_narrow_eigenvalue_gap_is_not_taken_for_none():
    def tilt(s):
        a = jnp.diag(np.r_[1, 1 + 1e-6, np.arange(2, 20)]).at[0, 1].set(2 * s)
        return dnm.minimize(lambda x: x @ a @ x, dnm.Sphere(20), np.ones(20) / 20**0.5).point[1]

    assert_close(np.abs(jax.grad(tilt)(0.0)), 1e6, 1e-6)


def test_gradient_memory_does_not_grow_with_the_steps():
    def residuals(max_steps):
        def point(a):
            return dnm.find_zero(
                lambda x: x**3 - a, dnm.Euclidean(), 1.0, max_steps=max_steps
            ).point

        return jax.tree.leaves(jax.eval_shape(lambda a: jax.vjp(point, a)[1], 8.0))

    assert sum(r.size for r in residuals(10)) == sum(r.size for r in residuals(10_000)) > 0


@pytest.mark.slow
def test_a_model_trains_through_the_mean():
    data = load("emg")
    signs = np.unique(data["labels"])
    covs = np.stack([data["covs"][data["labels"] == sign][::20][:12] for sign in signs])
    space, optimizer = dnm.SPD(2), optax.adam(0.05)

    def loss(filters):
        reduced = filters.T @ covs @ filters
        means = jax.vmap(dnm.karcher_mean)(reduced).point
        logits = -jax.vmap(space.squared_dist, (0, None), -1)(means, reduced)
        labels = np.repeat(np.arange(len(signs))[:, None], 12, axis=1)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    @jax.jit
    def step(filters, state):
        value, gradient = jax.value_and_grad(loss)(filters)
        update, state = optimizer.update(gradient, state)
        return filters + update, state, value

    filters, losses = jnp.asarray(random_matrix(0, 8, 2)), []
    state = optimizer.init(filters)
    for _ in range(40):
        filters, state, value = step(filters, state)
        losses.append(value)
    assert losses[-1] < 0.8 * losses[0]


@pytest.mark.slow
def test_a_multiple_root_has_no_derivative_even_from_a_start_at_that_root():
    def root(a, start):
        found = dnm.find_zero(lambda x: (x - 1) ** 2 - a, dnm.Euclidean(), start)
        return found.point, found.success

    starts = 1 + np.array([2, 1e-10, 1e-12, 1e-15, 0])
    slopes, success = jax.vmap(jax.jacfwd(root, has_aux=True), (None, 0))(0.0, starts)
    assert success.all() and np.isnan(slopes).all()
