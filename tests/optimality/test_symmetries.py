"""Everyday problems whose minima form a valley are solved, and not taken for runaways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxdnm as dnm
from tests.helpers import assert_close, each_dtype, random_matrix

pytestmark = [pytest.mark.slow, each_dtype]
STARTS = 20


def minima(objective, manifold, starts, dtype, *data):
    """The value reached from each start. All must succeed."""
    data = tuple(dtype(array) for array in data)
    solve = jax.jit(lambda start: dnm.minimize(objective, manifold, start, data))
    found = [solve(dtype(start)) for start in starts]
    assert [result.message for result in found if not result.success] == []
    return np.array([result.value for result in found], float)


def covariances(n):
    samples = random_matrix(1, STARTS * n, 12).reshape(STARTS, n, 12)
    return samples @ samples.mT / 12


def test_principal_components_on_stiefel_may_end_in_any_basis(dtype):
    a, starts = covariances(8)[0], np.linalg.qr(random_matrix(2, STARTS * 8, 3).reshape(-1, 8, 3)).Q
    values = minima(lambda x, a: -jnp.trace(x.T @ a @ x), dnm.Stiefel(8, 3), starts, dtype, a)
    least = -np.linalg.eigvalsh(a)[-3:].sum()
    assert_close(values, np.full(STARTS, least), 100 * np.finfo(dtype).eps)


def test_softmax_regression_ignores_a_shift_of_all_classes(dtype):
    x, y = random_matrix(3, 200, 40), np.eye(3)[np.arange(200) % 3]

    def loss(w, x, y, log_softmax=jax.nn.log_softmax):
        return -(y * log_softmax(x @ w.reshape(40, 3), axis=1)).mean()

    values = minima(loss, dnm.Euclidean(120), random_matrix(4, STARTS, 120) / 10, dtype, x, y)
    peer = scipy.optimize.minimize(loss, np.zeros(120), (x, y, scipy.special.log_softmax), tol=1e-7)
    assert_close(values, np.full(STARTS, peer.fun), 1e-6)


def test_a_covariance_that_is_seen_only_in_part_is_fitted(dtype):
    def misfit(p, view, target):
        return jnp.sum((view @ p @ view.T - target) ** 2)

    data = random_matrix(5, 3, 8), covariances(3)[0]
    values = minima(misfit, dnm.SPD(8), covariances(8), dtype, *data)
    assert np.max(values) < np.finfo(dtype).eps


def test_a_valley_that_the_retraction_bends_out_of_is_no_plateau(dtype):
    values = minima(lambda p: jnp.linalg.slogdet(p)[1] ** 2, dnm.SPD(8), covariances(8), dtype)
    assert np.max(values) < np.finfo(dtype).eps
