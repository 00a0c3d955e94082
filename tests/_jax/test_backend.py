"""An accelerator's code: run on the CPU, and lowered for the accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.problems.fit_families import misfit
from benchmarks.problems.spd import student_t, student_t_samples
from jaxdnm._jax import backend
from jaxdnm.linalg.batched import svd
from tests.helpers import (
    ROOT,
    assert_close,
    assert_solved,
    barrier,
    each_dtype,
    random_definite,
    random_matrix,
)


def fit(x):
    n = x.shape[1]
    return dnm.minimize(student_t, dnm.SPD(n), jnp.eye(n, dtype=x.dtype), (x,)).point


def on_stiefel(x):
    start, solver = jnp.eye(6, 2, dtype=x.dtype), dnm.DampedNewton(retraction=False)
    return dnm.find_zero(lambda q: x.T @ x @ q, dnm.Stiefel(6, 2), start, solver=solver).point


def in_other_geometries(x):
    low_rank = dnm.least_squares(
        lambda p: p[0] @ p[1].T - x, dnm.FixedRank(36, 6, 5), (x[:, 1:], x[:6, 1:])
    )
    return low_rank.point, dnm.karcher_mean(x.reshape(-1, 6, 6), metric="bures-wasserstein").point


def constrained_fit(x):
    limits = {"bounds": (0, None), "equality": lambda w: w.sum() - 1}
    return dnm.least_squares(lambda w: x @ w - 1, dnm.Euclidean(6), x[0], **limits).point


@pytest.mark.grid
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda x: barrier(fit(x))),
        lambda x: jax.vmap(fit)(x.reshape(2, -1, 6)),
        lambda x: dnm.karcher_mean(x.reshape(-1, 6, 6)).point,
        lambda x: (dnm.tyler_scatter(x).point, on_stiefel(x)),
        constrained_fit,
        in_other_geometries,
    ],
    ids=["gradient", "batch", "mean", "others", "fit", "geometries"],
)
def test_solve_lowers_for_accelerators_in_full_precision_with_no_callback(
    platform, function, monkeypatch
):
    x = student_t_samples(36, 6).astype(np.float32)
    with backend.path_of("tpu" if platform == "tpu" else "gpu"):
        text = jax.export.export(jax.jit(function), platforms=[platform])(x).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"@\w*callback|stablehlo\.(send|recv|outfeed)", text)


@pytest.mark.slow
def test_float32_needs_no_float64_on_a_tpu_in_64_bit_mode():
    def solves(x):
        mats = x.reshape(-1, 3, 3)
        means = dnm.karcher_mean(mats).point + dnm.geometric_median(mats, [1, 2, 3, 4]).point
        fits = dnm.student_t_fit(x, 4.0).point["scatter"] + dnm.tyler_scatter(x).point
        return jnp.sum(means + fits + fit(x)) + jnp.sum(dnm.student_t_scatter(x, 4).point)

    x = student_t_samples(12, 3).astype(np.float32)
    text = jax.export.export(jax.jit(jax.value_and_grad(solves)), platforms=["tpu"])(
        x
    ).mlir_module()
    # Python's numbers enter as scalars, and JAX's own eigh keeps a few.
    operations = set(re.findall(r"stablehlo\.(\w+).*xf64>", text))
    assert "xf32>" in text and operations <= {"constant", "convert", "broadcast_in_dim"}


@pytest.mark.slow
def test_a_batch_of_dense_solves_needs_no_svd_from_cuda():
    def solve(b):
        return dnm.find_zero(lambda x: x**3 - b, dnm.Euclidean(40), jnp.ones(40)).point

    def lowered(function, *shape):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(
            np.ones(shape)
        ).mlir_module()

    assert "gesvd" in lowered(solve, 40) and "gesvd" not in lowered(jax.vmap(solve), 3, 40)


@pytest.fixture
def gpu_path():
    with backend.path_of("gpu"):
        yield


def test_only_one_module_asks_which_backend_there_is():
    paths = (ROOT / "jaxdnm").rglob("*.py")
    asks = r"default_backend|platform_dependent|\.platform\b(?!\()"
    assert [path.name for path in paths if re.search(asks, path.read_text())] == ["backend.py"]


def test_the_two_paths_never_share_a_program():
    def lowered():
        return jax.jit(mean).lower(random_definite(0, 7, 5, 5)).as_text()

    def mean(mats):
        return dnm.karcher_mean(mats).point

    with backend.path_of("cpu"):
        on_cpu = lowered()
    with backend.path_of("gpu"):
        assert lowered() != on_cpu


@pytest.mark.grid
@each_dtype
def test_a_gpus_batch_of_means_is_numpys(dtype, gpu_path):
    sets = spd.voxel_sets(50).astype(dtype)
    sets[3, 0] *= -1
    found, good = dnm.batch_map(dnm.karcher_mean, sets), np.arange(50) != 3
    assert found.success.tolist() == good.tolist()
    errors = oracles.relative_errors(
        found.point[good], oracles.karcher_means(np.float64(sets[good]))
    )
    assert np.max(errors) < np.finfo(dtype).eps ** 0.6


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean", "bures-wasserstein"])
def test_a_gpus_mean_of_many_matrices_is_the_cpus(metric):
    mats = spd.load("emg")["covs"][:700]
    expected = dnm.karcher_mean(mats, metric=metric).point
    with backend.path_of("gpu"):
        assert_solved(dnm.karcher_mean(mats, metric=metric), expected)


def test_a_gpus_batch_of_fits_is_numpys_and_keeps_a_bad_one_apart(gpu_path):
    designs, ys = random_matrix(0, 20, 9, 2), random_matrix(1, 20, 9)
    ys[3], good = np.nan, np.arange(20) != 3
    found = dnm.batch_map(
        lambda args: dnm.least_squares(misfit, dnm.Euclidean(2), np.zeros(2), args), (designs, ys)
    )
    assert found.success.tolist() == good.tolist()
    assert_close(found.point[good], (np.linalg.pinv(designs) @ ys[..., None])[..., 0][good])


def test_a_gpus_batch_of_svds_is_taken_by_rotations(gpu_path):
    mats = random_matrix(0, 3, 40, 40)
    program = jax.jit(jax.vmap(svd)).lower(mats)
    left, values, right = program.compile()(mats)
    assert "gesdd" not in program.as_text()
    assert_close((values, left * values[:, None] @ right), (np.linalg.svdvals(mats), mats), 1e-13)


@pytest.mark.slow
def test_a_gpus_batch_of_dense_zeros_is_numpys(gpu_path):
    mats, sides = random_matrix(0, 3, 40, 40), random_matrix(1, 3, 40)

    def solve(a, b):
        return dnm.find_zero(lambda x: a @ jnp.sinh(x) - b, dnm.Euclidean(40), np.zeros(40))

    expected = np.arcsinh(np.linalg.solve(mats, sides[..., None])[..., 0])
    assert_solved(jax.vmap(solve)(mats, sides), expected)
