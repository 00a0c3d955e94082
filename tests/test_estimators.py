import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.covariance import covariance_mest
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.median import median_riemann

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems.spd import fmri_signals, load
from tests.helpers import assert_close, assert_solved, random_definite, random_matrix, seeds


@pytest.mark.parametrize(("name", "key"), [("emg", "covs"), ("dti_small64", "tensors")])
def test_mean_of_real_data_matches_pyriemann(name, key):
    mats = load(name)[key]
    found = dnm.karcher_mean(mats)
    assert_solved(found, mean_riemann(mats, tol=1e-12, maxiter=200), 1e-7)
    assert found.steps <= 8
    assert np.array_equal(found.point, found.point.T)
    assert oracles.mean_gradient(found.point, mats) < 1e-12
    assert_close(found.value, np.sum(oracles.whitened_logs(found.point, mats) ** 2) / 2 / len(mats))


def test_mean_of_widely_spread_matrices_and_of_a_pair():
    turns = [[[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]] for t in np.radians([0, 60, 120])]
    mats = np.array(turns) @ np.diag(np.exp([4, -4])) @ np.array(turns).mT
    for start in (None, mats[0], np.diag([1e-6, 1e5])):
        assert_solved(dnm.karcher_mean(mats, x0=start), np.eye(2))
    assert_solved(dnm.karcher_mean([np.eye(2), np.diag([4, 9])]), np.diag([2.0, 3]))


def test_weighted_mean_of_complex_matrices_matches_pyriemann():
    mats, weights = random_definite(0, 6, 5, 5, dtype=complex), np.arange(1.0, 7)
    expected = mean_riemann(mats, tol=1e-13, maxiter=200, sample_weight=weights)
    assert_solved(dnm.karcher_mean(mats, weights), expected)


@given(seed=seeds, exponent=st.integers(-26, 26), spread=st.floats(0, 3))
def test_mean_commutes_with_congruence_inversion_reordering_and_scaling(seed, exponent, spread):
    mats, scale = random_definite(seed, 5, 3, 3, spread=spread), 10.0**exponent
    change = np.linalg.qr(random_matrix(seed, 3, 3))[0] * [0.3, 1, 3]
    mean = np.asarray(dnm.karcher_mean(mats).point)
    assert oracles.mean_gradient(mean, mats) < 1e-9
    assert_solved(dnm.karcher_mean(change @ mats @ change.T), change @ mean @ change.T, 1e-9)
    assert_solved(dnm.karcher_mean(np.linalg.inv(mats)), np.linalg.inv(mean), 1e-9)
    assert_solved(dnm.karcher_mean(mats[[3, 0, 4, 2, 1]]), mean, 1e-9)
    assert_solved(dnm.karcher_mean(scale * mats), scale * mean, 1e-9)


def test_median_of_real_data_matches_pyriemann():
    mats = load("emg")["covs"][::6]
    found = dnm.geometric_median(mats)
    assert_solved(found, median_riemann(mats, tol=1e-11, maxiter=500), 1e-7)
    assert oracles.median_gradient(found.point, mats) < 1e-10


def test_median_may_lie_on_a_data_point():
    mats, line = random_definite(0, 5, 2, 2), np.exp([0, 1, 2, 3, 9])[:, None, None] * np.eye(2)
    ones = np.ones(5)
    assert_solved(dnm.geometric_median(line, ones), line[2])
    assert_solved(dnm.geometric_median(line, ones, x0=line[0]), line[2])
    assert_solved(dnm.geometric_median(mats, [0.501, 0.499, 0, 0, 0]), mats[0])
    assert_solved(dnm.geometric_median(mats, [1, 1, 5, 1, 1]), mats[2])
    assert_solved(dnm.geometric_median(mats[[0, 1, 1, 2, 1]], ones), mats[1])
    assert_solved(dnm.geometric_median(mats[[1] * 5], ones), mats[1])
    assert_solved(dnm.geometric_median(line, ones, x0=np.eye(2, dtype=np.float32)), line[2], 1e-5)


def test_medians_of_many_small_sets_satisfy_the_optimality_condition():
    mats = random_definite(0, 500, 4, 2, 2, spread=2)
    weights = np.random.default_rng(0).dirichlet(np.ones(4), 500)
    found = jax.vmap(dnm.geometric_median)(mats, weights)
    logs = oracles.whitened_logs(found.point, mats)
    lengths = np.linalg.norm(logs, axis=(2, 3))
    on_point = lengths < 1e-9
    pull = np.einsum("bk,bkij->bij", weights / np.where(on_point, np.inf, lengths), logs)
    assert np.all(found.success) and 0 < np.sum(on_point) < 500
    assert np.all(np.linalg.norm(pull, axis=(1, 2)) <= np.sum(weights * on_point, axis=1) + 1e-7)


def peer_scatter(x, kind, **options):
    return covariance_mest(x.T, kind, tol=1e-13, n_iter_max=9999, assume_centered=True, **options)


def test_student_t_scatter_matches_pyriemann():
    x = fmri_signals()
    found = dnm.student_t_scatter(x, 4)
    # pyRiemann's weights are those of complex data, whose nu is twice the real one.
    assert_solved(found, peer_scatter(x, "stu", nu=8), 1e-7)
    assert oracles.student_t_gradient(found.point, x, 4) < 1e-10


def test_tyler_scatter_matches_pyriemann_and_ignores_zero_rows_and_row_scales():
    x = fmri_signals()
    expected = peer_scatter(x[5:], "tyl")
    found = dnm.tyler_scatter(x * np.r_[np.zeros(5), np.logspace(-100, 100, 245)][:, None])
    assert_solved(found, expected, 1e-7)
    assert_close(np.trace(found.point), 28.0, 1e-14)
    assert oracles.student_t_gradient(found.point, x[5:], 0) < 1e-10


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-12, 1e-9), (1e9, -1e12)])
def test_student_t_fit_satisfies_its_equations_in_any_units(scale, shift):
    x = scale * fmri_signals() + shift
    found = dnm.student_t_fit(x, 4)
    centred, scatter = x - found.point["location"], found.point["scatter"]
    weights = 1 / (4 + np.sum(centred @ np.linalg.inv(scatter) * centred, axis=1))
    assert found.success and found.steps < 20
    assert oracles.student_t_gradient(scatter, np.asarray(centred), 4) < 1e-9
    assert np.max(np.abs(weights @ centred / weights.sum())) < 1e-9 * scale


def test_scatter_that_does_not_exist_is_no_success():
    x = random_matrix(0, 20, 2)
    x[:15, 1] = 0
    assert not dnm.tyler_scatter(x).success
    x[:18, 1] = 0
    assert not dnm.student_t_fit(x, 3).success


def test_one_huge_outlier_changes_little():
    x = random_matrix(0, 20, 2)
    for estimator in (dnm.student_t_scatter, dnm.student_t_fit):
        far, huge = (estimator(np.vstack([[o, 0.7 * o], x[1:]]), 3) for o in (1e8, 1e20))
        assert_solved(huge, far.point, 1e-6)


def test_median_of_scalars_is_a_weighted_median():
    rng = np.random.default_rng(0)
    values, weights = np.exp(3 * rng.normal(size=(300, 4))), rng.dirichlet(np.ones(4), 300)
    weights[:100] = 0.25
    found = jax.vmap(dnm.geometric_median)(values[..., None, None], weights)
    assert np.all(found.success)
    ratios = values / found.point[:, 0]
    for side in (ratios < 1 - 1e-9, ratios > 1 + 1e-9):
        assert np.all(np.sum(weights * side, axis=1) <= 0.5 + 1e-12)


def test_estimators_take_any_solver_and_keep_float32():
    x = fmri_signals()[:, :2].astype(np.float32)
    found = dnm.student_t_scatter(x, 4, solver=dnm.DampedNewton.published(), history=True)
    assert found.success and found.point.dtype == np.float32 and found.history is not None
    assert oracles.student_t_gradient(found.point, x.astype(float), 4) < 1e-5
