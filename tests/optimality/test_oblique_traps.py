"""A point may look like a minimum along every axis, since the way on runs askew to them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems.edge_families import oblique_axes
from tests.helpers import each_linear_solver, family

WELL, SHELF, WINDING = range(3)
shape = family(
    lambda v: jnp.cosh(v[0]) - 1 + (v[1] - jnp.sin(v[0])) ** 2,
    lambda v: 1 - jnp.tanh(v[0]) + (v[1] - 1) ** 2,
    lambda v: 3 + jnp.exp(-v[0]) + (v[1] - jnp.sin(v[0])) ** 2,
)


@pytest.mark.slow
@each_linear_solver
def test_a_well_is_a_minimum_but_a_shelf_or_a_falling_valley_is_none(linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)

    def cost(x, which, axes):
        return shape(axes @ x, which) + jnp.sum((axes[2:] @ x - 1) ** 2)

    descend = jax.jit(lambda x, *args: dnm.minimize(cost, dnm.Euclidean(4), x, args, solver=solver))

    def solutions(which, first=None):
        rng = np.random.default_rng(1)
        for _ in range(100):
            axes, start = oblique_axes(rng), 3 * rng.normal(size=4)
            start[0] = start[0] if first is None else first
            yield descend(np.float32(np.linalg.solve(axes, start)), which, np.float32(axes))

    assert all(s.success and s.value < 1e-6 for s in solutions(WELL))
    # Below this, the valley's slope is lost in the rounding of the gradient.
    assert not any(s.success and s.value - 3 > 3e-5 for s in solutions(WINDING))
    for first in (-15, -40) if linear_solver == "dense" else ():
        assert not any(s.success and s.value > 1e-6 for s in solutions(SHELF, first))
