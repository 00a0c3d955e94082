"""Runs a function as a kernel and through XLA, and compares the two."""

import jax
import numpy as np

from jaxdnm._jax import backend
from jaxdnm._kernel import in_one_kernel
from jaxdnm.programs.compiler import DEMANDED

# No vector's width divides it.
INSTANCES = 19
SPECIAL = np.array([0.0, -0.0, 1, -1, 0.5, -2.5, np.inf, -np.inf, np.nan, 1e-30, 1e30])


def as_kernel(function):
    return lambda *arguments: in_one_kernel(lambda: function(*arguments), DEMANDED)


def batch_of(*shape, dtype=np.float64, seed=0, special=False):
    """With `special`, a third of the entries are zeros, infinities, NaN and the like."""
    rng, shape = np.random.default_rng(seed), (INSTANCES, *shape)
    match np.dtype(dtype).kind:
        case "b":
            return rng.random(shape) < 0.5
        case "c":
            return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(dtype)
        case "f":
            is_special = special & (rng.random(shape) < 1 / 3)
            values = np.where(is_special, rng.choice(SPECIAL, shape), 2 * rng.normal(size=shape))
            return values.astype(dtype)
    limits = np.iinfo(dtype)
    extremes = rng.choice(np.array([limits.min, limits.max], dtype), shape)
    values = rng.integers(-4, 9, shape).astype(dtype)
    return np.where(special & (rng.random(shape) < 1 / 5), extremes, values)


def assert_as_xla(function, *arguments, axes=0, ulps=200):
    """On a CPU's vectors, and on the single lane that a GPU's thread has."""
    expected = jax.jit(jax.vmap(function, axes))(*arguments)
    for path in ("cpu", "gpu"):
        with backend.path_of(path):
            found = jax.jit(jax.vmap(as_kernel(function), axes))(*arguments)
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
        for (where, a), b in pairs:
            error = ulps * np.finfo(b.dtype).eps if b.dtype.kind in "fc" else 0
            label = f"{path}{jax.tree_util.keystr(where)}"
            if error:
                np.testing.assert_allclose(a, b, error, error, err_msg=label, strict=True)
            else:
                np.testing.assert_array_equal(a, b, err_msg=label, strict=True)
