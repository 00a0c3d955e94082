import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxdnm as dnm
from benchmarks.problems import spd
from jaxdnm._jax import backend
from jaxdnm.batch import in_kernel, stragglers
from tests.helpers import assert_close, assert_solved, compilations, each_compiler, seeds

LINE = dnm.Euclidean()


def logarithm(a, start=0.0, compiler="auto"):
    """It takes a step for each unit of a start that is too large, and has no zero unless a > 0."""
    return dnm.find_zero(
        lambda x: jnp.exp(x) - a, LINE, start, solver=dnm.DampedNewton(compiler=compiler)
    )


def uneven(seed, count=150):
    """Most are quick, a tenth are slow, and two are bad."""
    rng = np.random.default_rng(seed)
    a, starts = rng.uniform(1, 2, count), rng.uniform(5, 40, count) * (rng.random(count) < 0.1)
    a[rng.choice(count, 2, replace=False)] = -1, np.nan
    return a, starts


def assert_as_alone(found, alone):
    for field in ("status", "steps", "evaluations", "regular"):
        np.testing.assert_array_equal(getattr(found, field), getattr(alone, field))
    assert_close(found.point[found.success], alone.point[alone.success])


@functools.cache
def mapped(how, compiler):
    solve = functools.partial(logarithm, compiler=compiler)
    if how == "batch_map":
        return lambda *xs: dnm.batch_map(lambda x: solve(*x), xs, chunk_size=64)
    if how == "vmap":
        return jax.jit(jax.vmap(solve))
    # Among copies of itself, an instance rounds as it does in any batch, and waits for no other.
    among_copies = jax.vmap(solve)
    return jax.jit(lambda *xs: jax.lax.map(lambda x: among_copies(*jnp.array([x, x]).T)[0], xs))


@each_compiler
@pytest.mark.parametrize("how", ["vmap", "batch_map"])
@given(seed=seeds)
def test_each_instance_ends_as_it_would_alone(how, compiler, seed):
    a, starts = uneven(seed)
    found, alone = (mapped(way, compiler)(a, starts) for way in (how, "alone"))
    np.testing.assert_array_equal(found.success, a > 0)
    assert_close(found.point[a > 0], np.log(a[a > 0]))
    assert_as_alone(*jax.tree.map(np.asarray, (found, alone)))


@pytest.mark.parametrize("share", [0.02, 0.2, 1])
def test_a_kernel_finishes_any_share_of_slow_instances(share):
    a, is_slow = np.linspace(1, 2, 150), np.random.default_rng(0).random(150) < share
    found = mapped("vmap", "kernel")(a, 60.0 * is_slow)
    assert_solved(found, np.log(a))
    np.testing.assert_array_equal(found.evaluations > in_kernel.PATIENCE, is_slow)


@pytest.mark.slow
@each_compiler
def test_a_grid_of_data_and_starts_is_one_batch(compiler):
    solve = functools.partial(logarithm, compiler=compiler)
    a, starts = np.linspace(1, 2, 21), np.array([0.0, 30, 1, np.nan, 9])
    found = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(a, starts)
    np.testing.assert_array_equal(found.success, np.broadcast_to(starts >= 0, (21, 5)))
    assert_close(found.point[:, starts >= 0], np.broadcast_to(np.log(a)[:, None], (21, 4)))
    assert np.all(found.steps[:, 1] > found.steps[:, 0])


@pytest.mark.slow
def test_batch_map_compiles_the_diagnosis_only_for_an_instance_that_needs_it(monkeypatch):
    def cube_root(a):
        return dnm.find_zero(lambda x: x**3 - a, LINE, 1.0)

    a = np.r_[np.linspace(1, 2, 198), 1e12, 1e-12]
    with monkeypatch.context() as patch:
        patch.delattr("jaxdnm.solvers.loop.Loop.diagnose")
        assert_solved(dnm.batch_map(cube_root, a, chunk_size=64), np.cbrt(a))
    a[70] = 0
    with compilations() as compiled:
        found = dnm.batch_map(cube_root, a, chunk_size=64)
    assert len(compiled) == 1 and not found.regular[70]
    assert_solved(found, np.cbrt(a))


@pytest.mark.slow
def test_solves_that_feed_each_other_or_are_shared_or_looped_are_all_finished():
    def chain(pair):
        a, start = pair
        first = logarithm(a, start).point
        inner = jax.vmap(logarithm, (None, 0))(first + 1, jnp.array([0, start])).point
        looped = jax.lax.map(lambda a: logarithm(a, start).point, jnp.array([a, a + 1]))
        return inner + logarithm(5.0).point, looped

    a, starts = np.linspace(1, 2, 200), 30.0 * (np.arange(200) % 70 == 3)
    inner, looped = dnm.batch_map(chain, (a, starts), chunk_size=64)
    assert_close(inner, np.log(5 * np.log(a) + 5)[:, None] * np.ones(2))
    assert_close(looped, np.log(np.c_[a, a + 1]))


@pytest.mark.slow
def test_a_function_that_prints_does_so_once_for_each_instance():
    def noted(pair):
        found = logarithm(*pair)
        jax.debug.callback(lambda x: seen.append(float(x)), found.point)
        return found

    seen, a = [], np.linspace(1, 2, 128)
    dnm.batch_map(noted, (a, 30.0 * (a == 1)), chunk_size=32)
    jax.effects_barrier()
    assert_close(np.sort(seen), np.log(a))
    dnm.batch_map(noted, (a[:6], a[:6]))
    jax.effects_barrier()
    assert len(seen) == len(a) + 6


@pytest.mark.slow
@each_compiler
@pytest.mark.parametrize("limit", ["bounds", "inequality"])
def test_stragglers_go_on_under_constraints(limit, compiler):
    def least(pair):
        a, start = pair
        given = {"bounds": (0.3, None), "inequality": lambda x: 0.3 - x}[limit]
        options = {limit: given, "solver": dnm.DampedNewton(compiler=compiler)}
        return dnm.minimize(lambda x: jnp.exp(x) - a * x, LINE, start, **options)

    a, starts = uneven(0, 200)
    found = dnm.batch_map(least, (np.abs(a), starts), chunk_size=64)
    np.testing.assert_array_equal(found.success, ~np.isnan(a))
    assert_close(found.point[found.success], np.maximum(np.log(np.abs(a)), 0.3)[~np.isnan(a)])


@pytest.mark.slow
@each_compiler
@pytest.mark.parametrize("path", ["cpu", "gpu"])
def test_a_dead_channel_fails_alone_in_a_batch_of_scatters(path, compiler, monkeypatch):
    monkeypatch.setattr(stragglers, "ACCELERATOR_BLOCK", (16, 2**22))
    xs = spd.student_t_samples(70, 40, 3)
    expected = np.stack([dnm.student_t_scatter(x, spd.DOF).point for x in xs[1:]])
    xs[0, :, 2] = 0
    fit = functools.partial(dnm.minimize, spd.student_t, dnm.SPD(3), np.eye(3))
    with backend.path_of(path):
        found = jax.vmap(lambda x: fit((x,), solver=dnm.DampedNewton(compiler=compiler)))(xs)
    assert found.success.tolist() == [False] + [True] * 69
    assert_close(found.point[1:], expected)


@pytest.mark.slow
def test_an_empty_batch_inside_batch_map_has_empty_results():
    found = dnm.batch_map(jax.vmap(logarithm), np.ones((5, 0)))
    assert found.point.shape == found.status.shape == (5, 0)
