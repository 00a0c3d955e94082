import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from jaxdnm.linalg import krylov
from tests.helpers import assert_close, random_definite, random_hermitian, random_matrix, seeds

LIMITS = krylov.Stopping(1e-11, 400)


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
