"""Whatever a release pickled loads whole, and works."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved
from tests.released import samples


@pytest.fixture(params=["4a86955", "0754d88", "3e5e081"])
def stored(request):
    return pickle.loads((Path(__file__).parent / f"{request.param}.pickle").read_bytes())


def test_manifolds_and_solvers_equal_new_ones(stored):
    manifolds, solvers, _ = stored
    assert len(manifolds) >= 10
    # Later releases added to the ends of both lists.
    pairs = list(zip(solvers, samples.solvers(), strict=False))
    for old, new in pairs + list(zip(manifolds, samples.manifolds(), strict=False)):
        assert (old, hash(old), repr(old)) == (new, hash(new), repr(new))
        assert all(getattr(old, name) == value for name, value in vars(new).items())
        assert pickle.loads(pickle.dumps(old)) == new


def test_a_stored_product_and_solver_solve(stored):
    def objective(x):
        return jnp.trace(x["z"]) - dnm.linalg.logdet(x["z"]) - x["a"][0][0] + (x["a"][1] - 2) ** 2

    start = {"z": np.diag([3.0, 2]), "a": ([0.6, 0.8], 0.0)}
    found = dnm.minimize(objective, stored[0][9], start, solver=stored[1][0])
    assert_solved(found, {"z": np.eye(2), "a": (np.array([1.0, 0]), 2.0)})


def test_solutions_keep_all_that_they_held(stored):
    single, batch = stored[2]["history"], stored[2]["batch"]
    assert_solved(single, np.eye(2))
    assert_close(
        single.history.value[np.array([0, single.steps])], np.array([3.5 - np.log(1.5), 2])
    )
    assert single.aux is single.multipliers is None
    assert repr(single).startswith("Solution(CONVERGED") and "passed" in single.message
    assert batch.status.tolist() == [dnm.Status.CONVERGED, dnm.Status.STALLED, dnm.Status.NONFINITE]
    assert_solved(jax.jit(lambda s: jax.tree.map(lambda a: a[0], s))(batch), 2.0)
    assert "not finite at the start" in batch.message
    assert single.history.point is None
    if with_points := stored[2].get("points"):
        assert_close(with_points.history.point[0], np.diag([3, 0.5]))
        assert type(with_points.history) is type(single.history)
    if fit := stored[2].get("constrained"):
        assert_close((fit.point, fit.aux, fit.multipliers["inequality"]), (1.0, 2.0, 1.0), 1e-8)
