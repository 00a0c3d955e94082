"""Every method takes stacks as it takes their members, or refuses them by their shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, random_definite
from tests.manifolds.test_contract import GEODESIC, MANIFOLDS, PROJECTING, draw

# Each letter is an argument: x and y are points, and u and v are tangent at x.
EVERYWHERE = {"inner": "xuv", "norm": "xv", "project": "xv", "retract": "xv", "transport": "xyv"}
WITH_GEODESICS = {"exp": "xv", "log": "xy", "dist": "xy", "squared_dist": "xy"}
BUILT_IN = [dnm.Sphere(3), *MANIFOLDS[:-2]]


def member(stack, index):
    return jax.tree.map(lambda a: a[index], stack)


@pytest.mark.grid
@pytest.mark.parametrize("manifold", BUILT_IN, ids=repr)
def test_a_stack_gives_what_its_members_give(manifold):
    """A stack of three is as long as some points are, so a wrong axis would go unnoticed."""
    has_geodesics = manifold in [BUILT_IN[0], *GEODESIC, *PROJECTING]
    methods = EVERYWHERE | (WITH_GEODESICS if has_geodesics else {})

    def apply(**given):
        return {m: getattr(manifold, m)(*map(given.get, letters)) for m, letters in methods.items()}

    x, u, v = jax.tree.map(np.asarray, draw(manifold, count=3))
    v = jax.tree.map(lambda a: a / 5, v)
    stacks, one = {"x": x, "y": member(x, [1, 2, 0]), "u": u, "v": v}, jax.jit(apply)
    for shared in ("", "x"):
        given = {k: member(a, 0) if k in shared else a for k, a in stacks.items()}
        given["y"] = member(x, [1, 2, 1]) if shared else given["y"]
        found = one(**given)
        for i in range(3):
            expected = one(**{k: a if k in shared else member(a, i) for k, a in given.items()})
            assert_close(member(found, i), expected)


def test_distances_from_one_point_and_between_all_pairs():
    sphere, axes = dnm.Sphere(3), np.eye(3)
    assert_close(sphere.dist(axes[0], axes), np.array([0, np.pi / 2, np.pi / 2]))
    assert_close(sphere.dist(axes[:, None], axes), np.pi / 2 * (1 - axes))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dnm.Sphere(3).dist(np.eye(3)[0], np.eye(3, 2)), r"y has the shape \(3, 2\)"),
        (lambda: dnm.SPD(2).log(np.eye(2), np.ones(2)), r"y has the shape \(2,\)"),
        (lambda: dnm.Sphere(3).dist(np.eye(2, 3), np.eye(3)), "cannot be broadcast"),
        (lambda: dnm.Sphere(3).random_tangent(jax.random.key(0), np.eye(3)), "not a stack"),
    ],
)
def test_a_wrong_shape_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_stack_is_no_point():
    assert dnm.Sphere(2).contains(np.eye(2)[0])
    assert not dnm.Sphere(2).contains(np.eye(2) / 2**0.5)


@pytest.mark.grid
@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean", "bures-wasserstein"])
def test_numpy_data_may_be_mapped_over_inside_jit(metric):
    space, mats = dnm.SPD(3, metric), random_definite(0, 4, 3, 3)
    values = np.linalg.eigvalsh(mats)
    gaps = np.sqrt(values) - 1 if metric == "bures-wasserstein" else np.log(values)

    @jax.jit
    def measure(p):
        logs = jax.vmap(dnm.linalg.logm)(mats)
        return jax.vmap(space.squared_dist, (None, 0))(p, mats), jnp.trace(logs, 0, 1, 2)

    assert_close(measure(np.eye(3)), (np.sum(gaps**2, axis=1), np.log(values).sum(axis=1)))
