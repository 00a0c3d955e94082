"""Compiled code is bounded, and nothing of the user's is kept."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems.spd import student_t, student_t_samples
from jaxdnm._jax import cache
from tests.helpers import assert_solved, random_definite


def fit(x):
    return dnm.minimize(student_t, dnm.SPD(2), np.eye(2), (x,)).value


def shift(b):
    return dnm.find_zero(lambda x: x - b, dnm.Euclidean(), 0.0).point


CALLS = {
    "solve": lambda: fit(student_t_samples(7, 2)),
    "grad": lambda: jax.grad(fit)(student_t_samples(7, 2)),
    "vmap": lambda: jax.vmap(shift)(np.ones(3)),
    "batch_map": lambda: dnm.batch_map(shift, np.ones(3)),
    "estimator": lambda: dnm.karcher_mean(random_definite(0, 7, 2, 2)),
}


def loops_alive():
    """Every compiled solve holds a loop, and JAX's one-operation programs do not."""
    gc.collect()
    programs = jax.devices()[0].client.live_executables()
    return sum(
        program.hlo_modules()[0].name in ("jit_program", "jit_map_chunk") for program in programs
    )


@pytest.mark.grid
@pytest.mark.parametrize("call", CALLS)
def test_an_evicted_program_is_freed(call):
    def evict_all():
        for store in (cache.solves, cache.checks):
            for _ in range(store.size):
                store.get(object(), tuple)

    evict_all()
    before = loops_alive()
    CALLS[call]()
    programs = [item for item in cache.solves.items.values() if isinstance(item, cache.Program)]
    references = [weakref.ref(program.jitted) for program in programs]
    assert references and loops_alive() > before
    del programs
    evict_all()
    assert loops_alive() == before
    assert all(reference() is None for reference in references)


@pytest.mark.slow
def test_each_batch_size_counts_against_the_bound():
    jax.vmap(shift)(np.ones(2))
    known = set(cache.solves.items)
    jax.vmap(shift)(np.ones(5))
    assert len(set(cache.solves.items) - known) == 1


def test_the_cache_keeps_neither_the_function_nor_its_data():
    data = np.arange(77.0)

    def objective(x, data=data):
        return jnp.sum((x - data) ** 2)

    assert_solved(dnm.minimize(objective, dnm.Euclidean(), 0.0), 38.0)
    references = weakref.ref(data), weakref.ref(objective)
    del data, objective
    jnp.zeros(1).block_until_ready()  # JAX lets go of host buffers on its next call.
    gc.collect()
    assert all(reference() is None for reference in references)


@pytest.mark.slow
def test_no_tracer_leaks():
    with jax.checking_leaks():
        assert jax.jit(jax.vmap(jax.grad(shift)))(np.ones(2)).tolist() == [1, 1]
