"""Solves under `shard_map`, explicit meshes and strict promotion equal those on one device."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems.spd import student_t, student_t_samples
from tests.helpers import (
    assert_close,
    assert_solved,
    each_linear_solver,
    needs_two_devices,
    random_definite,
    random_matrix,
    reverse_cube,
)

pytestmark = [pytest.mark.slow, needs_two_devices]

ROWS, WHOLE = jax.P("rows"), jax.P()
SETS = random_definite(0, 4, 3, 3, 3)


def mesh(kind):
    return jax.make_mesh((2,), ("rows",), axis_types=(kind,))


def in_shard_map(function, xs, shared):
    """Σ function(x, shared) and its gradient in `shared`, with `xs` split between devices."""
    mapped = jax.vmap(function, (0, None))
    split = jax.shard_map(mapped, mesh=mesh(AxisType.Auto), in_specs=(ROWS, WHOLE), out_specs=ROWS)
    return jax.jit(jax.value_and_grad(lambda s: jnp.sum(split(xs, s))))(shared)


def in_explicit_mesh(function, xs, shared):
    with jax.set_mesh(mesh(AxisType.Explicit)):
        return on_one_device(function, jax.device_put(xs, ROWS), shared)


def on_one_device(function, xs, shared):
    total = jax.value_and_grad(lambda s, xs: jnp.sum(jax.vmap(function, (0, None))(xs, s)))
    return jax.jit(total)(shared, xs)


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def with_strict_promotion(function, xs, shared):
    with strict():
        return on_one_device(function, xs, shared)


everywhere = pytest.mark.parametrize("run", [in_shard_map, in_explicit_mesh, with_strict_promotion])


@everywhere
def test_means_and_their_gradient_in_shared_weights(run):
    def log_determinant(mats, weights):
        return dnm.linalg.logdet(dnm.karcher_mean(mats, weights).point)

    weights, logs = np.array([0.2, 0.3, 0.5]), np.linalg.slogdet(SETS)[1].sum(axis=0)
    assert_close(run(log_determinant, SETS, weights), (weights @ logs, logs - weights @ logs))


@everywhere
@pytest.mark.parametrize("n", [3, 5])
def test_matrix_functions_and_geometry_with_a_shared_matrix(run, n):
    space = dnm.SPD(n)

    def function(a, shared):
        linalg, both = dnm.linalg, space.retract(shared, a)
        terms = [linalg.logm(both), linalg.solve_sylvester(shared, a, a), space.log(shared, a)]
        slope = jax.grad(lambda b: jnp.sum(linalg.sqrtm(b) * shared))(a)
        return jnp.sum(sum(terms) * slope) + space.dist(a, shared) + space.inner(shared, a, a)

    xs, shared = random_definite(0, 4, n, n), random_definite(1, n, n)
    assert_close(run(function, xs, shared), on_one_device(function, xs, shared))


@everywhere
@each_linear_solver
def test_a_closed_over_parameter_and_a_constant_start(run, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)

    def function(a, shared):
        def objective(p):
            nothing = jax.nn.relu(-jnp.linalg.solve(p, np.eye(3))[0, 0])
            return jnp.sum(a * p) - shared * jnp.linalg.slogdet(p)[1] + nothing

        least = dnm.minimize(objective, dnm.SPD(3), np.eye(3), solver=solver).point
        zero = dnm.find_zero(lambda x: a @ x - shared, dnm.Euclidean(3), np.ones(3), solver=solver)
        return jnp.sum(least) + jnp.sum(zero.point)

    total = 2 * np.linalg.inv(SETS[:, 0]).sum()
    assert_close(run(function, SETS[:, 0], 1.5), (1.5 * total, total), 1e-9)


@everywhere
def test_other_manifolds_and_solvers(run):
    parts = (dnm.Sphere(3), dnm.Grassmann(3, 1), dnm.HPD(1), dnm.Hyperbolic(2))
    start = (np.ones(3) / 3**0.5, np.ones((3, 1)) / 3**0.5, np.eye(1), np.array([1.0, 0]))

    def function(a, shared):
        def objective(x):
            p = x[2][0, 0].real
            forms = x[0] @ a @ x[0] + jnp.sum(x[1] * (a @ x[1]))
            return shared * forms + p - jnp.log(p) + x[3][0], x[0] @ x[0]

        found = dnm.minimize(objective, dnm.Product(parts), start, has_aux=True, history=True)
        solver = dnm.FirstOrder(optax.sgd(0.1, momentum=0.7))
        first = dnm.minimize(lambda x: x @ a @ x, parts[0], start[0], solver=solver, max_steps=999)
        return found.value + found.aux + first.value

    least = np.linalg.eigvalsh(SETS[:, 0])[:, 0].sum()
    assert_close(run(function, SETS[:, 0], 1.5), (4 * least + 12, 2 * least), 1e-9)


@everywhere
def test_a_failed_instance_adds_nothing_to_a_shared_gradient(run):
    def function(a, shared):
        found = dnm.find_zero(lambda x: x**3 - jnp.multiply(a, shared), dnm.Euclidean(), 1.0)
        return jnp.where(found.success, found.point, 0)

    assert_close(run(function, np.array([8, np.nan, 27, 1]), 1.0), (6.0, 2.0))


@everywhere
def test_functions_with_one_mode(run):
    def function(a, shared):
        def objective(x):
            square = jax.lax.while_loop(
                lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x / x)
            )
            return square[1] - 2 * a * shared * x

        root = dnm.find_zero(lambda x: reverse_cube(x) - (a * shared) ** 3, dnm.Euclidean(), 1.0)
        return dnm.minimize(objective, dnm.Euclidean(), 0.5).point + root.point

    assert_close(run(function, np.arange(1.0, 5), 2.0), (40.0, 20.0))


def test_devices_can_share_one_solve_by_summing_over_their_data():
    x = student_t_samples(20, 2)

    def fit(x):
        def objective(p):
            return jax.lax.pmean(student_t(p, x), "rows")

        return dnm.minimize(objective, dnm.SPD(2), np.eye(2)).point

    split = jax.shard_map(fit, mesh=mesh(AxisType.Auto), in_specs=ROWS, out_specs=WHOLE)
    point, pull = jax.vjp(jax.jit(split), x)
    assert oracles.student_t_gradient(point, x, dof=4) < 1e-12
    # The scatter is homogeneous of degree two in the samples.
    assert_close(np.sum(pull(np.eye(2))[0] * x), 2 * np.trace(point))


def test_batch_map_and_split_data_under_an_explicit_mesh():
    x = student_t_samples(20, 3)
    with jax.set_mesh(mesh(AxisType.Explicit)):
        sets, rows = jax.device_put((SETS, x), ROWS)
        for xs in (sets, SETS[:3]):
            means = dnm.batch_map(dnm.karcher_mean, xs, chunk_size=1)
            assert np.all(oracles.mean_gradient(means.point, np.asarray(xs)) < 1e-12)
        for found in (
            dnm.minimize(student_t, dnm.SPD(3), jnp.eye(3), (rows,)),
            dnm.student_t_scatter(rows, 4),
        ):
            assert found.success and oracles.student_t_gradient(found.point, x, dof=4) < 1e-12
        assert_solved(dnm.find_zero(lambda y: y - rows, dnm.Euclidean(20, 3), 2 * rows), x)


def test_estimators_and_batch_map_in_float32_with_strict_promotion():
    x, mats = random_matrix(0, 20, 2).astype(np.float32), SETS[0].astype(np.float32)
    with strict():
        found = [
            dnm.tyler_scatter(x),
            dnm.student_t_fit(x, 4),
            dnm.geometric_median(mats, [1, 1, 1]),
        ]
        means = dnm.batch_map(dnm.karcher_mean, mats[None])
    assert all(solution.success for solution in found)
    assert oracles.student_t_gradient(found[0].point, x, dof=0) < 1e-5
    assert oracles.mean_gradient(means.point[0], mats) < 1e-5


def test_strict_promotion_still_holds_for_the_users_function():
    with strict(), pytest.raises(ValueError, match="rank_promotion"):
        dnm.minimize(lambda x: jnp.sum(x * jnp.ones((2, 2))), dnm.Euclidean(2), np.ones(2))


@pytest.mark.parametrize("setting", [in_shard_map, in_explicit_mesh])
def test_a_batch_of_bounded_fits_has_the_closed_forms_value_and_gradient(setting):
    def level(y, upper):
        return dnm.least_squares(lambda w: w - y, dnm.Euclidean(), 0.0, bounds=(None, upper)).point

    ys = random_matrix(0, 40, 3)
    expected = np.minimum(ys.mean(axis=1), 0.2).sum(), np.sum(ys.mean(axis=1) > 0.2)
    assert_close(setting(level, ys, 0.2), expected)


@pytest.mark.parametrize("setting", [in_shard_map, in_explicit_mesh])
def test_a_quotient_and_the_other_means_have_the_closed_forms_value_and_gradient(setting):
    def total(a, scale):
        def misfit(y):
            return jnp.sum((y @ y.T - scale * jnp.diag(a)) ** 2)

        factor = dnm.minimize(misfit, dnm.LowRankPSD(2, 1), np.ones((2, 1))).point
        mats = scale * a[:, None, None] * np.eye(2)
        means = (dnm.karcher_mean(mats, metric=m) for m in ("log-euclidean", "bures-wasserstein"))
        return jnp.sum(factor**2) + sum(mean.point[0, 0] for mean in means)

    values = np.array([[1.0, 9], [16, 4]])
    slope = (9 + 3 + 4) + (16 + 8 + 9)
    assert_close(setting(total, values, 2.0), (2.0 * slope, float(slope)))
