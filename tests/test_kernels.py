import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from jaxdnm.linalg import basic, krylov
from jaxdnm.linalg.jacobi_svd import jacobi_svd
from jaxdnm.tracing.traced import trace
from tests.helpers import assert_close, random_definite, random_hermitian, random_matrix, seeds

SHAPES = [(1, float), (2, float), (3, float), (4, float), (3, complex), (4, complex)]
EPS = np.finfo(float).eps


def hard_matrices(n, dtype):
    """Generic, clustered, nearly singular, sparse, huge and tiny."""
    generic = random_hermitian(0, 4000, n, n, dtype=dtype)
    vectors, rng = np.linalg.eigh(generic)[1], np.random.default_rng(1)
    spread = 10 ** rng.uniform(-17, 0, (4000, 1, n))
    built = [(vectors * values) @ vectors.conj().mT for values in (spread, 1 + spread)]
    stack = np.concatenate([generic, *built, np.round(generic), 1e200 * generic, 1e-200 * generic])
    return (stack + stack.conj().mT) / 2


@pytest.mark.parametrize(("n", "dtype"), SHAPES)
def test_small_eigh_is_backward_stable(n, dtype):
    a = hard_matrices(n, dtype)
    values, vectors = map(np.asarray, basic.eigh(jnp.asarray(a)))
    size = np.abs(a).max(axis=(1, 2), keepdims=True)
    assert np.all(np.abs(a @ vectors - vectors * values[:, None]) <= 20 * EPS * size)
    assert np.all(np.abs(vectors.conj().mT @ vectors - np.eye(n)) <= 20 * EPS)


@pytest.mark.parametrize(("n", "dtype"), SHAPES[1:])
def test_small_kernels_keep_relative_accuracy_on_graded_matrices(n, dtype):
    scales = 10 ** np.random.default_rng(0).uniform(-12, 12, (20, n, 1))
    batch = random_definite(1, 20, n, n, dtype=dtype, spread=0.5) * scales * scales.mT
    values, factors, inverses = (f(batch) for f in (basic.eigh, basic.cholesky, basic.inverse))
    for i, a in enumerate(batch):
        with mpmath.workdps(100):
            exact = np.array(mpmath.eigh(mpmath.matrix(a))[0].tolist(), float).ravel()
            inverse = np.array((mpmath.matrix(a) ** -1).tolist(), dtype)
        np.testing.assert_allclose(np.sort(values[0][i]), exact, rtol=1e-14)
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


@pytest.mark.parametrize("n", [3, 6])
def test_rewritten_inv_and_slogdet_agree_with_jax_and_need_no_solves(n):
    def function(a):
        sign, logarithm = jnp.linalg.slogdet(a)
        return sign * logarithm + jnp.sum(jnp.linalg.inv(a) ** 2 * jnp.arange(n))

    a, u = random_matrix(0, 20, n, n), random_matrix(1, n, n)
    a[0] = np.eye(n)[::-1]
    staged, constants = trace(function, a[0])

    def expansion(f):
        return jax.jit(jax.vmap(lambda a: jax.jvp(jax.value_and_grad(f), (a,), (u,))))(a)

    assert_close(expansion(lambda a: staged(constants, a)), expansion(function))
    product = jax.linearize(jax.grad(lambda a: staged(constants, a)), a[0])[1]
    assert "solve" not in str(jax.make_jaxpr(product)(u))


def test_a_users_function_named_inv_is_left_alone():
    @jax.jit
    def inv(a):
        return 2 * a

    staged, constants = trace(lambda a: inv(a), np.eye(2))
    assert_close(staged(constants, np.eye(2)), 2 * np.eye(2))


@given(seed=seeds, exponent=st.integers(-290, 290))
def test_norm_is_right_at_any_scale(seed, exponent):
    v = random_matrix(seed, 7)
    assert_close(basic.norm(v * 10.0**exponent), np.linalg.norm(v) * 10.0**exponent, 1e-14)
    single = np.float32(10.0 ** (exponent // 9))
    assert_close(basic.norm(v.astype(np.float32) * single), np.linalg.norm(v) * single, 1e-6)


LIMITS = krylov.Limits(1e-11, 400)


@jax.jit
def solve_by_cg(a, b, diagonal):
    return krylov.cg(lambda v: a @ v, b, lambda v: v / diagonal, LIMITS, jnp.inf)


@jax.jit
def solve_by_minres(a, b, diagonal):
    return krylov.minres(lambda v: a @ v, b, lambda v: v / diagonal, LIMITS)


@jax.jit
def solve_by_gmres(a, b, diagonal):
    return krylov.gmres(lambda v: a @ v, b, lambda v: v / diagonal, LIMITS, restart=8)


@given(seed=seeds, scale=st.sampled_from([1e-100, 1.0, 1e100]))
def test_krylov_methods_match_scipy(seed, scale):
    b, diagonal = random_matrix(seed, 20), np.linspace(1, 2, 20)
    for solve, oracle, a in (
        (
            lambda *args: solve_by_cg(*args)[0],
            scipy.sparse.linalg.cg,
            random_definite(seed, 20, 20),
        ),
        (solve_by_minres, scipy.sparse.linalg.minres, random_hermitian(seed, 20, 20)),
        (solve_by_gmres, scipy.sparse.linalg.gmres, random_matrix(seed, 20, 20) + 9 * np.eye(20)),
    ):
        result = solve(scale * a, scale * b, diagonal)
        assert result.solved
        assert_close(result.solution, oracle(a, b, rtol=1e-14)[0], 1e-7)
        assert_close(b - result.residual / scale, a @ result.solution)


def test_cg_exits_on_negative_curvature():
    a = np.diag(np.r_[-1, np.arange(1.0, 20)])
    result, exit = solve_by_cg(a, np.ones(20), np.ones(20))
    assert exit.taken and not result.solved
    assert exit.direction @ a @ exit.direction < 0


def test_failures_are_reported():
    ones, first = np.ones(20), np.eye(20)[0]
    assert not solve_by_gmres(np.roll(np.eye(20), 1, axis=0), first, ones).solved
    for solve in (solve_by_minres, solve_by_gmres):
        assert not solve(np.diag(np.arange(20.0)), ones, ones).solved
        assert not solve(np.full((20, 20), np.nan), ones, ones).solved


@given(seed=seeds, n=st.sampled_from([33, 40]), lost=st.sampled_from([0, 1, 20, 33]))
def test_jacobi_svd_matches_lapack_at_any_rank(seed, n, lost):
    a = 1e30 * random_matrix(seed, n, n - lost) @ random_matrix(seed + 1, n - lost, n)
    left, values, right = jax.jit(jacobi_svd)(a)
    assert_close((values, left * values @ right), (np.linalg.svdvals(a), a), 1e-13)
    assert_close((left.T @ left, right @ right.T), (np.eye(n), np.eye(n)), 1e-13)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-14), (np.complex64, 1e-5)])
@pytest.mark.parametrize("product", [lambda a, v: a.T @ v, lambda a, v: v @ a])
def test_a_large_complex_matrix_meets_a_vector_in_real_products(product, dtype, tolerance):
    a, v = (dtype(random_matrix(0, *shape, dtype=complex)) for shape in ((90, 50), (90,)))
    traced, values = trace(product, a, v)

    def replayed(a, v):
        return traced(values, a, v)

    assert str(jax.make_jaxpr(replayed)(a, v)).count("dot_general") == 4
    assert replayed(a, v).dtype == dtype
    assert_close(replayed(a, v), product(a, v), tolerance)
    slopes = jax.grad(lambda a, v: replayed(a, v)[0], (0, 1), holomorphic=True)(a, v)
    assert_close(slopes, (np.outer(v, np.eye(50)[0]), a[:, 0]), tolerance)
