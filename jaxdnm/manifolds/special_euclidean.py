"""Rigid motions."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.linalg.basic import (
    congruence,
    dot,
    epsilon,
    identity_like,
    matmul,
    matvec,
    norm,
    skew_part,
)
from jaxdnm.linalg.orthogonal import orthonormalise, skew_expm
from jaxdnm.linalg.probes import Probe
from jaxdnm.manifolds import nearest
from jaxdnm.manifolds.angles import cosine_and_sinc, sine_deficit
from jaxdnm.manifolds.base import Manifold, Slot, as_inexact, rounding_allowance
from jaxdnm.manifolds.coordinates import Coordinates, Partition
from jaxdnm.manifolds.special_orthogonal import SpecialOrthogonal

# A half turn. Up to there a step of the group keeps a rigid body of poses together.
REACH = math.pi * 2**0.5


@dataclass(frozen=True, repr=False)
class SpecialEuclidean(Manifold):
    """Rigid motions of Rⁿ, as (n + 1) × (n + 1) matrices [[R, t], [0, 1]], in the Frobenius metric.

    Its geodesics turn and move independently. `retract` does both together, as the exponential
    of the group does. A tangent vector at `x` is [[R Ω, v], [0, 0]], with Ω skew-symmetric.
    """

    n: int

    def __post_init__(self) -> None:
        self._check_sizes(n=2)

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def _rotations(self) -> SpecialOrthogonal:
        return SpecialOrthogonal(self.n)

    def project(self, x: Array, v: Array) -> Array:
        return _joined(self._rotations.project(_turn(x), _turn(v)), _move(v), 0)

    def exp(self, x: Array, v: Array) -> Array:
        return _joined(self._rotations.exp(_turn(x), _turn(v)), _move(x) + _move(v), 1)

    def retract(self, x: Array, v: Array) -> Array:
        """x expm(x⁻¹ v)."""
        rotation = _turn(x)
        turn, bend = _exponential(skew_part(matmul(rotation.T, _turn(v))))
        move = matvec(congruence(rotation, bend), _move(v))
        return _joined(orthonormalise(matmul(rotation, turn)), _move(x) + move, 1)

    def log(self, x: Array, y: Array) -> Array:
        return _joined(self._rotations.log(_turn(x), _turn(y)), _move(y) - _move(x), 0)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return _joined(self._rotations.transport(_turn(x), _turn(y), _turn(v)), _move(v), 0)

    def random_point(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        return _joined(self._rotations.random_point(first), self._noise(second, self.n), 1)

    def contains(self, x: Array) -> Array:
        if not self._fits(x):
            return jnp.asarray(False)
        x = as_inexact(x)
        is_affine = jnp.max(jnp.abs(x[-1] - identity_like(x)[-1])) <= rounding_allowance(x)
        return is_affine & jnp.all(jnp.isfinite(x)) & self._rotations.contains(_turn(x))

    def _nearest(self, x: Any) -> Any:
        xp, given, row = nearest.namespace(x), x[..., :-1, :-1], x[..., -1:, :]
        wanted = np.eye(self.n + 1, dtype=x.dtype)[-1]
        rotation = nearest.orthonormal_columns(given)
        last = nearest.if_rounded(row, abs(row - wanted), lambda: wanted)
        if rotation is given and last is row:
            return x
        return xp.concatenate([xp.concatenate([rotation, x[..., :-1, -1:]], -1), last], -2)

    def _plainly_contains(self, x: np.ndarray) -> bool:
        rotation, identity = x[..., :-1, :-1], np.eye(self.n + 1)
        errors = rotation.mT @ rotation - identity[1:, 1:], x[..., -1, :] - identity[-1]
        allowed = nearest.ROUNDING * epsilon(x)
        if not (np.isfinite(x).all() and all(np.all(abs(e) <= allowed) for e in errors)):
            return False
        return bool(np.all(np.linalg.det(rotation) > 0))

    def _coordinates(self) -> Coordinates:
        return _MotionCoordinates(self)

    def _slots(self) -> Slot:
        return Slot((self.n + 1, self.n + 1))

    def _complaint(self, name: str, x: Array) -> str:
        if not self._rotations.contains(_turn(x)):
            return self._rotations._complaint(f"{name}[:{self.n}, :{self.n}]", _turn(x))
        return (
            f"{name} is not on {self!r}: its last row is {np.asarray(x[-1])}, but must be zeros "
            "and a one. The translation is the last column."
        )


def _turn(x: Array) -> Array:
    return jnp.asarray(x)[:-1, :-1]


def _move(x: Array) -> Array:
    return jnp.asarray(x)[:-1, -1]


def _joined(turn: Array, move: Array, corner: int) -> Array:
    top = jnp.concatenate([turn, move[:, None]], axis=1)
    return jnp.concatenate([top, jnp.zeros_like(top[:1]).at[0, -1].set(corner)])


def _exponential(skew: Array) -> tuple[Array, Array]:
    """expm(Ω), and its mean along the way from the identity. Rodrigues' formula holds for n ≤ 3."""
    n, identity = len(skew), identity_like(skew)
    if n > 3:
        both = skew_expm(jnp.pad(jnp.hstack([skew, identity]), ((0, n), (0, 0))))
        return both[:n, :n], both[:n, n:]
    square, twice = dot(skew, skew) / 2, matmul(skew, skew)
    cosine, sinc = cosine_and_sinc(square / 4, 1)
    second = sinc**2 / 2
    turn = identity + cosine * sinc * skew + second * twice
    return turn, identity + second * skew + sine_deficit(square, cosine * sinc) * twice


class _Frame(NamedTuple):
    """A turn is R Bᵀ Ω B. The frame is parallel if B turns by half of what R does."""

    point: Array
    twist: Array  # B, which is the identity but for its derivative.


class _MotionCoordinates(Coordinates):
    """The entries of √2 Ω above its diagonal, and then the translation, which is flat."""

    uniform = False

    def __init__(self, manifold: SpecialEuclidean) -> None:
        super().__init__(manifold)
        self.n, self.turns = manifold.n, manifold.dim - manifold.n
        self.planes = list(zip(*np.triu_indices(self.n, 1), strict=True))
        self.is_move = np.arange(manifold.dim) >= self.turns

    def frame(self, x: Array) -> _Frame:
        return _Frame(x, jnp.zeros_like(_turn(x)) + identity_like(_turn(x)))

    def point(self, frame: _Frame) -> Array:
        return frame.point

    def size(self, frame: _Frame) -> int:
        return self.manifold.dim

    def to_local(self, frame: _Frame, v: Array) -> Array:
        turn = congruence(frame.twist, matmul(_turn(frame.point).T, _turn(v)))
        rates = jnp.stack([turn[i, j] - turn[j, i] for i, j in self.planes]) / 2**0.5
        return jnp.concatenate([rates, _move(v)]).astype(frame.point.dtype)

    def from_local(self, frame: _Frame, s: Array) -> Array:
        turn = matmul(_turn(frame.point), congruence(frame.twist.T, self._skew(s)))
        return _joined(turn, s[self.turns :], 0)

    def velocity(self, frame: _Frame, s: Array) -> _Frame:
        return _Frame(self.from_local(frame, s), matmul(self._skew(s), frame.twist) / 2)

    def carry(self, origin: _Frame, target: _Frame, s: Array, parallel: bool) -> Array:
        """Unless it must be parallel, it is fixed to the body, as a step is along its own path."""
        if parallel:
            return super().carry(origin, target, s, True)
        move = matvec(_turn(target.point), matvec(_turn(origin.point).T, s[self.turns :]))
        return jnp.concatenate([s[: self.turns], move])

    def flat(self, frame: _Frame) -> np.ndarray:
        return self.is_move

    def unbounded_part(self, frame: _Frame, s: Array) -> Array:
        return jnp.where(self.is_move, s, 0)

    def overreach(self, frame: _Frame, s: Array) -> Array:
        return norm(s[: self.turns]) / REACH

    def magnitudes(self, frame: _Frame) -> Array:
        return jnp.pad(jnp.abs(_move(frame.point)), (self.turns, 0), constant_values=1)

    def room(self, frame: _Frame) -> Array:
        return jnp.ones((), frame.point.dtype)

    def position(self, frame: _Frame) -> Array:
        turn = self.generic_tangent(Probe.POSITION, frame)[: self.turns]
        return jnp.concatenate([turn, _move(frame.point)])

    def pool(self, frame: _Frame, sizes: Array) -> Array:
        return jnp.where(self.is_move, sizes, jnp.max(sizes[: self.turns]))

    def partition(self, frame: _Frame) -> Partition:
        return Partition(np.array([self.manifold.dim]), np.array([self.turns, *[1] * self.n]))

    def _skew(self, s: Array) -> Array:
        entries: Any = [[jnp.zeros_like(s[0])] * self.n for _ in range(self.n)]
        for k, (i, j) in enumerate(self.planes):
            entries[i][j], entries[j][i] = s[k] / 2**0.5, -s[k] / 2**0.5
        return jnp.stack(list(map(jnp.stack, entries)))
