"""The host's solver with data on several devices, and with no CPU device at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from jaxdnm.linear.sparse.host import steps
from tests.helpers import assert_close, assert_solved, random_matrix

SPARSE, AXIS = dnm.DampedNewton(linear_solver="sparse"), jax.sharding.AxisType
N = 1000
LINE, ZEROS, GAPS = dnm.Euclidean(N), np.zeros(N), random_matrix(0, N)
STARTS, ENDS = np.arange(N), np.roll(np.arange(N), -1)
# Round a ring the gaps must sum to zero, so the fit takes their mean from each.
FIT = np.append(0, np.cumsum(GAPS - GAPS.mean())[:-1])


def ring(x, starts, ends, gaps):
    return x[ends] - x[starts] - gaps, x[:1]


def split(array, kind=AXIS.Auto):
    return jax.device_put(
        array, jax.NamedSharding(jax.make_mesh((2,), ("i",), (kind,)), jax.P("i"))
    )


def with_split_args(**options):
    return dnm.least_squares(ring, LINE, ZEROS, tuple(map(split, (STARTS, ENDS, GAPS))), **options)


def with_split_start(**options):
    return dnm.least_squares(ring, LINE, split(ZEROS), (STARTS, ENDS, GAPS), **options)


def with_split_closure(**options):
    gaps = split(GAPS)
    return dnm.least_squares(lambda x: ring(x, STARTS, ENDS, gaps), LINE, ZEROS, **options)


def fit(gaps, **options):
    return dnm.least_squares(ring, LINE, ZEROS, (STARTS, ENDS, gaps), **options)


def on_an_explicit_mesh(**options):
    return fit(split(GAPS, AXIS.Explicit), **options)


def with_a_mesh_set(**options):
    with jax.set_mesh(split(GAPS).sharding.mesh):
        return with_split_args(**options)


def with_an_explicit_mesh_set(**options):
    with jax.set_mesh(split(GAPS, AXIS.Explicit).sharding.mesh):
        return on_an_explicit_mesh(**options)


def under_jit(**options):
    return jax.jit(lambda gaps: fit(gaps, **options))(split(GAPS))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver": SPARSE}], ids=["default", "sparse"])
@pytest.mark.parametrize(
    "solve",
    [
        with_split_args,
        with_split_start,
        with_split_closure,
        on_an_explicit_mesh,
        with_a_mesh_set,
        with_an_explicit_mesh_set,
        under_jit,
    ],
)
def test_data_that_is_split_between_devices_is_fitted(solve, options):
    assert_solved(solve(**options), FIT, 1e-9)


@pytest.mark.slow
def test_a_fit_to_split_data_has_its_derivative():
    slope = jax.jit(jax.grad(lambda gaps: fit(gaps, solver=SPARSE).point[10]))(split(GAPS))
    assert_close(slope, (STARTS < 10) - 10 / N, 1e-9)


@pytest.mark.slow
def test_a_batch_that_is_split_between_devices_is_fitted():
    found = jax.jit(jax.vmap(lambda gaps: fit(gaps, solver=SPARSE)))(split(np.stack([GAPS, -GAPS])))
    assert_close(found.point, np.stack([FIT, -FIT]), 1e-9)


def test_a_function_that_sums_over_the_devices_of_shard_map_is_refused():
    def solve(gaps):
        def cost(x):
            return jax.lax.psum(jnp.sum((x - gaps) ** 2), "i")

        return dnm.minimize(cost, dnm.Euclidean(N // 2), np.zeros(N // 2), solver=SPARSE).point

    gaps = split(GAPS)
    with pytest.raises(ValueError, match=r"no collective.*krylov"):
        jax.shard_map(solve, mesh=gaps.sharding.mesh, in_specs=jax.P("i"), out_specs=jax.P())(gaps)


@pytest.fixture
def no_cpu_device(monkeypatch):
    """As under JAX_PLATFORMS=cuda, where the default devices are all that there are."""
    devices = jax.local_devices()

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)


def test_with_no_cpu_device_the_sparse_solver_says_why_it_cannot_run(no_cpu_device):
    with pytest.raises(ValueError, match=r"CPU device.*JAX_PLATFORMS=cuda,cpu"):
        fit(GAPS, solver=SPARSE)


@pytest.mark.slow
def test_with_no_cpu_device_the_default_does_without_the_host(no_cpu_device, monkeypatch):
    monkeypatch.delattr(steps, "step")
    assert_solved(fit(GAPS), FIT, 1e-9)
