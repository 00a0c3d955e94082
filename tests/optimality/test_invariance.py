"""On a quotient, an objective that depends on the basis or the factors earns no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, narrowed, random_hermitian, random_matrix

A = random_hermitian(0, 5, 5) + 2 * np.eye(5)
B = random_matrix(1, 5, 4)


def weighted_trace(u, flaw):
    return -jnp.sum(u.conj() * (A.astype(u.dtype) @ u) * jnp.stack([1, 1 + flaw])).real


def nearest_gram(y, flaw):
    return jnp.sum((y @ y.T - A.astype(y.dtype)) ** 2) + flaw * jnp.sum(y[:, 0] ** 2)


def ridge(pair, flaw):
    misfit = pair[0] @ pair[1].T - B.astype(flaw.dtype)
    return jnp.sum(misfit**2) + flaw * (jnp.sum(pair[0] ** 2) + jnp.sum(pair[1] ** 2))


def nested(point, flaw):
    traces = weighted_trace(point["spans"][0], 0 * flaw) + weighted_trace(point["spans"][1], flaw)
    return traces + point["shift"] ** 2


NESTED = dnm.Product({"spans": dnm.Power(dnm.Grassmann(5, 2), 2), "shift": dnm.Euclidean()})


@pytest.mark.grid
@pytest.mark.parametrize(
    ("manifold", "objective", "dtype"),
    [
        (dnm.Grassmann(5, 2), weighted_trace, np.float32),
        (dnm.ComplexGrassmann(5, 2), weighted_trace, np.float64),
        (dnm.LowRankPSD(5, 2), nearest_gram, np.float64),
        (dnm.Elliptope(5, 2), nearest_gram, np.float64),
        (dnm.FixedRank(5, 4, 2), ridge, np.float64),
        (NESTED, nested, np.float64),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_only_the_invariant_instance_of_a_batch_succeeds(manifold, objective, dtype):
    start = narrowed(manifold.random_point(jax.random.key(0)), dtype)
    flaws = dtype([0, 0.3, 0.3 if dtype is np.float32 else 1e-3])
    found = jax.vmap(lambda flaw: dnm.minimize(objective, manifold, start, (flaw,)))(flaws)
    assert found.success.tolist() == [True, False, False]
    assert "INVALID_INPUT" in found.message and "basis or the factors" in found.message


@pytest.mark.grid
@pytest.mark.parametrize(
    ("manifold", "objective"),
    [
        (dnm.Grassmann(5, 2), weighted_trace),
        (dnm.ComplexGrassmann(5, 2), weighted_trace),
        (dnm.LowRankPSD(5, 2), nearest_gram),
        (dnm.Elliptope(5, 2), nearest_gram),
        (dnm.FixedRank(5, 4, 2), ridge),
        (NESTED, nested),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_only_the_field_that_turns_with_the_basis_succeeds(manifold, objective):
    def field(x, flaw):
        return jax.tree.map(jnp.conj, jax.grad(objective)(x, flaw))

    random = manifold.random_point(jax.random.key(0))
    start = dnm.minimize(objective, manifold, random, (np.float64(0),), tol=0.1).point
    sound, flawed = (dnm.find_zero(field, manifold, start, (f,)) for f in np.array([0, 0.1]))
    assert sound.success and flawed.status == dnm.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_field_that_vanishes_in_one_basis_only_has_no_zero_on_the_quotient():
    manifold = dnm.Grassmann(5, 2)
    start = np.linalg.eigh(A)[1][:, -2:]
    found = dnm.find_zero(lambda u: manifold.project(u, A @ u - B[:, :2] / 10), manifold, start)
    assert found.status == dnm.Status.INVALID_INPUT


@pytest.mark.slow
def test_an_active_constraint_must_not_depend_on_the_basis():
    manifold, start = dnm.Grassmann(5, 2), np.linalg.qr(B[:, :2])[0]

    def first_row(u, flaw):
        return u[0, 0] ** 2 + (1 + flaw) * u[0, 1] ** 2 - 0.5

    sound, flawed = (
        dnm.minimize(lambda u, _: weighted_trace(u, 0), manifold, start, (f,), equality=first_row)
        for f in np.array([0, 0.5])
    )
    assert sound.success and flawed.status == dnm.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_start_at_an_exact_fit_is_not_mistaken_for_it():
    pair = random_matrix(2, 5, 2), random_matrix(3, 4, 2)
    target = pair[0] @ pair[1].T

    def expanded(pair):
        grams = (pair[0].T @ pair[0]) * (pair[1].T @ pair[1])
        return jnp.sum(grams) - 2 * jnp.sum(pair[0] * (target @ pair[1])) + np.sum(target**2)

    assert dnm.minimize(expanded, dnm.FixedRank(5, 4, 2), pair, tol=1e-9).success


@pytest.mark.slow
def test_a_factor_that_absorbs_the_basis_makes_a_true_solution():
    both = dnm.Product((dnm.Grassmann(5, 2), dnm.Euclidean(2, 4)))
    start, (u, s, vt) = both.random_point(jax.random.key(0)), np.linalg.svd(B)
    for tol in (1e-2, 1e-10):
        found = dnm.minimize(lambda p: jnp.sum((p[0] @ p[1] - B) ** 2), both, start, tol=tol)
        assert found.success
        assert_close(found.point[0] @ found.point[1], u[:, :2] * s[:2] @ vt[:2], 10 * tol)
