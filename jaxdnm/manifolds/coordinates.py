"""Local coordinates: the only view of a manifold that solvers have.

A *frame* is a point together with a way to write its tangent vectors as flat real vectors
whose plain dot product is the metric. The coordinates may be redundant, and then
`tangent_part` is the orthogonal projector on those in use.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import flat_size, flatten, real_dtype, unflatten
from jaxdnm._jax.control import all_finite
from jaxdnm.linalg.basic import epsilon, matvec, nonzero, norm
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linalg.spectra import eigh

Point = Any
Tangent = Any
Frame = Any

# Just under a quarter turn: on a compact manifold no linear model means anything beyond it.
COMPACT_REACH = 1.5
# Up to so many unknowns that belong together are one block of a sparse matrix.
BLOCK = 12


class Partition(NamedTuple):
    """Two ways to cut the `dim` components in the `block_basis` into runs, by their lengths."""

    blocks: np.ndarray  # A function that reads one of these is taken to read all.
    groups: np.ndarray  # Those of `pool`.


class Coordinates(abc.ABC):
    """The defaults suit a manifold whose frame is just the point."""

    # Whether `probes` and `preconditioner` do more than rescale.
    preconditioned = False
    # Whether the space is flat, so that no step is too long and coordinates have any units.
    euclidean = False
    # Whether `pool` makes one group of all coordinates, and their `magnitudes` are equal.
    uniform = True
    # Whether exact steps from afar lead into traps, by fitting a weak factor to a few entries.
    overfits = False
    # Whether there is a `connection`, which makes the Hessian cheaper than `velocity` does.
    has_connection = False

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold

    @property
    def has_phase(self) -> bool:
        """Whether x ↦ e^(iθ) x is one way to move among others, and keeps the metric."""
        manifold = self.manifold
        is_complex_frame = manifold._field == "complex" and manifold._is_compact
        return is_complex_frame and not manifold._is_quotient and manifold.dim > 1

    @abc.abstractmethod
    def to_local(self, frame: Frame, v: Tangent) -> Array:
        """The coordinates of the tangent part of `v`."""

    @abc.abstractmethod
    def from_local(self, frame: Frame, s: Array) -> Tangent:
        """The tangent vector with coordinates `s`, which should be their own `tangent_part`."""

    def frame(self, x: Point) -> Frame:
        """A frame at `x`, differentiable in `x`."""
        return x

    def point(self, frame: Frame) -> Point:
        return frame

    def velocity(self, frame: Frame, s: Array) -> Frame:
        """How the frame changes when carried in parallel along `s`; linear in `s`.

        The derivative of a field's coordinates along it is the covariant derivative.
        """
        return self.from_local(frame, s)

    def connection(self, frame: Frame, gradient: Array, s: Array) -> Array:
        """What the Hessian along `s` adds to the plain second derivative, but for a projection."""
        raise NotImplementedError

    def tangent_part(self, frame: Frame, s: Array) -> Array:
        return s

    def flat(self, frame: Frame) -> np.ndarray:
        """Which coordinates are Euclidean: one flag for each, or one for all."""
        return np.asarray(self.euclidean)

    def unbounded_part(self, frame: Frame, s: Array) -> Array:
        """`s`, but for its moves on compact factors, which cannot belong to a runaway."""
        return jnp.zeros_like(s) if self.manifold._is_compact else s

    def size(self, frame: Frame) -> int:
        """The number of coordinates."""
        return flat_size(frame)

    def dim(self, frame: Frame) -> int:
        return self.manifold.dim

    def basis(self, frame: Frame) -> Array:
        """`dim` orthonormal rows that span the coordinates in use."""
        return jnp.eye(self.size(frame), dtype=real_dtype(frame))

    def partition(self, frame: Frame) -> Partition:
        dim = self.dim(frame)
        whole, each = np.array([dim]), np.ones(dim, int)
        is_tied = dim <= BLOCK or dim < self.size(frame)
        return Partition(whole if is_tied else each, whole if self.uniform else each)

    def block_basis(self, frame: Frame) -> Any:
        """A pytree with the `basis` of each part whose coordinates are redundant."""
        return None if self.size(frame) == self.dim(frame) else self.basis(frame)

    def change_basis(self, frame: Frame, rows: Any, s: Array, back: bool) -> Array:
        """From coordinates to components in the `block_basis`, or `back`."""
        return s if rows is None else matvec(rows.T if back else rows, s)

    def walk(self, frame: Frame, s: Array, geodesic: bool) -> Frame:
        """The frame at the end of the step `s`."""
        move = self.manifold.exp if geodesic else self.manifold.retract
        x = self.point(frame)
        y = move(x, self.from_local(frame, s))
        return self.frame(jax.tree.map(lambda new, old: new.astype(old.dtype), y, x))

    def is_in_range(self, frame: Frame) -> Array:
        return all_finite(self.point(frame))

    def carry(self, origin: Frame, target: Frame, s: Array, parallel: bool) -> Array:
        """Transport `s` to a frame that `walk` reached from `origin`.

        Unless `parallel`, projection will do.
        """
        if parallel:
            return self.transport(origin, target, s)
        return self.to_local(target, self.from_local(origin, s))

    def transport(self, origin: Frame, target: Frame, s: Array) -> Array:
        """Transport `s` to any frame, as the manifold's `transport` does."""
        v = self.from_local(origin, s)
        v = self.manifold.transport(self.point(origin), self.point(target), v)
        return self.to_local(target, v)

    def overreach(self, frame: Frame, s: Array) -> Array:
        """The length of `s` over that of the longest first trial worth making."""
        return norm(s) / COMPACT_REACH

    def magnitudes(self, frame: Frame) -> Array:
        """For each coordinate, the length against which a step counts as small."""
        return jnp.ones(self.size(frame), real_dtype(frame))

    def room(self, frame: Frame) -> Array:
        """A length within which moves meet no edge, and geodesics are shortest."""
        magnitudes = self.magnitudes(frame)
        return jnp.ones((), magnitudes.dtype) if self.euclidean else jnp.min(magnitudes)

    def generic_tangent(self, purpose: Probe, frame: Frame) -> Array:
        """A fixed tangent vector with no structure, and with entries near one."""
        return self.tangent_part(
            frame, generic_array(purpose, (self.size(frame),), real_dtype(frame))
        )

    def rounding_error(self, frame: Frame) -> Array:
        """How far rounding moves the point, over its magnitudes. It grows toward an edge."""
        return jnp.asarray(jnp.finfo(real_dtype(frame)).eps)

    def clearances(self, start: Frame, frame: Frame) -> dict[str, Array]:
        """For each kind of edge, roughly what share of the distance to it is left since `start`."""
        return {}

    def position(self, frame: Frame) -> Array:
        """The point itself in flat space; elsewhere a tangent vector with entries of its size."""
        return self.generic_tangent(Probe.POSITION, frame)

    def radius(self, frame: Frame) -> Array:
        """The size of a point that is no product, for a step that is set in proportion to it."""
        if self.euclidean or self.manifold._is_compact:
            return norm(flatten(self.point(frame)))
        return jnp.max(self.magnitudes(frame))

    def factors(self) -> Any:
        """The coordinates of each factor that is no product, in a pytree like the point."""
        return self

    def factor_frames(self, frame: Frame) -> list[Frame]:
        """The frame of each of the `factors`."""
        return [frame]

    def separate(self, frame: Frame, s: Array) -> list[Array]:
        """The coordinates of `s` in each of the `factors`."""
        return [s]

    def combine(self, pieces: Sequence[Array]) -> Array:
        """The inverse of `separate`."""
        return pieces[0]

    def with_entries(self, frame: Frame, x: Point) -> Frame:
        """The frame, with its Euclidean factors taken from `x`."""
        return frame

    def pool(self, frame: Frame, sizes: Array) -> Array:
        """For each coordinate, the largest of `sizes` among those that share its rounding."""
        return jnp.broadcast_to(jnp.max(sizes), sizes.shape)

    def probes(self, frame: Frame) -> list[Array]:
        """The directions along which the preconditioner samples the derivative."""
        probe = self.generic_tangent(Probe.PRECONDITIONER, frame)
        return [probe / nonzero(norm(probe))]

    def spectrum(self, frame: Frame, responses: Sequence[Array], typical: Array) -> Any:
        """What `precondition` needs, from the derivative along each probe.

        `typical` is the derivative's rough norm. It stands in for a response that is noise.
        """
        return guard_curvatures(norm(responses[0]), typical)

    def precondition(self, frame: Frame, spectrum: Any, s: Array) -> Array:
        """A positive definite guess at the derivative's inverse, applied to `s`."""
        return s / spectrum


def guard_curvatures(curvatures: Array, typical: Array) -> Array:
    """Positive stand-ins for measured curvatures, which may be zero or mere rounding."""
    noise = epsilon(curvatures) ** 0.8
    largest = jnp.max(jnp.abs(curvatures))
    floored = jnp.maximum(jnp.abs(curvatures), noise * largest)
    return jnp.where(largest > noise * typical, floored, nonzero(typical))


class RedundantCoordinates(Coordinates):
    """For coordinates whose `tangent_part` has no plain basis."""

    def basis(self, frame: Frame) -> Array:
        return range_basis(
            lambda s: self.tangent_part(frame, s), super().basis(frame), self.dim(frame)
        )


class EmbeddedCoordinates(RedundantCoordinates):
    """For the Frobenius metric: the coordinates are the entries of the ambient array."""

    def to_local(self, frame: Frame, v: Tangent) -> Array:
        return flatten(self.manifold.project(frame, v)).astype(real_dtype(frame))

    def from_local(self, frame: Frame, s: Array) -> Tangent:
        return unflatten(self.tangent_part(frame, s), frame)

    def tangent_part(self, frame: Frame, s: Array) -> Array:
        return self.to_local(frame, unflatten(s, frame))


def range_basis(projector: Callable[[Array], Array], identity: Array, rank: int) -> Array:
    """Orthonormal rows that span the range of a projector, orthogonal or not."""
    images = jax.vmap(projector)(identity)
    values, vectors = eigh(images.T @ images)
    return vectors.T[jnp.argsort(-values)[:rank]]
