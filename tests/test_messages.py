"""A message gives the advice that applies to its solve, and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from tests.helpers import random_matrix, run_python

LINE = dnm.Euclidean()
ROOTS, EIGH, RATE = "d**h / k**h", "jaxdnm.linalg", "learning rate"


def advice_in(found):
    assert not np.any(found.success)
    return {words for words in (ROOTS, EIGH, RATE, "shrinkage", "dof") if words in found.message}


@pytest.mark.grid
@pytest.mark.parametrize(
    ("estimate", "copies", "remedy"),
    [(dnm.tyler_scatter, 4, "shrinkage"), (lambda x: dnm.student_t_scatter(x, 1.0), 9, "dof")],
)
def test_samples_in_a_subspace_are_named_with_the_estimators_own_remedy(estimate, copies, remedy):
    x = random_matrix(0, 20, 8)
    x[:copies] = x[0]
    found = estimate(x)
    assert "too many samples lie in a subspace" in found.message
    assert advice_in(found) == {remedy}


def test_roots_and_eigenvectors_are_blamed_only_if_the_function_has_them():
    def rotated(p):
        return jnp.linalg.eigh(p)[1][0, 0] + jnp.trace(p)

    assert advice_in(dnm.find_zero(jnp.log, LINE, -1.0)) == set()
    assert advice_in(dnm.find_zero(jnp.sqrt, LINE, -1.0)) == {ROOTS}
    assert advice_in(dnm.minimize(rotated, dnm.SPD(2), np.eye(2))) == {EIGH}


@pytest.mark.slow
def test_an_overshoot_is_blamed_on_the_solver_that_made_it():
    def overshoot(solver):
        return jax.vmap(lambda x: dnm.find_zero(jnp.log, LINE, x, solver=solver))(np.array([9.0]))

    assert advice_in(overshoot(dnm.FirstOrder(optax.sgd(100.0)))) == {RATE}
    undamped = overshoot(dnm.Newton())
    assert advice_in(undamped) == set() and "Use DampedNewton()" in undamped[0].message


@pytest.mark.slow
def test_a_history_that_does_not_fit_in_memory_is_an_error():
    code = """
        import resource
        import jax, jax.numpy as jnp, numpy as np, jaxdnm as dnm

        resource.setrlimit(resource.RLIMIT_AS, (12 * 10**9, 12 * 10**9))
        jax.config.update("jax_enable_x64", True)

        def solve(start):
            barrier = lambda p: jnp.trace(p) - dnm.linalg.logdet(p)
            return dnm.minimize(barrier, dnm.SPD(99), start, history="points", max_steps=10**6)

        start = 2 * np.eye(99)
        jitted, mapped = lambda x: repr(jax.jit(solve)(x)), lambda x: dnm.batch_map(solve, x[None])
        for run in (solve, jitted, mapped):
            try:
                run(start)
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                print("refused", *getattr(error, "__notes__", ()))
    """
    lines = run_python(code, JAX_PLATFORMS="cpu").splitlines()
    assert len(lines) == 3 and "Lower max_steps" in lines[0]
