import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems import spd
from jaxdnm._jax import backend
from tests.helpers import assert_close, assert_solved, needs_two_devices, random_definite


@pytest.fixture
def fetched(monkeypatch):
    """The shapes of the arrays that NumPy reads from a device."""
    shapes, asarray = [], np.asarray

    def noting(array, *arguments, **options):
        if isinstance(array, jax.Array):
            shapes.append(array.shape)
        return asarray(array, *arguments, **options)

    monkeypatch.setattr(np, "asarray", noting)
    return shapes


def placements():
    kinds = jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit
    split = (jax.NamedSharding(jax.make_mesh((2,), ("a",), (k,)), jax.P("a")) for k in kinds)
    return [jax.device_put(0, jax.devices()[1]).sharding, *split]


@needs_two_devices
@pytest.mark.parametrize("path", ["cpu", "gpu"])
@pytest.mark.parametrize("index", range(3), ids=["second device", "split", "split explicitly"])
def test_results_land_where_the_data_was(path, index, fetched):
    given, shifts, home = np.arange(150.0).reshape(50, 3), np.arange(50.0), placements()[index]
    with backend.path_of(path):
        xs = jax.device_put(given, home), shifts
        found = dnm.batch_map(lambda pair: jnp.outer(pair[0], pair[0] + pair[1]), xs, chunk_size=8)
    assert any(len(shape) > 1 for shape in fetched) == (path == "cpu")
    assert found.sharding.is_equivalent_to(home, 3)
    assert_close(np.array(found), given[:, :, None] * (given + shifts[:, None])[:, None])


@pytest.mark.slow
def test_stragglers_and_keys_go_on_from_data_on_an_accelerator():
    def root(pair):
        found = dnm.find_zero(lambda x: x**3 - pair[0], dnm.Euclidean(), 1.0)
        return found, pair[1]

    a, keys = np.r_[0, np.linspace(1, 2, 298), 1e12], jax.random.split(jax.random.key(0), 300)
    with backend.path_of("gpu"):
        found, same = dnm.batch_map(root, (jnp.asarray(a), keys), chunk_size=64)
    assert_solved(found, np.cbrt(a), 1e-12)
    assert jnp.all(same == keys)


@needs_two_devices
@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (dnm.karcher_mean, random_definite(0, 200, 3, 3)),
        (lambda x: dnm.student_t_fit(x, 4.0), spd.student_t_samples(600, 2) + 50),
        (lambda x: dnm.tyler_scatter(x, shrinkage=0.2), spd.student_t_samples(600, 2)),
    ],
    ids=["mean", "Student-t", "Tyler"],
)
def test_an_estimator_leaves_its_data_on_an_accelerator(estimator, data, fetched):
    expected, home = estimator(data).point, jax.devices()[1]
    with backend.path_of("gpu"):
        found = estimator(jax.device_put(data, home))
    assert data.shape not in fetched
    assert found.success.devices() == {home}
    assert_solved(found, expected)


def test_a_short_batch_is_padded_on_the_accelerator(fetched):
    given = np.arange(15.0).reshape(5, 3)
    with backend.path_of("gpu"):
        found = dnm.batch_map(jnp.cumsum, given)
    assert not any(len(shape) > 1 for shape in fetched)
    assert_close(np.array(found), np.cumsum(given, axis=1))
