"""Pytrees as unknowns, and `has_aux`."""

import collections
import dataclasses
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved, random_matrix

SAMPLES = random_matrix(0, 30, 2) + 3


class Named(NamedTuple):
    mean: Any
    cov: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fields:
    mean: Any
    cov: Any
    label: str = dataclasses.field(default="fit", metadata={"static": True})


def gaussian(point):
    mean, cov = jax.tree.leaves(point)
    centred = SAMPLES - mean
    return dnm.linalg.logdet(cov) + jnp.sum((centred @ dnm.linalg.inv(cov)) * centred) / 30


@pytest.mark.grid
@pytest.mark.parametrize(
    "pack",
    [
        Named,
        Fields,
        lambda a, b: [a, b],
        lambda a, b: collections.OrderedDict(z=a, a=b),
        lambda a, b: {"a": [(a, None)], "b": Named((), b)},
    ],
)
def test_points_keep_the_types_of_the_parts(pack):
    manifold, start = dnm.Product(pack(dnm.Euclidean(2), dnm.SPD(2))), pack([0, 0], np.eye(2))
    found, layout = dnm.minimize(gaussian, manifold, start), jax.tree.structure(pack(0, 0))
    assert_solved(found, (SAMPLES.mean(axis=0), np.cov(SAMPLES.T, bias=True)))
    still = manifold.project(found.point, found.point)
    assert jax.tree.structure(found.point) == jax.tree.structure(still) == layout


@pytest.mark.slow
def test_a_list_of_manifolds_still_takes_and_gives_tuples():
    manifold = dnm.Product({"a": dnm.Product([dnm.Euclidean(), dnm.Euclidean()])})
    for start in ((0, 0), [0, 0]):
        found = dnm.find_zero(
            lambda x: {"a": (x["a"][0] - 1, x["a"][1] - 2)}, manifold, {"a": start}
        )
        assert_solved(found, (1.0, 2.0))
        assert (
            type(found.point["a"])
            is type(manifold.exp(found.point, found.point)["a"])
            is type(start)
        )


@pytest.mark.slow
def test_an_equinox_layer_is_fitted_and_differentiated():
    layer = equinox.nn.Linear(2, 1, key=jax.random.key(0))

    def fit(y):
        def loss(model):
            return jnp.sum((jax.vmap(model)(SAMPLES)[:, 0] - y) ** 2)

        return dnm.minimize(loss, dnm.Euclidean.like(layer), layer).point

    y, inverse = random_matrix(1, 30), np.linalg.pinv(np.c_[SAMPLES, np.ones(30)])
    fitted, pull = jax.vjp(fit, y)
    assert type(fitted) is equinox.nn.Linear
    assert_close(np.append(fitted.weight, fitted.bias), inverse @ y)
    assert_close(pull(jax.tree.map(jnp.ones_like, fitted))[0], inverse.sum(axis=0))
    assert dnm.Euclidean.like(np.ones((2, 3))) == dnm.Euclidean(2, 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: dnm.Euclidean.like(equinox.nn.MLP(1, 1, 1, 1, key=jax.random.key(0))),
            "partition",
        ),
        (lambda: dnm.Product(Named(dnm.SPD(2), 3)), r"parts\.cov must be a Manifold"),
        (lambda: dnm.minimize(gaussian, dnm.Product(Fields(*[dnm.SPD(1)] * 2)), (1, 1)), "Fields"),
        (
            lambda: dnm.minimize(gaussian, dnm.Product(Named(*[dnm.SPD(1)] * 2)), ([[1]], [[-1]])),
            r"x0\.cov is not positive definite",
        ),
        (lambda: dnm.minimize(jnp.sin, dnm.Euclidean(), 0, has_aux=True), "must return a pair"),
        (lambda: dnm.minimize(lambda x: (x, x), dnm.Euclidean(), 0), "pass has_aux=True"),
        (lambda: dnm.minimize(jnp.sin, dnm.Euclidean(), 0, has_aux=1), "has_aux must be"),
    ],
)
def test_a_wrong_layout_is_explained(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.grid
@pytest.mark.parametrize("entry", [dnm.minimize, dnm.find_stationary, dnm.find_zero])
def test_aux_is_taken_at_the_solution_and_differentiated_through_it(entry):
    def solve(a):
        def function(x):
            result = x**2 - a if entry is dnm.find_zero else x**3 / 3 - a * x
            return result, {"product": a * x, "large": x > 2.5}

        found = entry(function, dnm.Euclidean(), 1.0, has_aux=True)
        return found.aux["product"], found.aux["large"]

    a = np.array([4.0, 9])
    (product, large), slope = jax.vmap(jax.value_and_grad(solve, has_aux=True))(a)
    assert_close((product, slope), (a**1.5, 1.5 * a**0.5))
    assert large.tolist() == [False, True]


def test_aux_is_none_unless_asked_for():
    assert dnm.find_zero(lambda x: x - 1, dnm.Euclidean(), 0.0).aux is None
