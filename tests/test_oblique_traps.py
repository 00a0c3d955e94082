"""Points that look like a minimum along every axis, since the way on runs askew to them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import family

pytestmark = pytest.mark.numerics

TRAPS = {
    "winding valley": lambda v: jnp.exp(-v[0]) + (v[1] - jnp.sin(v[0])) ** 2,
    "inflection": lambda v: v[0] ** 3 + (v[1] - 1) ** 2,
    "shelf": lambda v: 1 - jnp.tanh(v[0]) + (v[1] - 1) ** 2,
}
trap = family(*TRAPS.values())


@functools.partial(jax.jit, static_argnums=4)
def descend(which, start, axes, constant, linear_solver):
    def cost(x):
        v = axes @ x
        return constant + trap(v, which) + jnp.sum((v[2:] - 1) ** 2)

    solver = dnm.DampedNewton(linear_solver=linear_solver)
    return dnm.minimize(cost, dnm.Euclidean(4), start, solver=solver)


def solutions(name, linear_solver, constant, first=None):
    """From seeded starts, along axes that are stretched, and turned by a little or a lot."""
    rng = np.random.default_rng(1)
    for _ in range(100):
        turn = np.linalg.qr(np.eye(4) + 10 ** rng.uniform(-4, 1) * rng.normal(size=(4, 4)))[0]
        axes, start = turn * 10 ** rng.uniform(-1, 1, 4), 3 * rng.normal(size=4)
        if first is not None:
            start[0] = first
        args = map(np.float32, (np.linalg.solve(axes, start), axes, constant))
        yield descend(list(TRAPS).index(name), *args, linear_solver)


@pytest.mark.parametrize("linear_solver", ["dense", "krylov"])
def test_a_winding_valley_that_still_falls_is_no_minimum(linear_solver):
    # Below this, the valley's slope is lost in the rounding of the gradient.
    level = 3e-5
    claimed = [s.value - 3 for s in solutions("winding valley", linear_solver, 3) if s.success]
    assert len(claimed) < 10 and max(claimed, default=0) < level


def test_krylov_solves_seldom_take_an_inflection_for_a_minimum():
    """By the probes alone, one in ten would pass."""
    assert sum(bool(s.success) for s in solutions("inflection", "krylov", 0, first=1.5)) < 6


@pytest.mark.parametrize("first", [-15, -40])
def test_the_top_of_a_saturated_shelf_is_no_minimum(first):
    assert not any(s.success and s.value > 1e-6 for s in solutions("shelf", "dense", 0, first))
