"""Tiny bounds beside logarithms and roots, and points where no multipliers exist."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given

import jaxdnm as dnm
from benchmarks.problems import constrained_families, families
from tests.helpers import each_dtype, seeds


def assert_entropy_gives_softmax(costs, start, lower):
    found = dnm.minimize(
        lambda x, costs: jnp.sum(x * (jnp.log(x) + costs)),
        dnm.Euclidean(5),
        start,
        (costs,),
        bounds=(lower, None),
        equality=lambda x, _: jnp.sum(x) - 1,
    )
    assert found.success and found.residual_norm < 1e-8, found.message
    np.testing.assert_allclose(found.point, scipy.special.softmax(-costs), rtol=1e-9)


@pytest.mark.parametrize("lower", [1e-12, 1e-30, 1e-300])
@pytest.mark.parametrize("start", [np.full(5, 0.2), np.eye(5)[0], np.zeros(5)])
def test_least_entropy_above_a_tiny_bound_is_a_softmax(start, lower):
    costs = np.array([11.4110819, 13.4887429, 19.3081562, 11.0925066, 8.3412489])
    assert_entropy_gives_softmax(costs, start, lower)


@given(seeds)
def test_random_costs_give_their_softmax(seed):
    costs = np.random.default_rng(seed).uniform(0, 40, 5)
    assert_entropy_gives_softmax(costs, np.full(5, 0.2), 1e-30)


@pytest.mark.slow
@each_dtype
@pytest.mark.parametrize(("name", "role"), [("logarithms", "alone"), ("roots", "as a constraint")])
def test_each_entry_beside_a_singularity_has_its_own_digits(name, role, dtype):
    outcome = families.run(constrained_families.tiny_bound_family(name, role), dtype, 200)
    assert outcome.solved.all()


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0.5, 0.1), (0.0, 0.0), (2.0, 2.0)])
def test_a_cusp_has_no_success_with_a_wrong_derivative(start):
    def value(a):
        found = dnm.minimize(
            lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
            dnm.Euclidean(2),
            np.array(start),
            bounds=(0, None),
            inequality=lambda x: x[1] - (a - x[0]) ** 3,
        )
        return found.value, found

    slope, found = jax.jacfwd(value, has_aux=True)(1.0)
    np.testing.assert_allclose(found.point, [1, 0], atol=1e-4)
    if found.success:
        assert slope == pytest.approx(-2)
    else:
        assert np.isnan(slope) and "gradients may vanish" in found.message


@pytest.mark.slow
def test_entries_near_the_length_of_a_negligible_step_keep_their_relative_accuracy():
    best = np.column_stack([np.geomspace(3e-10, 3e-8, 200), np.full(200, 0.9)])

    def solve(costs):
        def objective(x):
            return costs @ x + jnp.sum(x * jnp.log(x))

        return dnm.minimize(objective, dnm.Euclidean(2), np.zeros(2), bounds=(1e-28, None))

    found = dnm.batch_map(solve, -1 - np.log(best))
    assert np.all(found.success)
    np.testing.assert_allclose(found.point, best, rtol=1e-5)
