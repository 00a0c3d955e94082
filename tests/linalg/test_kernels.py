import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdnm.linalg import basic
from jaxdnm.linalg.batched import jacobi_svd
from tests.helpers import assert_close, random_definite, random_matrix, seeds

SHAPES = [(2, float), (3, float), (4, float), (3, complex), (4, complex)]


@pytest.mark.parametrize(("n", "dtype"), SHAPES)
def test_small_kernels_keep_relative_accuracy_on_graded_matrices(n, dtype):
    scales = 10 ** np.random.default_rng(0).uniform(-12, 12, (20, n, 1))
    batch = random_definite(1, 20, n, n, dtype=dtype, spread=0.5) * scales * scales.mT
    factors, inverses = basic.cholesky(batch), basic.inverse(batch)
    for i, a in enumerate(batch):
        with mpmath.workdps(100):
            inverse = np.array((mpmath.matrix(a) ** -1).tolist(), dtype)
        assert_close(factors[i] / scales[i], np.linalg.cholesky(a) / scales[i], 1e-14)
        grading = scales[i] * scales[i].T
        assert_close(inverses[i] * grading, inverse * grading, 1e-13)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_small_inverse_is_as_accurate_as_lapack_near_singularity(n):
    a = random_definite(0, 500, n, n, spread=9)
    ours, theirs = (
        np.abs(a @ inverse - np.eye(n)).max(axis=(1, 2)) / np.linalg.cond(a)
        for inverse in (np.asarray(basic.inverse(a)), np.linalg.inv(a))
    )
    assert ours.max() <= 4 * theirs.max()


@given(seed=seeds, exponent=st.integers(-290, 290))
def test_norm_is_right_at_any_scale(seed, exponent):
    v = random_matrix(seed, 7)
    assert_close(basic.norm(v * 10.0**exponent), np.linalg.norm(v) * 10.0**exponent, 1e-14)
    single = np.float32(10.0 ** (exponent // 9))
    assert_close(basic.norm(v.astype(np.float32) * single), np.linalg.norm(v) * single, 1e-6)


@given(seed=seeds, n=st.sampled_from([33, 40]), lost=st.sampled_from([0, 1, 20, 33]))
def test_jacobi_svd_matches_lapack_at_any_rank(seed, n, lost):
    a = 1e30 * random_matrix(seed, n, n - lost) @ random_matrix(seed + 1, n - lost, n)
    left, values, right = jax.jit(jacobi_svd)(a)
    assert_close((values, left * values @ right), (np.linalg.svdvals(a), a), 1e-13)
    assert_close((left.T @ left, right @ right.T), (np.eye(n), np.eye(n)), 1e-13)
