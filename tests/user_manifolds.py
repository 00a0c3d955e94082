"""Manifolds as users would define them, through public names alone."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

import jaxdnm as dnm


class Oblique(dnm.Manifold):
    """Matrices with unit columns: the least that a manifold must define."""

    def __init__(self, rows, columns):
        self.shape = (rows, columns)
        self.dim = (rows - 1) * columns

    def project(self, x, v):
        return v - x * jnp.sum(x * v, axis=0)

    def retract(self, x, v):
        return (x + v) / jnp.linalg.norm(x + v, axis=0)

    def random_point(self, key):
        return self.retract(0, jax.random.normal(key, self.shape))

    def contains(self, x):
        return jnp.allclose(jnp.linalg.norm(x, axis=0), 1)


@dataclass(frozen=True)
class Simplex(dnm.Manifold):
    """Probability vectors in the Fisher metric, which 2√x makes part of a sphere."""

    n: int

    @property
    def dim(self):
        return self.n - 1

    def inner(self, x, u, v):
        return jnp.sum(u * v / x)

    def project(self, x, v):
        return v - x * jnp.sum(v)

    def exp(self, x, v):
        root = jnp.sqrt(x)
        return dnm.Sphere(self.n).exp(root, v / (2 * root)) ** 2

    def retract(self, x, v):
        return jax.nn.softmax(jnp.log(x) + v / x)

    def random_point(self, key):
        return jax.nn.softmax(jax.random.normal(key, (self.n,)) / 4)

    def contains(self, x):
        return jnp.all(x > 0) & jnp.isclose(jnp.sum(x), 1)
