"""Fits from vision and microscopy: free gauges, distant points, and unknowns with no effect."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation

import jaxdnm as dnm
from tests.helpers import assert_close

FOCAL_LENGTH = 500


def project(cameras, landmarks, xp=jnp):
    local = xp.sum(cameras[:, :3, :3] * (landmarks - cameras[:, :3, 3])[:, :, None], axis=1)
    return FOCAL_LENGTH * local[:, :2] / local[:, 2:]


def scene(seed, count, depths, noise):
    """Four cameras in a row, which all see all the landmarks. Gives the pixels and the truth."""
    rng, cameras = np.random.default_rng(seed), np.tile(np.eye(4), (4, 1, 1))
    cameras[:, :3, :3] = Rotation.from_rotvec(rng.normal(0, 0.1, (4, 3))).as_matrix()
    cameras[:, :3, 3] = np.c_[np.linspace(-1, 1, 4), rng.normal(0, 0.2, (4, 2))]
    landmarks = rng.normal([0, 0, 6], 1, (count, 3))
    landmarks[: len(depths)] *= np.reshape(depths, (-1, 1)) / 6
    views, seen = np.divmod(np.arange(4 * count), count)
    pixels = project(cameras[views], landmarks[seen], np) + rng.normal(0, noise, (len(seen), 2))
    return (views, seen, pixels), (cameras, landmarks)


def adjust(observations, truth, anchored, linear_solver):
    """From a start that is 2% off. An anchor holds the first camera, and the scale."""
    rng, (cameras, landmarks) = np.random.default_rng(0), truth
    start = cameras.copy(), landmarks * rng.normal(1, 0.02, landmarks.shape)
    start[0][:, :3, 3] += rng.normal(0, 0.02, (4, 3))
    start[0][:, :3, :3] @= Rotation.from_rotvec(rng.normal(0, 0.02, (4, 3))).as_matrix()

    def residuals(x, views, seen, pixels):
        anchor = x[0][0] - cameras[0], x[0][-1, 0, 3] - cameras[-1, 0, 3]
        return project(x[0][views], x[1][seen]) - pixels, [1e3 * a for a in anchor if anchored]

    space = dnm.Product((dnm.Power(dnm.SpecialEuclidean(3), 4), dnm.Euclidean(len(landmarks), 3)))
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.least_squares(residuals, space, start, observations, solver=solver)


def least_cost(observations, truth):
    """By SciPy, from the truth."""
    (views, seen, pixels), (cameras, landmarks) = observations, truth

    def residuals(v):
        moved = cameras.copy()
        moved[:, :3, :3] @= Rotation.from_rotvec(v[:12].reshape(4, 3)).as_matrix()
        moved[:, :3, 3] += v[12:24].reshape(4, 3)
        return np.ravel(project(moved[views], v[24:].reshape(-1, 3)[seen], np) - pixels)

    start = np.r_[np.zeros(24), landmarks.ravel()]
    return scipy.optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-13).cost


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["sparse", "dense"])
def test_bundle_adjustment_with_no_camera_held_ends_in_a_valley_of_minima(linear_solver):
    for seed in range(6):
        problem = scene(seed, 20, [], 0.5)
        found = adjust(*problem, anchored=False, linear_solver=linear_solver)
        assert found.success and not found.regular, found.message
        assert_close(found.value, least_cost(*problem), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["dense", "krylov", "sparse"])
def test_no_distant_landmark_leaps_behind_the_cameras(linear_solver):
    for seed in (*range(8), 12):
        problem = scene(seed, 30, [3000, 4000, 5000, 6000], 0.002)
        found = adjust(*problem, anchored=True, linear_solver=linear_solver)
        assert found.success and np.all(found.point[1][:, 2] > 0), found.message
        assert_close(found.value, least_cost(*problem), 1e-6)


def spot(w, xp=jnp):
    """An elliptical Gaussian: its height, centre, two widths, angle and background."""
    offsets = np.indices((15, 15), w.dtype).reshape(2, -1) - w[1:3, None]
    cosine, sine = xp.cos(w[5]), xp.sin(w[5])
    along = xp.array([[cosine, sine], [-sine, cosine]]) @ offsets / w[3:5, None]
    return w[0] * xp.exp(-xp.sum(along**2, axis=0) / 2) + w[6]


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_round_spot_is_fitted_though_its_angle_is_free(dtype):
    for rng in map(np.random.default_rng, range(12)):
        height, width = 10 ** rng.uniform(0, 3), rng.uniform(1.5, 3)
        truth = np.array([height, *rng.normal(7, 0.5, 2), width, width, 0, 1])
        image, start = dtype(spot(truth, np)), dtype([0.8 * height, 7, 7, 2.5, 2.5, 0, 0])
        found = dnm.least_squares(lambda w, y: spot(w) - y, dnm.Euclidean(7), start, (image,))
        assert found.success, found.message
        assert_close(np.delete(found.point, 5), np.delete(truth, 5), 100 * np.finfo(dtype).eps)
