"""When the sparse solver is taken, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems import sparse
from jaxdnm._jax.dependence import looks_sparse
from jaxdnm.linear.sparse.host import fill, steps
from tests.helpers import assert_close, assert_solved, random_matrix
from tests.linear.sparse.test_solves import LINE, SPARSE, WALK, ZEROS, N, fit_city, solve_bratu


@pytest.fixture
def host_steps(monkeypatch):
    seen, step = [], steps.step
    monkeypatch.setattr(steps, "step", lambda *arguments: seen.append(1) or step(*arguments))
    return seen


@pytest.mark.slow
def test_a_plain_call_turns_to_it_where_iteration_is_slow():
    graph = sparse.city(1000)
    found = fit_city(graph, solver=dnm.DampedNewton())
    assert_solved(found, fit_city(graph).point)
    assert found.products < 1000


@pytest.mark.slow
def test_a_plain_call_keeps_to_iteration_where_that_is_quick(host_steps):
    found = dnm.find_zero(lambda x: jnp.sinh(x - WALK) + jnp.roll(x - WALK, 1) / 9, LINE, ZEROS)
    assert_solved(found, WALK)
    assert not host_steps


@pytest.mark.slow
def test_a_plain_call_goes_back_to_iteration_if_the_factor_would_be_dear(monkeypatch, host_steps):
    monkeypatch.setattr(fill, "AUTOMATIC_WORK", 1)
    monkeypatch.setattr("jaxdnm.programs.sparsity.TRIAL_WORK", 0)
    monkeypatch.setattr("jaxdnm.programs.sparsity.LEAST_PRODUCTS", 10)
    for _ in range(2):
        assert_solved(solve_bratu(5.0, dnm.DampedNewton(), 25), sparse.bratu_by_scipy(25, 5, 1e-14))
    assert len(host_steps) == 1


@pytest.mark.slow
def test_a_plain_call_goes_back_to_a_dense_factor_if_the_sparse_one_has_too_few_digits(host_steps):
    """Fourth differences on 600 points have a condition number above 1e10."""
    truth, windows = np.sin(np.arange(600) / 100), np.arange(596)[:, None] + np.arange(5)

    def residuals(x, windows):
        return x[:4] - truth[:4], (x - truth)[windows] @ np.array([1.0, -4, 6, -4, 1])

    problem = residuals, dnm.Euclidean(600), np.zeros(600), (windows,)
    assert_solved(dnm.least_squares(*problem), truth)
    assert host_steps and not dnm.least_squares(*problem, solver=SPARSE).success


def test_under_a_transformation_the_default_calls_no_host(host_steps):
    def solve(**options):
        solver = dnm.DampedNewton(diagnose=False, **options)
        return jax.jit(lambda s: solve_bratu(s, solver))(6.0)

    assert solve().success and not host_steps
    assert solve(linear_solver="sparse").success and host_steps


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x) ** 2, True),
        (lambda x: x.reshape(-1, 3) @ np.ones((3, 3)), True),
        (lambda x: np.ones((50, N)) @ x, False),
        (lambda x: jnp.sum(jnp.cos(x[:, None] - x)), False),
        (jnp.cumsum, False),
    ],
)
def test_a_function_that_mixes_its_unknowns_is_not_even_tried(function, expected):
    assert looks_sparse(function, ZEROS) == expected


def test_traced_indices_are_refused_but_traced_counts_are_not():
    def solve(indices, counts):
        def field(x, indices, counts):
            return x[indices] - counts

        return dnm.find_zero(field, LINE, ZEROS, (indices, counts), solver=SPARSE).point

    order = np.arange(N)[::-1]
    with pytest.raises(ValueError, match="index arrays must be concrete"):
        jax.eval_shape(solve, order, order)
    assert jax.eval_shape(lambda counts: solve(order, counts), order).shape == (N,)


@pytest.mark.slow
def test_a_dense_function_gets_an_error_or_under_jit_a_status():
    def solve(matrix):
        return dnm.find_zero(lambda x: matrix @ x - WALK, LINE, ZEROS, solver=SPARSE)

    with pytest.raises(ValueError, match=r"not sparse.*krylov"):
        solve(random_matrix(0, N, N))
    found = jax.jit(jax.vmap(solve))(np.stack([random_matrix(0, N, N), np.eye(N)]))
    assert found.status.tolist() == [dnm.Status.INVALID_INPUT, dnm.Status.CONVERGED]
    assert "not sparse" in found.message
    assert_close(found.point[1], WALK)


@pytest.mark.slow
def test_a_factor_that_would_not_fit_is_refused():
    size = 60_000
    i, j = np.random.default_rng(0).integers(size, size=(2, 4 * size))
    with pytest.raises(ValueError, match=r"would not fit.*krylov"):
        dnm.least_squares(
            lambda x: (x[i] - x[j], x - 1), dnm.Euclidean(size), np.zeros(size), solver=SPARSE
        )


def test_a_manifold_that_is_all_one_block_is_refused():
    with pytest.raises(ValueError, match=r"small parts.*SPD\(30\)"):
        dnm.minimize(jnp.trace, dnm.SPD(30), np.eye(30), solver=SPARSE)


def test_a_preconditioner_is_refused():
    with pytest.raises(ValueError, match='not linear_solver="sparse"'):
        dnm.DampedNewton(linear_solver="sparse", preconditioner=lambda x, v: v)
