import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved, barrier, random_definite

DIAGONAL = np.array([1.0, 2, 4])


@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(0.1), optax.sgd(0.1, momentum=0.7), optax.adam(0.05)],
    ids=["sgd", "momentum", "adam"],
)
def test_optimisers_reach_the_minimum(optimizer):
    def objective(point):
        return barrier(point[0]) + point[1] @ (DIAGONAL * point[1])

    manifold = dnm.Product((dnm.SPD(2), dnm.Sphere(3)))
    start, solver = (random_definite(0, 2, 2), np.ones(3) / 3**0.5), dnm.FirstOrder(optimizer)
    found = dnm.minimize(objective, manifold, start, solver=solver, max_steps=3000)
    assert_solved(found, (np.eye(2), np.eye(3)[0]), 1e-6)
    assert found.products == 0 and found.evaluations == found.steps + 1


def test_flat_space_reproduces_optax():
    optimizer, x = optax.adam(0.1), jnp.ones(3)
    solver = dnm.FirstOrder(optimizer)
    found = dnm.minimize(
        lambda x: x @ (DIAGONAL * x), dnm.Euclidean(3), x, solver=solver, max_steps=9
    )
    state = optimizer.init(x)
    for _ in range(9):
        update, state = optimizer.update(2 * DIAGONAL * x, state)
        x = x + update
    assert found.status == dnm.Status.MAX_STEPS
    assert_close(found.point, x)


@pytest.mark.parametrize(
    ("manifold", "start", "objective", "gradient"),
    [
        (
            dnm.Sphere(3),
            np.array([0.36, 0.48, 0.8]),
            lambda x: x @ (DIAGONAL * x),
            lambda x: 2 * (DIAGONAL - x @ (DIAGONAL * x)) * x,
        ),
        (
            dnm.SPD(3),
            random_definite(0, 3, 3),
            lambda p: jnp.sum(DIAGONAL * jnp.diag(p)),
            lambda p: p @ np.diag(DIAGONAL) @ p,
        ),
    ],
    ids=["sphere", "spd"],
)
def test_momentum_is_transported_in_parallel(manifold, start, objective, gradient):
    solver = dnm.FirstOrder(optax.sgd(0.1, momentum=0.9))
    x, momentum = start, 0 * start
    for _ in range(5):
        momentum = gradient(x) + 0.9 * momentum
        y = manifold.retract(x, -0.1 * momentum)
        x, momentum = y, manifold.transport(x, y, momentum)
    assert_close(dnm.minimize(objective, manifold, start, solver=solver, max_steps=5).point, x)


def test_divergence_is_no_success():
    solver = dnm.FirstOrder(optax.sgd(10.0))
    found = dnm.minimize(lambda x: x**4, dnm.Euclidean(), 1.0, solver=solver)
    assert found.status == dnm.Status.NONFINITE and np.isfinite(found.point)
