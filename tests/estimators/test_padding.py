"""All counts of data share a few compiled programs, and the padding changes no answer."""

import functools

import jax
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.problems.spd import student_t_samples
from jaxdnm.estimators.padding import capacity_for
from tests.helpers import (
    BURES,
    LOG,
    assert_solved,
    compilations,
    random_definite,
    random_matrix,
)

MATS, SAMPLES = random_definite(0, 512, 3, 3), student_t_samples(512, 3) + 1


def located_gradient(point, x):
    return oracles.student_t_gradient(point["scatter"], x - np.asarray(point["location"]), 4)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("estimator", "data", "gradient"),
    [
        (dnm.karcher_mean, MATS, oracles.mean_gradient),
        (functools.partial(dnm.karcher_mean, history=True), MATS, oracles.mean_gradient),
        (dnm.geometric_median, MATS, oracles.median_gradient),
        (
            functools.partial(dnm.student_t_scatter, dof=4),
            SAMPLES,
            functools.partial(oracles.student_t_gradient, dof=4),
        ),
        (functools.partial(dnm.student_t_fit, dof=4), SAMPLES, located_gradient),
        (dnm.tyler_scatter, SAMPLES, functools.partial(oracles.student_t_gradient, dof=0)),
    ],
)
def test_a_new_count_compiles_nothing(estimator, data, gradient):
    estimator(data[:300])
    with compilations() as compiled:
        for count in (129, 192, 193, 511, 512):
            found = estimator(data[:count])
            assert found.success and gradient(found.point, data[:count]) < 1e-12
    assert not compiled


@pytest.mark.parametrize(("shape", "most"), [((3, 3), 6), ((8, 8), 6), ((28,), 6), ((28, 28), 10)])
def test_capacities_are_few_and_ample(shape, most):
    counts = np.unique(np.geomspace(2, 100_000, 500).astype(int))
    capacities = np.array([capacity_for(np.broadcast_to(0.0, (k, *shape))) for k in counts])
    assert len(set(capacities)) <= most
    assert np.all((counts <= capacities) & (capacities <= np.maximum(4 * counts, 128)))


EMG = spd.load("emg")


UNITS = random_matrix(0, 512, 3) + 3
UNITS /= np.linalg.norm(UNITS, axis=1, keepdims=True)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (functools.partial(dnm.karcher_mean, metric=LOG), EMG["covs"]),
        (functools.partial(dnm.karcher_mean, metric=BURES), EMG["covs"]),
        (functools.partial(dnm.frechet_mean, dnm.Sphere(3)), UNITS),
        (functools.partial(dnm.tyler_scatter, shrinkage=0.1), UNITS * np.exp(1j * UNITS)),
    ],
)
def test_a_new_count_compiles_nothing_and_padding_changes_nothing(estimator, data):
    estimator(data[:300])
    with compilations() as compiled:
        found = [estimator(data[:count]) for count in (512, 193, 129)]
    assert not compiled
    assert_solved(found[-1], jax.jit(estimator)(data[:129]).point)
