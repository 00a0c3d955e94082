"""Whole solves with `linear_solver="sparse"`, beside closed forms, SciPy and the dense solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxdnm as dnm
from benchmarks.problems import sparse
from jaxdnm._jax import backend
from tests.helpers import assert_close, assert_solved, compilations, random_definite, random_matrix

SPARSE, DENSE = (dnm.DampedNewton(linear_solver=name) for name in ("sparse", "dense"))
N = 600
LINE, ZEROS, WALK = dnm.Euclidean(N), np.zeros(N), np.cumsum(random_matrix(0, N)) / 10
CENTRED = WALK - WALK.mean() + 5 / N
slow = pytest.mark.slow


def slopes(x):
    return jnp.diff(x) - np.diff(WALK)


def fit_city(graph, residuals=sparse.planar_residuals, solver=SPARSE, **options):
    manifold = dnm.Euclidean(*graph.initial.shape)
    return dnm.least_squares(
        residuals, manifold, graph.initial, graph.args, solver=solver, **options
    )


def test_a_pose_graph_has_scipys_solution_and_another_graph_compiles_nothing():
    graph = sparse.city(40)

    def scipys(graph):
        @jax.jit
        def flat(x):
            return jnp.vstack(sparse.planar_residuals(x.reshape(-1, 3), *graph.args)).ravel()

        found = scipy.optimize.least_squares(flat, graph.initial.ravel(), method="lm", ftol=1e-15)
        return found.x.reshape(-1, 3)

    found = fit_city(graph)
    assert found.regular
    assert_solved(found, scipys(graph), 1e-6)
    order = np.append(0, 1 + np.random.default_rng(0).permutation(39))
    renumbered = graph._replace(initial=graph.initial[order], edges=np.argsort(order)[graph.edges])
    with compilations() as seen:
        again = fit_city(renumbered)
    assert not seen
    assert_solved(again, np.asarray(found.point)[order])


@slow
def test_a_prior_far_too_weak_for_the_normal_equations_still_places_the_graph():
    graph = sparse.city(300)
    stiff = graph._replace(information=graph.information * 1e5)
    found = fit_city(stiff)
    assert found.regular
    assert_solved(found, fit_city(graph).point, 1e-6)

    def end(graph, scale):
        return fit_city(graph._replace(measurements=scale * graph.measurements)).point[-1, 0]

    slope = (end(graph, 1 + 1e-5) - end(graph, 1 - 1e-5)) / 2e-5
    # A derivative solves with the Hessian itself, whose condition here leaves it four digits.
    assert_close(jax.grad(lambda scale: end(stiff, scale))(1.0), slope, 1e-3)
    firm = graph._replace(information=graph.information * 1e3)
    assert_close(jax.grad(lambda scale: end(firm, scale))(1.0), slope, 1e-5)


@slow
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_a_graph_with_no_pose_held_is_a_valley_at_any_tol(loss):
    graph, _ = sparse.helix(14, 5, 0.1)
    problem = sparse.chordal_residuals, graph.manifold, graph.initial, graph.args
    best = dnm.least_squares(*problem, loss=loss, solver=DENSE).value
    for tol in (None, 1e-1, 1e-3, 1e-6):
        found = dnm.least_squares(*problem, loss=loss, solver=SPARSE, tol=tol)
        assert found.success and (tol or not found.regular), found.message
        assert_close(found.value, best, tol or 1e-12)


@slow
def test_a_large_exact_graph_in_space_is_recovered_from_a_poor_start():
    graph, truth = sparse.helix(1200, 40, 0.0)
    start = sparse.helix(1200, 40, 0.02)[0].initial
    found = dnm.least_squares(
        sparse.chordal_residuals, graph.manifold, start, graph.args, solver=SPARSE
    )
    assert found.success and not found.regular
    assert_close(
        *(np.linalg.inv(poses[0]) @ poses for poses in (np.asarray(found.point), truth)), 1e-9
    )


def solve_bratu(strength, solver=SPARSE, n=24):
    return dnm.find_zero(
        sparse.bratu, dnm.Euclidean(n, n), np.zeros((n, n)), (strength,), solver=solver
    )


def peak_by_scipy(strength):
    return sparse.bratu_by_scipy(24, strength, 1e-14).max()


def test_bratus_solution_and_its_derivative_are_scipys():
    peak, slope = jax.value_and_grad(lambda s: solve_bratu(s).point.max())(6.0)
    assert_close(peak, peak_by_scipy(6.0))
    assert_close(slope, (peak_by_scipy(6.0001) - peak_by_scipy(5.9999)) / 2e-4, 1e-7)


@slow
def test_a_second_derivative():
    bend = jax.jit(jax.jacfwd(jax.grad(lambda s: solve_bratu(s).point.max())))(5.0)
    assert_close(bend, np.diff([peak_by_scipy(s) for s in (4.999, 5, 5.001)], 2)[0] * 1e6, 1e-5)


def sharded(function):
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
    return jax.jit(
        jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    )


@slow
@pytest.mark.parametrize(
    "mapped",
    [
        lambda f: jax.jit(jax.vmap(f)),
        lambda f: functools.partial(dnm.batch_map, f, chunk_size=2, progress=False),
        sharded,
    ],
    ids=["vmap", "batch_map", "shard_map"],
)
def test_a_hopeless_instance_costs_a_batch_nothing_else(mapped):
    found = mapped(solve_bratu)(np.array([1.0, 8.0, np.nan, 6.0]))
    assert found.success.tolist() == [True, False, False, True]
    assert_close(
        np.max(found.point, axis=(1, 2))[::3], np.array([peak_by_scipy(s) for s in (1, 6)])
    )


@slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_an_accelerators_callback_gives_the_same(dtype, tolerance):
    with backend.path_of("gpu"), jax.enable_x64(dtype is np.float64):
        found = solve_bratu(6.0)
    assert found.point.dtype == dtype
    assert_solved(found, sparse.bratu_by_scipy(24, 6.0, 1e-14), tolerance)


def energy(x):
    return jnp.sum(jnp.cosh(slopes(x)))


def total(x):
    return jnp.sum(x) - 5


SUMS = {
    "objective": (dnm.minimize, lambda x: energy(x) + total(x) ** 2, {}),
    "residual": (dnm.least_squares, lambda x: (slopes(x), total(x)), {}),
    "spread residual": (dnm.least_squares, lambda x: x - CENTRED + total(x) / 7, {}),
    "equation": (dnm.find_zero, lambda x: jnp.append(jnp.sinh(slopes(x)), total(x)), {}),
    "spread equation": (dnm.find_zero, lambda x: jax.grad(energy)(x) + total(x), {}),
    "stationary": (dnm.find_stationary, lambda x: energy(x) - total(x) ** 2, {}),
    "equality": (dnm.minimize, energy, {"equality": total}),
    "equality of a fit": (dnm.least_squares, slopes, {"equality": total}),
}


@pytest.mark.grid
@pytest.mark.parametrize("name", SUMS)
def test_a_sum_over_all_unknowns_does_not_make_the_matrix_dense(name):
    entry, function, options = SUMS[name]
    solve = functools.partial(entry, function, LINE, ZEROS, solver=SPARSE, **options)
    assert_solved(solve(), CENTRED, 1e-9)
    assert solve().products < N


@slow
def test_a_branch_that_the_start_does_not_take_joins_the_pattern():
    def residuals(x):
        return x - WALK, 3 * jnp.maximum(x[: N // 2] - x[: N // 2 - 1 : -1] - 0.1, 0)

    gaps = np.maximum(WALK[: N // 2] - WALK[: N // 2 - 1 : -1] - 0.1, 0) * 9 / 19
    found = dnm.least_squares(residuals, LINE, ZEROS, solver=SPARSE)
    assert 0 < np.count_nonzero(gaps) < N // 2 and found.steps < 8
    assert_solved(found, WALK - np.append(gaps, -gaps[::-1]))


@slow
def test_an_equation_with_a_conservation_law_is_a_valley():
    size = 3000
    u = np.cumsum(random_matrix(1, size))

    def second_differences(u):
        return jnp.diff(jnp.pad(u, 1, "edge"), 2)

    found = dnm.find_zero(
        lambda x: second_differences(x - u), dnm.Euclidean(size), 0 * u, solver=SPARSE
    )
    assert found.success and not found.regular
    assert_close(found.point - found.point.mean(), u - u.mean(), 1e-8)


@slow
def test_a_saddle_is_left():
    found = dnm.minimize(
        lambda u: jnp.sum(jnp.diff(u) ** 2) + jnp.sum((u**2 - 1) ** 2) / 1e5,
        LINE,
        ZEROS,
        solver=SPARSE,
    )
    assert_solved(found, np.full(N, np.sign(found.point[0])))


@slow
def test_inequalities_give_scipys_isotonic_regression_and_its_derivative():
    def solve(y):
        rises = {"inequality": lambda x, _: -jnp.diff(x), "solver": SPARSE}
        return dnm.least_squares(lambda x, y: x - y, LINE, ZEROS, (y,), **rises).point

    y, move = WALK + np.arange(N) / 100, random_matrix(2, N)
    best, moved = (scipy.optimize.isotonic_regression(y + t * move).x for t in (0, 1e-7))
    point, change = jax.jvp(solve, (y,), (move,))
    assert_close(point, best)
    assert_close(change, (moved - best) / 1e-7, 1e-6)


@slow
def test_bounds_give_scipys_nonnegative_fit():
    design = np.eye(N) + np.eye(N, k=1) / 2 - np.eye(N, k=-7) / 3
    y = np.sin(np.arange(N) / 9)
    found = dnm.least_squares(
        lambda x: design @ x - y, LINE, ZEROS, bounds=(0, None), solver=SPARSE
    )
    assert_solved(found, scipy.optimize.nnls(design, y)[0])


@slow
@pytest.mark.parametrize(
    "member",
    [
        dnm.SPD(2),
        dnm.HPD(2, "log-euclidean"),
        dnm.Simplex(3),
        dnm.Product({"way": dnm.Sphere(3), "place": dnm.Euclidean(2)}),
        dnm.SpecialEuclidean(2),
    ],
    ids=repr,
)
def test_a_chain_on_any_manifold_has_the_dense_solvers_solution_and_derivative(member):
    manifold, centre = dnm.Power(member, 8), member.random_point(jax.random.key(0))
    keys = jax.random.split(jax.random.key(1), 8)
    data = jax.vmap(
        lambda key: member.retract(
            centre, jax.tree.map(lambda a: a / 3, member.random_tangent(key, centre))
        )
    )(keys)

    def objective(x, weight):
        ends = (jax.tree.map(lambda a, part=part: a[part], x) for part in (np.s_[1:], np.s_[:-1]))
        links = jax.tree.map(lambda a, b: jnp.sum(jnp.abs(a - b) ** 2), *ends)
        gaps = jax.tree.map(
            lambda a, b: jnp.sum(jnp.cosh((a - b).real) + (a - b).imag ** 2), x, data
        )
        return sum(jax.tree.leaves(gaps)) + weight * sum(jax.tree.leaves(links))

    def solve(solver, weight):
        return dnm.minimize(objective, manifold, data, (weight,), solver=solver).point

    ours, dense = (jax.jvp(functools.partial(solve, s), (2.0,), (1.0,)) for s in (SPARSE, DENSE))
    assert_close(ours, dense, 1e-9)


@slow
def test_an_estimator_takes_the_solver():
    mats = random_definite(0, 2, 3, 3)
    expected = mats[0] @ scipy.linalg.sqrtm(np.linalg.solve(*mats))
    assert_solved(dnm.karcher_mean(mats, solver=SPARSE), expected)


@slow
def test_a_function_with_only_reverse_mode():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, w: (3 * x**2 * w,))
    found = dnm.least_squares(
        lambda x: (slopes(x), cube(x - WALK) + x - WALK), LINE, ZEROS, solver=SPARSE
    )
    assert_solved(found, WALK)
