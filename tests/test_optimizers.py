"""`riemannian`, against `FirstOrder`, plain Optax and a recursion by the public geometry."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdnm as dnm
from tests.estimators.test_uncertainty import embedded
from tests.helpers import (
    assert_close,
    barrier,
    compilations,
    narrowed,
    random_definite,
    random_matrix,
)
from tests.manifolds.test_contract import MANIFOLDS, draw


def train(optimizer, objective, x, steps):
    def advance(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(objective)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=objective
        )
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(advance, (x, optimizer.init(x)), length=steps)[0]


def assert_same_steps(optimizer, manifold):
    start, target = (jax.tree.map(lambda a, i=i: a[i], draw(manifold, count=2)[0]) for i in (0, 1))

    def objective(x):
        return jnp.sum(jnp.log1p((embedded(manifold, x) - embedded(manifold, target)) ** 2))

    x, _ = train(dnm.riemannian(optimizer, manifold), objective, start, 5)
    found = dnm.minimize(objective, manifold, start, solver=dnm.FirstOrder(optimizer), max_steps=5)
    assert found.steps == 5 and manifold.contains(x) and objective(x) < objective(start)
    assert_close(x, found.point, 1e-8)


@pytest.mark.grid
@pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
def test_adam_takes_the_steps_of_first_order_on_any_manifold(manifold):
    assert_same_steps(optax.adam(0.05), manifold)


@pytest.mark.grid
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip_by_global_norm(0.5), optax.sgd(0.1, momentum=0.9, nesterov=True)),
        optax.lbfgs(),
        optax.contrib.prodigy(),
        optax.MultiSteps(optax.rmsprop(0.01), 2),
    ],
    ids=["clipped momentum", "lbfgs", "prodigy", "every other step"],
)
def test_any_optimiser_takes_the_steps_of_first_order(optimizer):
    parts = {"p": dnm.SPD(2), "w": dnm.Stiefel(3, 2), "b": dnm.Euclidean(2)}
    assert_same_steps(optimizer, dnm.Product(parts))


def test_flat_space_reproduces_optax_and_keeps_its_state_within_reach():
    def objective(x):
        return jnp.sum(jnp.cosh(x["w"] - 2)) + x["b"] ** 2

    x = {"w": jnp.arange(3.0), "b": jnp.float64(3)}
    plain = optax.inject_hyperparams(optax.adam)(0.1)
    found, state = train(dnm.riemannian(plain, dnm.Euclidean.like(x)), objective, x, 9)
    assert_close(found, train(plain, objective, x, 9)[0])
    assert optax.tree_utils.tree_get(state, "learning_rate") == 0.1


def test_momentum_follows_a_point_that_the_user_has_moved():
    manifold, weights = dnm.SPD(3), np.diag([1.0, 2, 4])
    optimizer = dnm.riemannian(optax.sgd(0.1, momentum=0.9), manifold)
    x, elsewhere = random_definite(0, 2, 3, 3)
    momentum, state = 0 * x, optimizer.init(x)
    for step in range(4):
        if step == 2:
            x, momentum = elsewhere, manifold.transport(x, elsewhere, momentum)
        updates, state = optimizer.update(weights, state, x)
        momentum = x @ weights @ x + 0.9 * momentum
        y = manifold.retract(x, -0.1 * momentum)
        assert_close(optax.apply_updates(x, updates), y)
        x, momentum = y, manifold.transport(x, y, momentum)


def test_minibatches_in_float32_stay_on_the_manifold_and_find_the_principal_plane():
    manifold, scales = dnm.Stiefel(5, 2), np.array([3, 2, 1, 0.5, 0.5])
    optimizer = dnm.riemannian(optax.adam(optax.cosine_decay_schedule(0.05, 3000)), manifold)

    def advance(carry, batch):
        w, state = carry
        updates, state = optimizer.update(
            jax.grad(lambda w: -jnp.sum((batch @ w) ** 2))(w), state, w
        )
        return (optax.apply_updates(w, updates), state), None

    start = np.linalg.qr(random_matrix(1, 5, 2))[0]
    w, batches = narrowed((start, random_matrix(0, 3000, 8, 5) * scales), np.float32)
    (w, _), _ = jax.lax.scan(advance, (w, optimizer.init(w)), batches)
    assert w.dtype == np.float32
    assert_close(w.T @ w, np.eye(2), 1e-6)
    assert_close(w @ w.T, np.diag([1.0, 1, 0, 0, 0]), 0.05)


def test_under_partition_flat_weights_may_have_an_optimiser_of_their_own():
    def objective(x):
        return barrier(x["p"]) + jnp.sum((x["w"] - 1) ** 2) / 2

    decaying = optax.chain(optax.add_decayed_weights(1.0), optax.sgd(0.2))
    parts = {"p": dnm.riemannian(optax.sgd(0.2), dnm.SPD(2)), "w": decaying}
    start = {"p": random_definite(0, 2, 2), "w": np.zeros(2)}
    x, _ = train(optax.partition(parts, {"p": "p", "w": "w"}), objective, start, 200)
    assert_close(x, {"p": np.eye(2), "w": np.full(2, 0.5)})


MIXED = dnm.Product({"u": dnm.Sphere(3), "w": dnm.Euclidean(2, 2), "b": dnm.Euclidean()})
START = {"u": np.array([0.36, 0.48, 0.8]), "w": random_matrix(0, 2, 2), "b": np.float64(3)}
READ_THE_PARAMETERS = {
    "adamw": optax.adamw(0.1, weight_decay=0.5),
    "masked": optax.adamw(0.1, weight_decay=0.5, mask={"u": True, "w": True, "b": False}),
    "fromage": optax.fromage(0.05),
    "lamb": optax.lamb(0.05, weight_decay=0.1),
    "adafactor": optax.adafactor(0.05, weight_decay_rate=0.01),
    "clipped": optax.chain(optax.adaptive_grad_clip(0.5), optax.adamw(0.1), optax.scale(0.5)),
    "noisy": optax.noisy_sgd(0.05, key=0),
    "schedule-free": optax.contrib.schedule_free_adamw(0.1, weight_decay=0.5),
}


def separable(x):
    return -x["u"][0] + jnp.sum(jnp.cosh(x["w"] - 1)) + x["b"] ** 2


@pytest.mark.grid
@pytest.mark.parametrize("name", READ_THE_PARAMETERS)
def test_flat_arrays_take_the_steps_of_optax_while_a_curved_one_descends(name):
    plain = READ_THE_PARAMETERS[name]
    found, _ = jax.jit(lambda x: train(dnm.riemannian(plain, MIXED), separable, x, 40))(START)
    expected, _ = train(optax.with_extra_args_support(plain), separable, START, 40)
    assert_close((found["w"], found["b"]), (expected["w"], expected["b"]), 1e-12)
    assert MIXED.contains(found) and found["u"][0] > 0.85


@pytest.mark.grid
@pytest.mark.parametrize(
    "make",
    [
        lambda decay: optax.adamw(0.1, weight_decay=decay),
        lambda decay: optax.chain(optax.add_decayed_weights(decay), optax.adam(0.1)),
        lambda decay: optax.contrib.schedule_free_adamw(0.1, weight_decay=decay),
    ],
    ids=["decoupled", "coupled", "schedule-free"],
)
def test_in_a_power_of_a_product_only_the_flat_arrays_decay(make):
    manifold = dnm.Power(dnm.Product((dnm.SPD(2), dnm.Euclidean(3))), 2)
    start = random_definite(0, 2, 2, 2), random_matrix(1, 2, 3)

    def objective(x):
        return jnp.sum(jax.vmap(barrier)(x[0])) + jnp.sum((x[1] - 1) ** 2)

    found, undecayed = (
        train(dnm.riemannian(make(decay), manifold), objective, start, 9)[0] for decay in (0.5, 0)
    )
    plain, _ = train(make(0.5), lambda w: objective((start[0], w)), start[1], 9)
    assert_close(found, (undecayed[0], plain))


@pytest.mark.grid
@pytest.mark.parametrize(
    "inner",
    [optax.sgd(0.1, momentum=0.9), optax.adam(0.1), optax.flatten(optax.sgd(0.1, momentum=0.9))],
    ids=["momentum", "adam", "flattened"],
)
def test_accumulated_gradients_take_the_steps_of_the_inner_optimiser(inner):
    manifold = dnm.Product((dnm.Stiefel(5, 2), dnm.Sphere(2)))
    start = np.linalg.qr(random_matrix(0, 5, 2))[0], np.array([0.6, 0.8])

    def objective(x):
        return jnp.sum(jnp.sin(random_matrix(1, 5, 2) + x[0]) * x[1])

    accumulating = dnm.riemannian(optax.MultiSteps(inner, 32, accumulator_dtype=float), manifold)
    expected, _ = train(dnm.riemannian(inner, manifold), objective, start, 4)
    assert_close(train(accumulating, objective, start, 4 * 32)[0], expected)


def test_sharpness_aware_steps_use_the_gradient_at_a_nearby_point_of_the_manifold():
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.05), opaque_mode=True)
    optimizer, gradient = dnm.riemannian(sam, MIXED), jax.grad(separable)

    def first_step(optimizer):
        state, grad_fn = optimizer.init(START), lambda x, _: gradient(x)
        updates, _ = optimizer.update(gradient(START), state, START, grad_fn=grad_fn)
        return optax.apply_updates(START, updates)

    def along_sphere(v):
        moved = START["u"] + v - START["u"] * (START["u"] @ v)
        return moved / jnp.linalg.norm(moved)

    slope = jax.grad(lambda v: -along_sphere(v)[0])
    u = along_sphere(-0.1 * slope(0.05 * slope(np.zeros(3))))
    assert_close(jax.jit(lambda: first_step(optimizer))(), first_step(sam) | {"u": u})


def test_an_optimiser_gets_the_keywords_of_its_own_and_no_others():
    def update(grads, state, params=None, *, rate, mode):
        state = jax.tree.map(lambda m, g: 0.9 * m + g, state, grads)
        return jax.tree.map(lambda m: {"descend": -rate}[mode] * m, state), state

    own = optax.GradientTransformationExtraArgs(optax.tree_utils.tree_zeros_like, update)
    optimizer, x = dnm.riemannian(own, MIXED), START
    state = optimizer.init(x)
    step = jax.jit(lambda *given: optimizer.update(*given, rate=0.1, mode="descend"))
    for _ in range(3):
        updates, state = step(jax.grad(separable)(x), state, x)
        x = optax.apply_updates(x, updates)
    assert_close(x, train(dnm.riemannian(optax.sgd(0.1, 0.9), MIXED), separable, START, 3)[0])


def test_rounded_parameters_step_from_the_nearest_point_and_distant_ones_fail_under_jit():
    optimizer = dnm.riemannian(optax.sgd(0.1), dnm.Stiefel(3, 2))
    rounded = np.linalg.qr(random_matrix(0, 3, 2))[0].round(4)
    left, _, right = np.linalg.svd(rounded, full_matrices=False)
    run = jax.jit(lambda x: train(optimizer, jnp.sum, x, 2)[0])
    assert_close(run(rounded), run(left @ right), 1e-14)
    assert np.all(np.isnan(run(2 * rounded)))


def test_a_loop_outside_jit_compiles_only_at_first():
    optimizer, x = dnm.riemannian(optax.adam(0.1), dnm.Sphere(2)), jnp.array([0.6, 0.8])
    state = optimizer.init(x)
    for _ in range(3):
        with compilations() as compiled:
            updates, state = optimizer.update(jnp.ones(2), state, x, value_fn=jnp.sum)
            x = optax.apply_updates(x, updates)
    assert not compiled and x[0] < 0.5


def test_bad_input_is_named():
    optimizer, x = dnm.riemannian(optax.sgd(0.1), dnm.Sphere(2)), np.array([0.6, 0.8])
    with pytest.raises(ValueError, match="params is not on Sphere"):
        optimizer.init(2 * x)
    with pytest.raises(ValueError, match="needs its point"):
        optimizer.update(x, optimizer.init(x))
    with pytest.raises(ValueError, match="grads has shape"):
        optimizer.update(np.ones(3), optimizer.init(x), x)
    with pytest.raises(ValueError, match="given 2 arrays"):
        optax.partition({0: optimizer, 1: optax.sgd(0.1)}, [0, 0, 1]).init([x, x, x])
    with pytest.raises(TypeError, match="must be an Optax optimiser"):
        dnm.riemannian(dnm.Sphere(2), optax.sgd(0.1))
