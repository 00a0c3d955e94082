"""`regular` says how a success is known, and without a diagnosis only such a point succeeds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, each_linear_solver, family

# A bowl, a valley, a quartic, and a saddle at the start.
shapes = family(
    lambda v: jnp.sum(jnp.cosh(v - 1)),
    lambda v: (v[0] + v[1] - 3) ** 2,
    lambda v: jnp.sum((v - 1) ** 4),
    lambda v: (v[0] ** 2 - 1) ** 2 + v[1] ** 2,
)


def solve_all(**settings):
    solver, start = dnm.DampedNewton(**settings), np.zeros(2)
    return [dnm.minimize(shapes, dnm.Euclidean(2), start, (i,), solver=solver) for i in range(4)]


@pytest.mark.grid
@each_linear_solver
def test_a_success_is_regular_just_where_the_hessian_is_definite(linear_solver):
    for which, found in enumerate(solve_all(linear_solver=linear_solver)):
        least = np.linalg.eigvalsh(jax.hessian(shapes)(found.point, which))[0]
        assert type(found) is dnm.Solution and found.success
        assert found.regular == (least > 1e-6) == (which in (0, 3))


@pytest.mark.grid
@each_linear_solver
def test_without_a_diagnosis_only_a_regular_point_succeeds(linear_solver):
    bowl, *others = solve_all(linear_solver=linear_solver, diagnose=False)
    assert bowl.regular
    assert_close(bowl.point, np.ones(2))
    for found in others:
        assert found.status == dnm.Status.STALLED and not found.regular
        assert "Leave diagnose on" in found.message


@pytest.mark.slow
@pytest.mark.parametrize("diagnose", [True, False])
@pytest.mark.parametrize("tol", [None, 1e-9])
def test_a_batch_of_zeros_says_which_are_regular(diagnose, tol):
    @jax.vmap
    def solve(weight):
        return dnm.find_zero(
            lambda v: jnp.array([v[0] + v[1] - 2, weight * (v[0] - v[1])]),
            dnm.Euclidean(2),
            np.array([5.0, 0]),
            tol=tol,
            solver=dnm.DampedNewton(diagnose=diagnose),
        )

    found = jax.jit(solve)(np.array([1.0, 0, np.nan]))
    assert found.regular.tolist() == [True, False, False]
    assert found.success.tolist() == [True, diagnose, False]


@pytest.mark.slow
def test_a_first_order_success_is_not_known_to_be_regular():
    found = dnm.minimize(jnp.cosh, dnm.Euclidean(), 1.0, solver=dnm.FirstOrder(optax.sgd(0.5)))
    assert found.success and not found.regular


def test_diagnose_must_be_a_flag():
    with pytest.raises(TypeError, match="diagnose must be True or False"):
        dnm.DampedNewton(diagnose="no")
