import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved, barrier, random_definite

DIAGONAL = np.array([1.0, 2, 4])


@pytest.mark.grid
@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(0.1), optax.sgd(0.1, momentum=0.7), optax.adam(0.05), optax.adamw(0.05)],
    ids=["sgd", "momentum", "adam", "adamw"],
)
def test_optimisers_reach_the_minimum(optimizer):
    def objective(point):
        return barrier(point[0]) + point[1] @ (DIAGONAL * point[1])

    manifold = dnm.Product((dnm.SPD(2), dnm.Sphere(3)))
    start, solver = (random_definite(0, 2, 2), np.ones(3) / 3**0.5), dnm.FirstOrder(optimizer)
    found = dnm.minimize(objective, manifold, start, solver=solver, max_steps=3000)
    assert_solved(found, (np.eye(2), np.eye(3)[0]), 1e-6)
    assert found.products == 0 and found.evaluations == found.steps + 1


@pytest.mark.grid
@pytest.mark.parametrize("manifold", [dnm.Euclidean(10), dnm.Sphere(10), dnm.SPD(10)], ids=repr)
def test_lbfgs_solves_an_ill_conditioned_problem_in_few_steps(manifold):
    weights, solver = np.logspace(0, 2, 10), dnm.FirstOrder(optax.lbfgs())
    objective, start, expected = {
        dnm.Euclidean: (lambda x: weights @ (x - 1) ** 2, np.zeros(10), np.ones(10)),
        dnm.Sphere: (lambda x: weights @ x**2, np.ones(10) / 10**0.5, np.eye(10)[0]),
        dnm.SPD: (
            lambda p: jnp.sum(p * np.diag(weights)) - dnm.linalg.logdet(p),
            random_definite(0, 10, 10),
            np.diag(1 / weights),
        ),
    }[type(manifold)]
    found = dnm.minimize(objective, manifold, start, solver=solver, tol=1e-7, max_steps=120)
    assert found.success and found.evaluations > 2 * found.steps
    assert_close(np.abs(found.point), expected, 1e-6)


def bowl(point):
    return jnp.sum(DIAGONAL * (point["w"] - 2) ** 2) + (point["b"] + 1) ** 2


@pytest.mark.grid
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adafactor(0.05),
        optax.contrib.prodigy(),
        optax.contrib.schedule_free_sgd(0.1),
        optax.polyak_sgd(),
        optax.lbfgs(),
        optax.multi_transform({"w": optax.adam(0.1), "b": optax.sgd(0.1)}, {"w": "w", "b": "b"}),
    ],
    ids=["adafactor", "prodigy", "schedule-free", "polyak", "lbfgs", "by-leaf"],
)
def test_optimisers_see_the_parameters_and_the_value(optimizer):
    x = {"w": jnp.ones(3), "b": jnp.array(3.0)}
    solver = dnm.FirstOrder(optimizer)
    found = dnm.minimize(bowl, dnm.Euclidean.like(x), x, solver=solver, max_steps=4)
    update, state = optax.with_extra_args_support(optimizer).update, optimizer.init(x)

    @jax.jit
    def advance(x, state):
        value, grad = jax.value_and_grad(bowl)(x)
        step, state = update(grad, state, x, value=value, grad=grad, value_fn=bowl)
        return optax.apply_updates(x, step), state

    for _ in range(4):
        x, state = advance(x, state)
    assert_close(found.point, x)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.linear_schedule(0, 0.05, 20), weight_decay=0.1),
        optax.chain(optax.add_decayed_weights(0.1), optax.adam(0.05)),
    ],
    ids=["warm-up", "coupled"],
)
def test_the_minimum_is_not_moved_by_weight_decay(optimizer):
    def objective(point):
        return bowl(point) + barrier(point["p"])

    manifold = dnm.Product({"w": dnm.Euclidean(3), "b": dnm.Euclidean(), "p": dnm.SPD(2)})
    start = {"w": np.ones(3), "b": 3, "p": random_definite(0, 2, 2)}
    found = dnm.minimize(
        objective, manifold, start, solver=dnm.FirstOrder(optimizer), max_steps=3000
    )
    assert_solved(found, {"w": np.full(3, 2.0), "b": -1.0, "p": np.eye(2)}, 1e-6)


@pytest.mark.parametrize("optimizer", [optax.adafactor(0.05), optax.contrib.prodigy()])
def test_optimisers_that_read_the_parameters_work_on_a_manifold(optimizer):
    solver = dnm.FirstOrder(optimizer)
    found = dnm.minimize(barrier, dnm.SPD(2), np.diag([3, 0.4]), solver=solver, max_steps=1000)
    assert_solved(found, np.eye(2), 1e-6)


@pytest.mark.grid
@pytest.mark.parametrize(
    "optimizer",
    [optax.fromage(0.01), optax.adafactor(0.01, weight_decay_rate=0.1)],
    ids=["fromage", "adafactor"],
)
def test_an_optimiser_with_decay_still_reads_the_size_of_the_parameters(optimizer):
    start, solver = {"w": np.ones(3), "b": 3.0}, dnm.FirstOrder(optimizer)
    found = dnm.minimize(bowl, dnm.Euclidean.like(start), start, solver=solver, max_steps=70)
    assert_close(found.point["w"], np.full(3, 2.0), 0.2)


def test_a_line_search_on_a_field_is_refused():
    with pytest.raises(TypeError, match="a field has none"):
        dnm.find_zero(jnp.sinh, dnm.Euclidean(), 1.0, solver=dnm.FirstOrder(optax.lbfgs()))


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
    assert_solved(dnm.minimize(lambda x: x**4, dnm.Euclidean(), 0.025**0.5, solver=solver), 0, 1e-9)


def from_step(first, rate):
    return optax.join_schedules(
        [optax.constant_schedule(0), optax.constant_schedule(rate)], [first]
    )


@pytest.mark.grid
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.inject_hyperparams(optax.adamw)(0.1, weight_decay=from_step(20, 0.1)),
        optax.inject_hyperparams(optax.adamw)(0.1, weight_decay=from_step(150, 0.1)),
        optax.adamw(from_step(30, 0.1), weight_decay=0.1),
    ],
    ids=["late decay", "later decay", "late rate"],
)
def test_the_minimum_is_not_moved_by_a_decay_that_begins_late(optimizer):
    solver, plane = dnm.FirstOrder(optimizer), dnm.Euclidean(2)
    found = dnm.minimize(
        lambda x: jnp.sum((x - 3) ** 2), plane, [0, 1], solver=solver, max_steps=3000
    )
    assert_solved(found, np.full(2, 3.0), 1e-6)
