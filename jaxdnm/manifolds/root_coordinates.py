"""Coordinates for a semidefinite matrix P = S²: the entries of its Hermitian root S.

Every S gives a point of the cone, so the edge is no obstacle. At a minimum on the edge, the
gradient Z in P is semidefinite, with Z P = 0. The Hessian in S along V is then

    f''[S V + V S] + 2 tr(V Z V).

The second term is the curvature of the face, and holds the rank. The sum is definite just if Z is
definite on the null space of P, and the Hessian with that curvature is definite on the face
(Lourenço, Fukuda and Fukushima, 2018). So Newton's method converges quadratically, and neither the
optimality check nor the derivative of a solution needs to know the rank.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import own_settings, when
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import basic, funm, spectra
from jaxdnm.linalg.basic import adjoint, congruence, hermitian_part, matmul
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.coordinates import Coordinates, Frame
from jaxdnm.manifolds.hermitian_coordinates import gram


def entries(a: Array, is_complex: bool) -> Array:
    """One entry of each real matrix in a stack for each coordinate of a Hermitian matrix.

    A symmetric matrix has its diagonal, and then the diagonals above it, each wrapped round.
    """
    *stack, n, _ = a.shape
    if is_complex:
        return a.reshape(*stack, n * n)
    # With rows that are one entry longer, row i starts at column i.
    twice = jnp.concatenate([a, a], axis=-1).reshape(*stack, 2 * n * n)
    sheared = jnp.concatenate([twice, twice[..., :n]], axis=-1).reshape(*stack, n, 2 * n + 1)
    return sheared[..., : n // 2 + 1].mT.reshape(*stack, -1)[..., : n * (n + 1) // 2]


def packed(a: Array) -> Array:
    """Orthonormal coordinates of a stack of Hermitian matrices, with none redundant."""
    if jnp.iscomplexobj(a):
        return entries(a.real + a.imag, True)
    return entries(a * np.sqrt(2 - np.eye(a.shape[-1], dtype=a.dtype)), False)


def unpacked(s: Array, like: Array) -> Array:
    """The inverse of `packed`, which is its adjoint, for a stack shaped `like` this."""
    if jnp.iscomplexobj(like):
        a = s.reshape(like.shape)
        return jax.lax.complex(hermitian_part(a), basic.skew_part(a))
    s = s.reshape(*like.shape[:-2], -1)
    zeros = vary_like(jnp.zeros(like.shape, s.dtype), s)
    return hermitian_part(jax.linear_transpose(packed, zeros)(s)[0])


def roots_of(p: Array, values: Array, vectors: Array, noise: Array | float) -> Array:
    """The roots of the eigenvalues of `p`, with zero for those that are only relative `noise`.

    Each is measured against the diagonal entries that its vector touches, so units do not matter.
    """
    scales = jnp.sqrt(jnp.abs(basic.diagonal(p)))[..., None]
    least = noise * jnp.sum(jnp.abs(vectors) * scales, axis=-2) ** 2
    return jnp.sqrt(jnp.where(values <= least, 0, values))


@jax.custom_jvp
def root(p: Array) -> Array:
    """The semidefinite root. Its derivative is that among the matrices of the same rank."""
    values, vectors = spectra.eigh(p)
    return basic.compose(roots_of(p, values, vectors, Precision(p).rounding), vectors)


@root.defjvp
@own_settings
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    fixed = jax.lax.stop_gradient(primals[0])
    roots = roots_of(fixed, *spectra.eigh(fixed), Precision(fixed).rounding)
    least = jnp.min(jnp.where(roots > Precision(roots).eps * jnp.max(roots), roots, jnp.inf)) ** 2

    def of_eigenvalue(value: Array) -> Array:
        return basic.safe_sqrt(jnp.where(value > least / 2, value, 0))

    return root(*primals), jax.jvp(lambda p: funm(p, of_eigenvalue), primals, tangents)[1]


class PackedCoordinates(Coordinates):
    """Those of one Hermitian matrix by `packed`. Each has a scale of its own."""

    uniform = False

    def size(self, frame: Frame) -> int:
        return self.manifold.dim

    def carry(self, origin: Frame, target: Frame, s: Array, parallel: bool) -> Array:
        return s

    def pool(self, frame: Frame, sizes: Array) -> Array:
        return sizes


class RootCoordinates(PackedCoordinates):
    """The frame is S, which solvers see as a point of flat space."""

    def frame(self, x: Array) -> Array:
        return root(hermitian_part(x))

    def point(self, frame: Array) -> Array:
        return gram(frame)

    def from_local(self, frame: Array, s: Array) -> Array:
        return 2 * hermitian_part(matmul(unpacked(s, frame), frame))

    def to_local(self, frame: Array, v: Array) -> Array:
        """On the null space, where no move of S gives `v`, a long one stands for it."""
        values, vectors = spectra.eigh(frame)
        least = basic.nonzero(Precision(values).short * jnp.max(values))
        sums = jnp.maximum(values[:, None] + values, least)
        return packed(congruence(vectors, congruence(adjoint(vectors), v) / sums))

    def velocity(self, frame: Array, s: Array) -> Array:
        return unpacked(s, frame)

    def walk(self, frame: Array, s: Array, geodesic: bool) -> Array:
        """A negative eigenvalue is turned over, which leaves P as it is.

        Two eigenvalues of opposite signs could cancel in S V + V S, and make the Hessian singular.
        One that this step itself has made negative waits, so that probes see a smooth function.
        """
        moved = frame + unpacked(s, frame)

        def turned_over() -> Array:
            values, vectors = spectra.eigh(moved)
            return moved - basic.compose(2 * jnp.minimum(values, 0), vectors)

        margin = 2 * jnp.sum(jnp.abs(s)) + Precision(s).small * basic.diagonal(frame).real.sum()
        factor = basic.cholesky(moved + margin * basic.identity_like(moved))
        return when(~(factor[-1, -1].real > 0), turned_over, moved)

    def flat(self, frame: Array) -> np.ndarray:
        return np.asarray(True)

    def overreach(self, frame: Array, s: Array) -> Array:
        return jnp.zeros((), s.dtype)

    def rounding_error(self, frame: Array) -> Array:
        return jnp.zeros((), real_dtype(frame))

    def position(self, frame: Array) -> Array:
        return packed(frame)

    def magnitudes(self, frame: Array) -> Array:
        """An entry of a semidefinite matrix is bounded by the two on its diagonal."""
        sizes = jnp.sqrt(jnp.abs(basic.diagonal(frame)))
        return entries(sizes[:, None] * sizes, jnp.iscomplexobj(frame))
