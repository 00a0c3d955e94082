import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems import paper
from benchmarks.problems.spd import PAPER_PROBLEMS, f1, paper_start, with_eigenvalues
from tests.helpers import assert_close, assert_solved

PUBLISHED = dnm.DampedNewton.published()


@pytest.mark.grid
@pytest.mark.parametrize("n", [1, 100])
@pytest.mark.parametrize("row", range(6))
def test_counts_are_those_of_table_1(n, row):
    found = [paper.solve(*PAPER_PROBLEMS[row], n, s) for s in (dnm.Newton(), PUBLISHED)]
    assert all(solution.success for solution in found)
    assert paper.counts(*found) == paper.PRINTED[n][row]


@pytest.mark.grid
@pytest.mark.parametrize("solver", [PUBLISHED, dnm.DampedNewton()], ids=repr)
@pytest.mark.parametrize("problem", PAPER_PROBLEMS, ids=str)
def test_merit_falls_and_the_last_steps_are_full_and_quadratic(solver, problem):
    found = paper.solve(*problem, 100, solver)
    norms = found.history.residual_norm[: found.steps + 1]
    assert found.success
    assert np.all(np.diff(norms) < 0)
    assert np.all(found.history.step_size[found.steps - 1 : found.steps + 1] == 1)
    # Dividing by a √n gives each eigenvalue's relative error, whose constant is about 1.
    errors = norms / (10 if problem[0] == "f1" else 10 / problem[1])
    assert np.all(errors[-2:] <= 2 * errors[-3:-1] ** 2 + 1e-14)


def test_fallback_is_taken_where_newtons_equation_has_no_solution():
    def field(v):
        return jnp.array([v[0] + 2 * v[1] - 3, 2 * v[0] * v[1] - 2])

    # There the derivative is [[1, 2], [3, 6]], and the residual (3, 7) is outside its range.
    start = np.array([3.0, 1.5])
    found = dnm.find_zero(field, dnm.Euclidean(2), start, solver=PUBLISHED, history=True)
    assert found.history.fallback[1] and not found.history.fallback[found.steps]
    assert found.success
    assert np.linalg.norm(field(found.point)) < 1e-14
    first = dnm.find_zero(
        field, dnm.Euclidean(2), start, solver=PUBLISHED, history=True, max_steps=1
    )
    descent = -np.array([[1, 2], [3, 6]]).T @ np.array([3, 7])
    assert_close(first.point, start + first.history.step_size[1] * descent)
    undamped = dnm.find_zero(field, dnm.Euclidean(2), start, solver=dnm.Newton())
    assert undamped.status == dnm.Status.STALLED and "singular" in undamped.message


@pytest.mark.slow
def test_default_does_less_work_than_the_published_method():
    for start, share in ((paper_start(20), 0.75), (with_eigenvalues(np.logspace(-3, 3, 20)), 0.5)):
        ours, theirs = (paper.evaluations(s, start) for s in (dnm.DampedNewton(), PUBLISHED))
        assert ours <= share * theirs


def test_preconditioner_solves_the_papers_equation_in_one_product():
    start = with_eigenvalues(np.logspace(-3, 3, 20))
    found = dnm.find_stationary(f1, dnm.SPD(20), start, (1.0, 0.1), tol=1e-8)
    assert_solved(found, 0.1 * np.eye(20), 1e-8)
    assert found.products == 2 * found.steps


def test_the_undamped_method_comes_back_from_an_overshoot_to_a_matrix_singular_to_rounding():
    def field(p):
        return p - np.eye(6)  # The gradient of f1.

    start = with_eigenvalues(np.logspace(-3, 3, 6))
    found = dnm.find_zero(field, dnm.SPD(6), start, solver=dnm.Newton(), history=True)
    assert_solved(found, np.eye(6))
    assert np.nanmax(found.history.residual_norm) > 1e30
