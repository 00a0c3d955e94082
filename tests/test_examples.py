import re
import runpy

import jax
import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot
from pyriemann.geometry.distance import pairwise_distance
from pyriemann.tangentspace import TangentSpace
from sklearn.mixture import GaussianMixture

from benchmarks.judges import oracles
from benchmarks.problems import scans
from tests.helpers import ROOT, assert_close

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    pyplot.close("all")


def test_demo_solves_everything_and_saves_a_plot(run, capsys, tmp_path):
    run("demo")
    solved = re.findall(r" (\d+) +\d+ +\de[-+]\d\d ", capsys.readouterr().out)
    assert solved == ["1", "1", "1", "1", "1000"]
    assert (tmp_path / "build" / "demo.png").exists()


def test_hand_signs_beat_chance_on_every_held_out_recording(run):
    accuracy = run("hand_signs")["accuracy"]
    assert len(accuracy) == 4 and min(accuracy.values()) > 0.4


def test_the_clusters_are_a_fixed_point_and_the_features_are_pyriemanns(run):
    names = run("cluster_covariances")
    covs, centres, clusters = (np.asarray(names[k]) for k in ("covs", "centres", "clusters"))
    assert np.array_equal(pairwise_distance(covs, centres).argmin(axis=1), clusters)
    assert all(oracles.mean_gradient(c, covs[clusters == k]) < 1e-10 for k, c in enumerate(centres))
    assert_close(names["features"], TangentSpace().fit_transform(covs), 1e-7)


def test_smoothed_tensors_are_means(run):
    names = run("smooth_tensors")
    interior = np.all(names["neighbours"] >= 0, axis=1)
    sets = names["tensors"][names["neighbours"][interior]]
    assert np.all(names["means"].success)
    assert np.all(oracles.mean_gradient(names["means"].point[interior], sets) < 1e-10)


def test_each_denoised_tensor_is_a_weighted_mean_of_its_measurement_and_its_neighbours(run):
    names = run("denoise_tensors")
    image, pairs = np.asarray(names["found"].point), np.c_[names["first"], names["second"]]
    assert names["found"].regular
    for voxel in range(0, len(image), 50):
        others = pairs[:, ::-1][pairs == voxel]
        whitener = np.linalg.inv(np.linalg.cholesky(image[voxel]))
        mats = whitener @ np.vstack([names["tensors"][[voxel]], image[others]]) @ whitener.T
        values, vectors = np.linalg.eigh(mats)
        weights = names["WEIGHT"] / np.sqrt(
            names["EDGE"] ** 2 + np.sum(np.log(values) ** 2, axis=1)
        )
        weights[0] = 2
        pulls = weights[:, None, None] * (vectors * np.log(values)[:, None]) @ vectors.mT
        assert_close(pulls.sum(axis=0), np.zeros((3, 3)), 1e-9)


def test_every_voxel_is_fitted_and_those_with_no_definite_tensor_are_singular(run):
    names, scan = run("fit_tensors"), scans.Scan()
    found, signals = names["fits"], names["signals"]
    definite = [scan.has_definite_fit(signal / signal[0]) for signal in signals]
    assert np.all(found.success) and np.all(np.isfinite(names["errors"]))
    assert (~names["is_singular"]).tolist() == definite and not all(definite)
    best = scan.scipy(signals[0] / signals[0, 0])
    jacobian, misfit = (
        scan.flat_jacobian(best, None),
        scan.flat_residuals(best, signals[0] / signals[0, 0]),
    )
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)) * (misfit @ misfit) / (65 - 7))
    assert_close(found.point[1][0][np.triu_indices(3)], best[1:], 1e-6)
    assert_close(names["errors"][0][np.triu_indices(3)], errors[1:], 1e-6)


def test_a_robust_loss_sees_through_false_loop_closures(run):
    names = run("pose_graph")
    assert names["found"].success
    assert names["error"]["Cauchy loss"] < 0.5 and names["error"]["Plain"] > 2


def test_the_sparse_fit_keeps_the_samples_other_entries(run):
    """That and the zeros characterise it, as Dempster showed."""
    names = run("sparse_precision")
    found, (rows, columns) = names["found"], names["unlinked"]
    change = np.array(found.point - names["sample"])
    change[rows, columns] = change[columns, rows] = 0
    assert found.success
    assert_close(change, 0 * change, 1e-8)
    assert_close(np.linalg.inv(found.point)[rows, columns], 0 * rows)


def test_the_nearest_correlation_matrix_is_that_of_alternating_projections(run):
    names = run("nearest_correlation")
    matrix, correction = names["pairwise"], 0
    for _ in range(1000):
        values, vectors = np.linalg.eigh(shifted := matrix - correction)
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = matrix - shifted
        np.fill_diagonal(matrix, 1)
    assert names["found"].success and np.linalg.eigvalsh(names["pairwise"])[0] < -0.1
    assert_close(names["nearest"], matrix)


def test_the_radar_code_has_constant_power_and_no_near_sidelobes(run):
    found = run("radar_code")["found"]
    code = np.asarray(found.point)
    lags = np.correlate(code, code, "full")[len(code) :]
    assert found.success
    assert_close((np.abs(code), lags[:32]), (np.ones(128), np.zeros(32)))


def test_just_the_grasps_that_a_linear_programme_can_balance_are_held(run):
    names = run("grasping")
    grasps, angles, friction = names["grasps"], names["angles"], names["FRICTION"]
    is_held = np.asarray(grasps.success)
    assert np.array_equal(grasps.status, np.where(is_held, 0, 5)) and 0.1 < is_held.mean() < 0.9
    balance, _ = jax.vmap(names["imbalance"])(grasps.point[is_held], angles[is_held])
    assert_close(balance, 0 * balance, 1e-9)
    assert np.all((abs(names["tangential"]) < friction * names["normal"])[is_held])
    for pair, held in zip(angles[::7], is_held[::7], strict=True):
        cos, sin = np.cos(pair).repeat(2), np.sin(pair).repeat(2)
        slip = friction * np.array([1, -1, 1, -1])
        edges = np.stack([-cos - slip * sin, slip * cos - sin, slip])
        assert scipy.optimize.linprog(np.ones(4), A_eq=edges, b_eq=-names["LOAD"]).success == held


def test_the_estimated_state_is_singular_and_within_its_error_bars_of_the_truth(run):
    names = run("tomography")
    estimate, errors = names["estimate"]["entries"], names["errors"]["entries"]
    assert np.linalg.matrix_rank(names["found"].point, 1e-14) < 4
    assert np.all(abs(estimate - names["truth"].real) < 3 * errors) and np.all(errors < 0.02)


def test_riccati_solution_and_slope_match_the_closed_form(run):
    def exact(effort):
        root = effort**0.5
        side = (1 + 2 * root) ** 0.5
        return jax.numpy.array([[side, root], [root, root * side]])

    names = run("riccati")
    assert_close((names["solution"], names["slope"]), jax.jvp(exact, (1.0,), (1.0,)))


def test_damping_widens_the_basin_to_the_whole_map(run):
    share = run("basins")["share"]
    assert share["Undamped"] < 0.6 and share["Damped"] == 1


def test_the_sweep_of_sigma_ends_quadratically_from_every_start(run):
    names = run("sweep_sigma")
    errors = np.asarray(names["errors"])
    assert np.all(names["found"].success) and np.all(np.nanmin(errors, axis=-1) < 1e-13)
    is_near = (errors[..., :-1] < 1e-2) & (errors[..., :-1] > 1e-6)
    assert is_near.sum() >= 36
    assert np.all(errors[..., 1:][is_near] < errors[..., :-1][is_near] ** 2)


def test_the_best_mixture_is_scikit_learns_and_no_runaway(run):
    names = run("mixture")
    plain, x = names["plain"], names["x"]
    best = jax.device_get(plain.best().point)
    starts = {"weights_init": best["weights"], "means_init": best["means"]}
    starts["precisions_init"] = np.linalg.inv(best["covs"])
    peer = GaussianMixture(3, reg_covar=0, tol=1e-12, **starts).fit(x)
    assert_close((best["means"], best["covs"]), (peer.means_, peer.covariances_), 1e-8)
    assert plain.value.min() < plain.best().value - 10 and "turns singular" in plain.message
    # Classes that overlap are less certain than counts would be.
    weights, errors = names["best"].point["weights"], names["errors"]["weights"]
    ratios = errors / np.sqrt(weights * (1 - weights) / len(x))
    assert np.all(names["tamed"].success) and np.all((ratios > 0.95) & (ratios < 1.5))


def test_the_network_learns_the_signs_with_orthonormal_filters(run):
    names = run("train_network")
    filters = names["params"]["filters"]
    assert_close(filters.T @ filters, np.eye(4))
    assert names["scores"][0] < 0.3 and names["scores"][names["STEPS"]] > 0.8
