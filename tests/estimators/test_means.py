import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.classification import MDM
from pyriemann.geometry.mean import mean_riemann
from sklearn.model_selection import cross_val_score

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.problems.spd import load
from tests.helpers import (
    assert_close,
    assert_solved,
    random_definite,
    random_matrix,
    seeds,
)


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


EMG = spd.load("emg")


@pytest.mark.slow
def test_our_mean_gives_pyriemanns_classifier_the_same_accuracy():
    def ours(covs, sample_weight=None):
        return np.asarray(dnm.karcher_mean(covs, sample_weight).point)

    scores = [
        cross_val_score(MDM(metric={"mean": m, "distance": "riemann"}), EMG["covs"], EMG["labels"])
        for m in (ours, "riemann")
    ]
    assert np.array_equal(*scores) and scores[0].min() > 0.3
