"""Positive definite matrices. Each metric has a module of its own."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.cache import own_jit
from jaxdnm.linalg import basic, expm, small
from jaxdnm.linalg.basic import cholesky, dot, hermitian_part, invert_lower
from jaxdnm.manifolds import affine_invariant, bures_wasserstein, log_euclidean, nearest
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import Coordinates

Metric = Literal["affine-invariant", "log-euclidean", "bures-wasserstein"]
GEOMETRIES = {
    "affine-invariant": affine_invariant,
    "log-euclidean": log_euclidean,
    "bures-wasserstein": bures_wasserstein,
}


@dataclass(frozen=True, init=False, repr=False)
class _PositiveDefinite(Manifold):
    n: int
    # So that a subclass may add fields that have no default.
    metric: Metric = field(default="affine-invariant", kw_only=True)

    _takes_stack_for_y = ("log", "dist", "squared_dist")

    def __init__(self, n: int, metric: Metric = "affine-invariant") -> None:
        object.__setattr__(self, "n", n)
        object.__setattr__(self, "metric", metric)
        self.__post_init__()

    def __post_init__(self) -> None:
        self._check_sizes(n=1)
        if not isinstance(self.metric, str) or self.metric not in GEOMETRIES:
            names = ", ".join(f'"{name}"' for name in GEOMETRIES)
            raise ValueError(f"metric must be one of {names}, not {self.metric!r}.")

    def __repr__(self) -> str:
        metric = "" if self._geometry is affine_invariant else f", metric={self.metric!r}"
        return f"{type(self).__name__}({self.n}{metric})"

    @property
    def _geometry(self) -> ModuleType:
        return GEOMETRIES[self.metric]

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return _apply(self._geometry.inner, x, u, v)

    def project(self, x: Array, v: Array) -> Array:
        return hermitian_part(v)

    def exp(self, x: Array, v: Array) -> Array:
        return _apply(self._geometry.exp, x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return _apply(self._geometry.retract, x, v)

    def log(self, x: Array, y: Array) -> Array:
        return _apply(self._geometry.log, x, y)

    def squared_dist(self, x: Array, y: Array) -> Array:
        return _apply(self._geometry.squared_dist, x, y)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return _apply(self._geometry.transport, x, y, v)

    def random_point(self, key: Array) -> Array:
        return expm(self._noise(key, self.n, self.n) / math.sqrt(self.n))

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        x = as_inexact(x)
        # Scaled to a unit diagonal, the test is blind to the units of each channel. The
        # trace of that matrix's inverse reveals a lost rank that Cholesky alone can miss.
        if self.n <= basic.SMALL:
            is_hermitian, condition = _measure_entries(x)
        else:
            inverse_factor = invert_lower(cholesky(x)) * jnp.sqrt(basic.diagonal(x).real)
            is_hermitian, condition = _is_hermitian(x), dot(inverse_factor, inverse_factor)
        return is_hermitian & _has_full_rank(x, condition)

    def _nearest(self, x: Any) -> Any:
        return nearest.hermitian(x)

    def _plainly_contains(self, x: np.ndarray) -> bool:
        # With this margin, the trace that `contains` tests is a quarter of what it allows.
        return is_plainly_definite(x, 8 * self.n**1.5 * basic.epsilon(x))

    def _coordinates(self) -> Coordinates:
        return self._geometry.coordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n, self.n), self._field, is_definite=True)

    def _complaint(self, name: str, x: Array) -> str:
        if not _is_hermitian(x):
            return asymmetry_complaint(name, x)
        values = np.linalg.eigvalsh(np.asarray(x))
        rounding = f", mere rounding beside its largest, {values[-1]:.2g}" if values[0] > 0 else ""
        return (
            f"{name} is not positive definite: its smallest eigenvalue is {values[0]:.2g}"
            f"{rounding}. If the data is rank deficient, add a small multiple of the identity."
        )


@dataclass(frozen=True, init=False, repr=False)
class SPD(_PositiveDefinite):
    """Real symmetric positive definite n × n matrices.

    The `metric` is "affine-invariant", "log-euclidean" or "bures-wasserstein". It sets distances,
    steps and the meaning of `tol`. The solutions of a given function are the same in all three.
    """

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2


@dataclass(frozen=True, init=False, repr=False)
class HPD(_PositiveDefinite):
    """Complex Hermitian positive definite n × n matrices, with the metrics of `SPD`."""

    _field = "complex"

    @property
    def dim(self) -> int:
        return self.n**2


def definite_like(array: Any, metric: Metric = "affine-invariant") -> SPD | HPD:
    """The matrices of this array's number field, and of the size of its last axis."""
    return (HPD if jnp.iscomplexobj(array) else SPD)(array.shape[-1], metric)


def asymmetry_complaint(name: str, x: Array) -> str:
    is_complex, gaps = jnp.iscomplexobj(x), np.abs(x - basic.adjoint(x))
    i, j = np.unravel_index(np.argmax(gaps), gaps.shape)
    return (
        f"{name} is not {'Hermitian (conjugate symmetric)' if is_complex else 'symmetric'}: its "
        f"entries ({i}, {j}) and ({j}, {i}) are off by {gaps[i, j]:.3g}. Check the order of the "
        f"axes. If that is right, average it with its {'conjugate ' * is_complex}transpose."
    )


def is_plainly_definite(x: np.ndarray, margin: float) -> bool:
    """Whether each matrix is Hermitian and, with a unit diagonal, has eigenvalues over `margin`."""
    limits, diagonal = np.finfo(x.dtype), np.einsum("...ii->...i", x).real
    # XLA flushes the least numbers to zero, and NumPy does not.
    if not np.all((diagonal > limits.tiny / limits.eps) & (diagonal < limits.max * limits.eps)):
        return False
    scales = diagonal**-0.5
    with np.errstate(all="ignore"):
        scaled = x * scales[..., :, None] * scales[..., None, :]
        if not np.max(np.abs(scaled - scaled.mT.conj())) <= min(margin, rounding_allowance(x)):
            return False
    np.einsum("...ii->...i", scaled)[...] -= margin
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return False
    return True


def _apply(formula: Callable[..., Array], *arrays: Any) -> Array:
    """It takes copies, for the reason that `as_inexact` gives."""
    dtype = jnp.result_type(*arrays, float)
    return _compiled(formula, *(jnp.array(array, dtype) for array in arrays))


@functools.partial(own_jit, static_argnums=0)
def _compiled(formula: Callable[..., Array], *arrays: Array) -> Array:
    return formula(*arrays)


def _measure_entries(x: Array) -> tuple[Array, Array]:
    """`_is_hermitian`, and the trace that `contains` tests. A batch of these is one kernel."""
    a, is_hermitian, allowed = small.split(x), jnp.asarray(True), rounding_allowance(x)
    scales = [jnp.sqrt(jnp.abs(row[i])) for i, row in enumerate(a)]
    for j, i in itertools.combinations_with_replacement(range(len(a)), 2):
        is_hermitian &= jnp.abs(a[i][j] - a[j][i].conj()) <= allowed * scales[i] * scales[j]
        a[i][j] = a[i][j] / 2 + a[j][i].conj() / 2
    return is_hermitian, small.scaled_condition(a)


def is_nearly_a_point(x: Array, condition: Array) -> Array:
    """`contains`, of the nearest point, for a caller that has the trace which it tests."""
    return _is_hermitian(x, 2 * nearest.NEAR) & _has_full_rank(x, condition)


def _has_full_rank(x: Array, condition: Array) -> Array:
    return condition * basic.epsilon(x) * math.sqrt(len(x)) < 0.5


def _is_hermitian(x: Array, allowance: float | None = None) -> Array:
    scales = jnp.sqrt(jnp.abs(basic.diagonal(x)))
    allowed = (allowance or rounding_allowance(x)) * scales[:, None] * scales
    return jnp.all(jnp.abs(x - basic.adjoint(x)) <= allowed)
