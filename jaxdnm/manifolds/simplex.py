"""Probability vectors. The map x ↦ 2√x makes them part of a sphere of radius two."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.basic import dot
from jaxdnm.manifolds import nearest
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import Coordinates
from jaxdnm.manifolds.sphere import Sphere

# A first trial multiplies no entry by more than about e⁴.
REACH = 4.0


@dataclass(frozen=True, repr=False)
class Simplex(Manifold):
    """Vectors of n positive entries that sum to one, in the Fisher metric Σ uᵢ vᵢ / xᵢ."""

    n: int

    def __post_init__(self) -> None:
        self._check_sizes(n=2)

    @property
    def dim(self) -> int:
        return self.n - 1

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(u / x, v)

    def project(self, x: Array, v: Array) -> Array:
        return v - x * jnp.sum(v)

    def exp(self, x: Array, v: Array) -> Array:
        root = jnp.sqrt(x)
        return Sphere(self.n).exp(root, v / (2 * root)) ** 2

    def retract(self, x: Array, v: Array) -> Array:
        weights = x * jax.nn.softmax(v / x)
        return weights / jnp.sum(weights)

    def log(self, x: Array, y: Array) -> Array:
        root = jnp.sqrt(x)
        return 2 * root * Sphere(self.n).log(root, jnp.sqrt(y))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        origin, target = jnp.sqrt(x), jnp.sqrt(y)
        return target * Sphere(self.n).transport(origin, target, v / origin)

    def random_point(self, key: Array) -> Array:
        return jax.nn.softmax(self._noise(key, self.n) / 2)

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        x = as_inexact(x)
        return jnp.all(x > 0) & (jnp.abs(jnp.sum(x) - 1) <= rounding_allowance(x))

    def _nearest(self, x: Any) -> Any:
        """Dividing by the sum gives the nearest point in the Fisher metric."""
        total = x.sum(axis=-1, keepdims=True)
        return nearest.if_rounded(x, abs(total - 1) / self.n**0.5, lambda: x / total)

    def _coordinates(self) -> Coordinates:
        return _RootCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n,))

    def _complaint(self, name: str, x: Array) -> str:
        index, start = int(jnp.argmin(x)), f"{name} is not on {self!r}"
        if not jnp.asarray(x)[index] > 0:
            return (
                f"{start}: {name}[{index}] is {float(x[index]):.3g}, but all must be positive. "
                "Raise such entries to a small positive number, and divide by the sum."
            )
        return f"{start}: its entries sum to {float(x.sum()):.9g}. Divide it by its sum."


class _RootCoordinates(Coordinates):
    """Those of the sphere, v / √x. Each entry is measured against itself, however small."""

    uniform = False

    def to_local(self, frame: Array, v: Array) -> Array:
        return self.tangent_part(frame, v / jnp.sqrt(frame))

    def from_local(self, frame: Array, s: Array) -> Array:
        return jnp.sqrt(frame) * self.tangent_part(frame, s)

    def tangent_part(self, frame: Array, s: Array) -> Array:
        root = jnp.sqrt(frame)
        return s - root * dot(root, s)

    def basis(self, frame: Array) -> Array:
        """By the reflection of √x onto its largest entry's axis, which mixes the others least."""
        root, largest = jnp.sqrt(frame), jnp.argmax(frame)
        normal = root.at[largest].add(1)
        mirror = jnp.eye(len(root), dtype=root.dtype) - jnp.outer(normal, normal) / normal[largest]
        return jnp.roll(mirror, -largest, axis=0)[1:]

    def is_in_range(self, frame: Array) -> Array:
        return jnp.all(frame > 0)

    def carry(self, origin: Array, target: Array, s: Array, parallel: bool) -> Array:
        return super().carry(origin, target, s, True) if parallel else self.tangent_part(target, s)

    def overreach(self, frame: Array, s: Array) -> Array:
        return jnp.max(jnp.abs(s) / jnp.sqrt(frame)) / REACH

    def magnitudes(self, frame: Array) -> Array:
        return jnp.sqrt(frame)

    def clearances(self, start: Array, frame: Array) -> dict[str, Array]:
        return {"simplex": jnp.min(frame / start)}

    def pool(self, frame: Array, sizes: Array) -> Array:
        return sizes
