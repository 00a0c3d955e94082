import jax
import numpy as np
import pytest
from pyriemann.geometry.median import median_riemann

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems.spd import load
from tests.helpers import assert_solved, random_definite


def test_median_of_real_data_matches_pyriemann():
    mats = load("emg")["covs"][::6]
    found = dnm.geometric_median(mats)
    assert_solved(found, median_riemann(mats, tol=1e-11, maxiter=500), 1e-7)
    assert oracles.median_gradient(found.point, mats) < 1e-10


@pytest.mark.slow
def test_median_may_lie_on_a_data_point():
    mats, line = random_definite(0, 5, 2, 2), np.exp([0, 1, 2, 3, 9])[:, None, None] * np.eye(2)
    ones = np.ones(5)
    assert_solved(dnm.geometric_median(line, ones), line[2])
    assert_solved(dnm.geometric_median(line, ones, x0=line[0]), line[2])
    for pair in random_definite(1, 20, 2, 2, 2):
        assert_solved(dnm.geometric_median(pair, [0.501, 0.499]), pair[0])
    assert_solved(dnm.geometric_median(mats, [1, 1, 5, 1, 1]), mats[2])
    assert_solved(dnm.geometric_median(mats[[0, 1, 1, 2, 1]], ones), mats[1])
    assert_solved(dnm.geometric_median(mats[[1] * 5], ones), mats[1])
    assert_solved(dnm.geometric_median(line, ones, x0=np.eye(2, dtype=np.float32)), line[2], 1e-5)


@pytest.mark.slow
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


@pytest.mark.slow
def test_median_of_scalars_is_a_weighted_median():
    rng = np.random.default_rng(0)
    values, weights = np.exp(3 * rng.normal(size=(300, 4))), rng.dirichlet(np.ones(4), 300)
    weights[:100] = 0.25
    found = jax.vmap(dnm.geometric_median)(values[..., None, None], weights)
    assert np.all(found.success)
    ratios = values / found.point[:, 0]
    for side in (ratios < 1 - 1e-9, ratios > 1 + 1e-9):
        assert np.all(np.sum(weights * side, axis=1) <= 0.5 + 1e-12)
