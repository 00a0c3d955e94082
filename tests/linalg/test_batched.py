"""An accelerator's factorisations of a batch, run on the CPU."""

import jax
import numpy as np
import pytest

import jaxdnm as dnm
from jaxdnm._jax import backend
from jaxdnm.linalg import batched
from tests.helpers import assert_close, random_hermitian, random_matrix


@pytest.mark.grid
@pytest.mark.parametrize(
    ("shape", "dtype"), [((50, 3), complex), ((4, 40), complex), ((45, 34), float)]
)
def test_an_oblong_svd_is_lapacks_at_any_rank(shape, dtype):
    a = np.array(random_matrix(0, 3, *shape, dtype=dtype))
    a[1, :, 1], a[2] = a[1, :, 0], 0
    with backend.path_of("gpu"):
        left, values, right = jax.jit(batched.svd)(a)
    assert_close((values, left * values[:, None] @ right), (np.linalg.svdvals(a), a), 1e-13)
    identity = np.stack([np.eye(min(shape))] * 3)
    assert_close((left.conj().mT @ left, right @ right.conj().mT), (identity, identity), 1e-13)


def test_qr_is_lapacks():
    a = random_matrix(0, 5, 9, 3)
    with backend.path_of("gpu"):
        assert_close(jax.jit(jax.vmap(batched.qr))(a), tuple(np.linalg.qr(a)))


def test_nested_batches_reach_the_library_in_bounded_calls():
    a = random_hermitian(0, 130, 130, 2, 2)
    with backend.path_of("gpu"):
        traced = jax.jit(jax.vmap(batched.eigh)).trace(a)
        assert_close(traced.lower().compile()(a)[1], np.linalg.eigvalsh(a))
    calls = [line for line in traced.lower().as_text().splitlines() if "syevd" in line]
    assert len(calls) == 2 and any(f"<{batched.MOST_IN_ONE_CALL}x2x2" in line for line in calls)


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [dnm.FixedRank(40, 35, 2), dnm.LowRankPSD(40, 2)], ids=repr)
def test_a_batch_of_low_rank_fits_forms_no_factor_one_matrix_at_a_time(manifold):
    def matrix(x):
        return x[0] @ x[1].T if isinstance(x, tuple) else x @ x.T

    starts, truths = (
        jax.vmap(manifold.random_point)(jax.random.split(jax.random.key(i), 3)) for i in (0, 1)
    )
    targets = jax.vmap(matrix)(truths)

    def fit(start, target):
        solver = dnm.DampedNewton(diagnose=False)
        return dnm.least_squares(lambda x: matrix(x) - target, manifold, start, solver=solver)

    with backend.path_of("gpu"):
        traced = jax.jit(jax.vmap(fit)).trace(starts, targets)
        lowered = traced.lower()
        found = lowered.compile()(starts, targets)
    assert_close(jax.vmap(matrix)(found.point), targets, 1e-9)
    calls = [line for line in lowered.as_text().splitlines() if "@lapack" in line]
    assert calls and not any("orgqr" in c or ("gesdd" in c and "x40x" in c) for c in calls)
