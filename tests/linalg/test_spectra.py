"""The Jacobi method and the tridiagonal QL iteration, against LAPACK and exact arithmetic."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from jaxdnm import linalg
from jaxdnm._jax import backend
from jaxdnm._kernel import jacobi
from jaxdnm.linalg import spectra
from tests.helpers import assert_close, random_definite, random_hermitian, random_matrix, seeds

orthogonalise = jax.jit(jax.vmap(jacobi.orthogonalise))


def hard_matrices(n, dtype, count=1000):
    """Generic, nearly singular, clustered, of low rank, sparse, huge, tiny and zero."""
    field = complex if np.dtype(dtype).kind == "c" else float
    generic, limits = random_hermitian(0, count, n, n, dtype=field), np.finfo(dtype)
    vectors, rng = np.linalg.eigh(generic)[1], np.random.default_rng(1)
    spread = (limits.eps / 10) ** rng.random((count, 1, n))
    built = [(vectors * v) @ vectors.conj().mT for v in (spread, 1 + spread, spread > 1e-3)]
    scaled = [float(limits.max) ** power * generic for power in (0.9, -0.75)]
    stack = np.concatenate([generic, *built, np.round(generic), *scaled, 0 * generic[:1]])
    return ((stack + stack.conj().mT) / 2).astype(dtype)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("n", "dtype"),
    [(5, "f8"), (1, "f8"), (2, "f8"), (3, "f4"), (4, "c16"), (8, "f4"), (11, "c8"), (16, "f8")],
)
def test_the_jacobi_method_is_backward_stable(n, dtype):
    a, allowed = hard_matrices(n, dtype), (12 + 4 * n) * np.finfo(dtype).eps
    values, vectors = (
        np.asarray(part, np.result_type(part.dtype, "f8")) for part in spectra.eigh(a)
    )
    size = np.linalg.norm(a.astype(vectors.dtype), 2, axis=(1, 2), keepdims=True)
    assert np.all(np.abs(a @ vectors - vectors * values[:, None]) <= allowed * size)
    assert np.all(np.abs(vectors.conj().mT @ vectors - np.eye(n)) <= allowed)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("n", "dtype"), [(17, "f8"), (6, "f8"), (22, "f4"), (20, "c16"), (33, "f8"), (70, "f8")]
)
def test_eigenvalues_match_lapack(n, dtype):
    a = hard_matrices(n, dtype, count=60)
    wilkinson = np.diag(np.abs(np.arange(n) - n // 2)) + np.eye(n, k=1) + np.eye(n, k=-1)
    a[0], a[1], a[2] = wilkinson, np.eye(n, k=1) + np.eye(n, k=-1), np.ones((n, n))
    found, expected = linalg.eigvalsh(a), np.linalg.eigvalsh(a.astype(np.result_type(a, "f8")))
    assert found.dtype == np.finfo(dtype).dtype
    size = np.abs(expected).max(axis=1, keepdims=True)
    assert np.all(np.abs(found - expected) <= (12 + 2 * n) * np.finfo(dtype).eps * size)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("n", "dtype", "path"),
    [
        (7, float, "cpu"),
        (2, float, "cpu"),
        (4, complex, "cpu"),
        (16, float, "cpu"),
        (12, float, "gpu"),
    ],
)
def test_small_eigenvalues_of_graded_matrices_keep_their_relative_accuracy(n, dtype, path):
    scales = 10 ** np.random.default_rng(0).uniform(-40, 40, (5, n, 1))
    batch = random_definite(1, 5, n, n, dtype=dtype, spread=0.5) * scales * scales.mT
    with backend.path_of(path):
        found, alone = linalg.eigvalsh(batch), linalg.eigvalsh(batch[0])
    with mpmath.workdps(220):
        exact = [mpmath.eigh(mpmath.matrix(a), eigvals_only=True).T.tolist()[0] for a in batch]
    np.testing.assert_allclose([alone, *found], np.array([exact[0], *exact], float), rtol=1e-14)


@pytest.mark.parametrize("n", [2, 3, 6, 7])
@given(seed=seeds, grading=st.sampled_from([1, 1e-12, 1e-120]))
def test_rotations_keep_the_gram_matrix_and_leave_orthogonal_rows(n, seed, grading):
    b = random_matrix(seed, 5, n, n) * np.geomspace(1, grading, n)[:, None]
    b[0], b[1] = np.eye(n), np.eye(n) + 1e-9 * b[1]
    rotated = np.asarray(orthogonalise(b)[0])
    lengths = np.linalg.norm(rotated, axis=2, keepdims=True)
    assert_close(rotated.mT @ rotated, b.mT @ b, 1e-14)
    assert_close((rotated / lengths) @ (rotated / lengths).mT, np.tile(np.eye(n), (5, 1, 1)), 1e-14)
    assert_close(np.sum(np.log(lengths), axis=(1, 2)), np.linalg.slogdet(b)[1], 1e-11)


@pytest.mark.parametrize("n", [6, 18])
def test_a_matrix_that_is_not_finite_has_no_eigenvalues_and_spoils_no_other(n):
    batch = random_hermitian(0, 3, n, n)
    batch[0, 0, 1], batch[1, 2, 2] = np.nan, np.inf
    found = linalg.eigvalsh(batch)
    assert np.all(np.isnan(found[:2]))
    assert_close(found[2], np.linalg.eigvalsh(batch[2]), 1e-14)


@pytest.mark.grid
@pytest.mark.parametrize(("n", "dtype"), [(5, float), (3, complex), (18, float)])
def test_eigenvalues_have_two_derivatives(n, dtype):
    a, u = random_hermitian(0, 2, n, n, dtype=dtype)
    weights = random_matrix(1, n)
    slope = jax.grad(lambda t: weights @ linalg.eigvalsh(a + t * u))
    below, at, above = (weights @ scipy.linalg.eigvalsh(a + t * u) for t in (-1e-4, 0, 1e-4))
    assert_close(jax.jit(slope)(0.0), (above - below) / 2e-4, 1e-6)
    assert_close(jax.jit(jax.grad(slope))(0.0), (above - 2 * at + below) / 1e-8, 1e-4)


def test_a_symmetric_function_of_equal_eigenvalues_has_its_gradient_and_a_finite_hessian():
    def logdet(a):
        return jnp.sum(jnp.log(linalg.eigvalsh(a)))

    assert_close(jax.grad(logdet)(2 * np.eye(3)), np.eye(3) / 2, 1e-15)
    assert np.all(np.isfinite(jax.jit(jax.hessian(logdet))(2 * np.eye(3))))


@pytest.mark.slow
@pytest.mark.parametrize("n", [6, 18])
def test_an_exported_function_needs_no_kernel(n):
    a = random_hermitian(0, 4, n, n)
    exported = jax.export.export(jax.jit(linalg.eigvalsh))(a)
    assert_close(exported.call(a), np.linalg.eigvalsh(a), 1e-14)


def test_a_large_graded_matrix_has_a_logarithm_in_single_precision():
    scales = np.geomspace(1, 1e-5, 18)[:, None]
    a = random_definite(0, 18, 18) * scales * scales.T
    vectors, roots, _ = np.linalg.svd(np.linalg.cholesky(a))
    assert_close(linalg.logm(np.float32(a)), vectors * (2 * np.log(roots)) @ vectors.T, 1e-3)
