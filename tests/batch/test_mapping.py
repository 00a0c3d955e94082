import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, compilations, needs_a_cpu

FACTOR = 2.0


def mixed(instance):
    noise = jax.random.normal(instance["key"])
    return {"sum": instance["a"].sum() + noise, "rest": (instance["b"] > 2, None, 1.5)}


@pytest.mark.parametrize("length", [0, 1, 4, 11])
def test_batch_map_equals_vmap_for_any_pytree_and_length(length):
    keys = jax.random.split(jax.random.key(0), length)
    xs = {"a": np.ones((length, 2)), "b": jnp.arange(length), "key": keys}
    ours, theirs = dnm.batch_map(mixed, xs, chunk_size=4), jax.vmap(mixed)(xs)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert a.dtype == b.dtype and a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=1e-14)


def test_solutions_are_batched_and_a_second_call_compiles_nothing():
    def root(a):
        return dnm.find_zero(lambda x: x**2 - a, dnm.Euclidean(), 1.0)

    a = np.r_[np.arange(1.0, 10), -1]
    dnm.batch_map(root, a + 1, chunk_size=4)
    with compilations() as compiled:
        found = dnm.batch_map(root, a, chunk_size=4)
    assert not compiled
    assert found.success.tolist() == [True] * 9 + [False]
    assert_close(found.point[:9], np.sqrt(a[:9]))


def test_batch_map_works_under_transformations_and_sees_rebinding():
    global FACTOR
    xs = np.arange(7.0)

    def total(scale):
        return dnm.batch_map(lambda x: scale * x**2, xs, chunk_size=3).sum()

    def scaled(x):
        return FACTOR * x

    assert_close(jax.jit(jax.grad(total))(1.0), np.sum(xs**2))
    assert_close(jax.jit(lambda: dnm.batch_map(scaled, xs, chunk_size=3))(), 2 * xs)
    FACTOR = 3.0
    assert_close(dnm.batch_map(scaled, xs), 3 * xs)


def test_progress_shows_only_when_asked_or_long(capsys):
    dnm.batch_map(jnp.sin, np.ones(10), chunk_size=3)
    assert capsys.readouterr().err == ""
    dnm.batch_map(jnp.sin, np.ones(10), chunk_size=3, progress=True)
    assert "10/10" in capsys.readouterr().err


@needs_a_cpu
@pytest.mark.grid
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_default_chunk_counts_working_memory(transform):
    chunks, weights = set(), np.linspace(0, 1, 2**18)

    def note(x):
        chunks.add(len(x))
        return x

    def wide(x):
        """One number in and out, and 2 MB between."""
        x = jax.pure_callback(note, x, x, vmap_method="expand_dims")
        return jax.lax.optimization_barrier(x * weights).sum()

    totals = transform(lambda xs: dnm.batch_map(wide, xs))(np.arange(512.0))
    assert_close(totals, np.arange(512) * 2.0**17)
    assert len(chunks) == 1 and 32 <= chunks.pop() <= 128
