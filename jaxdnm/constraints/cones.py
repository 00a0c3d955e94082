"""The barrier of the cones of matrices: −μ (ln det P − tr P / span), with P Z = μ I.

Each eigenvalue of P is one more side. In the frame Y the point is the identity, and its multiplier
is W = Yᴴ Z Y. Every frame is turned so that W is a diagonal w. Each side then has a gap of one and
the multiplier wᵢ, and the direction of Nesterov and Todd (1997) adds a diagonal to the Hessian:

    dWᵢⱼ = μ δᵢⱼ − Wᵢⱼ − √(wᵢ wⱼ) Vᵢⱼ

Matrices such as W are passed as vectors of local coordinates, with zeros for the other factors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import select
from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import adjoint, congruence, identity_like, matmul
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.coordinates import Coordinates, Frame
from jaxdnm.manifolds.hermitian_coordinates import gram
from jaxdnm.manifolds.root_coordinates import entries, packed, roots_of, unpacked
from jaxdnm.manifolds.straight import ConeFrame, trace
from jaxdnm.problem.field import gradient_of

# A span is this many times the mean eigenvalue, so that the tilt hardly holds a point back.
SPAN = 10


class Needs(NamedTuple):
    """What the next phase asks of a frame."""

    enters: Array  # It begins a path,
    restores: Array  # which is a restoration,
    clearance: Array  # and may raise the diagonal by this share.
    crosses_over: Array
    vanishing: Array  # It drops the eigenvalues below this relative size.


def _is_cone(node: Any) -> bool:
    return isinstance(node, ConeFrame)


class Cones:
    """Those of one frame. The copies in a `Power` are one stack."""

    def __init__(self, coordinates: Coordinates, frame: Frame) -> None:
        self.coordinates, self.frame = coordinates, frame
        self.frames = coordinates.factor_frames(frame)
        self.stacks: list[ConeFrame] = list(filter(_is_cone, self.frames))
        self.zeros = jnp.zeros_like(coordinates.magnitudes(frame))

    def _each(self, function: Callable[..., Array], base: Array, *vectors: Array) -> Array:
        """`base`, with each stack's part replaced by `function` of it and of its matrices."""
        pieces = (self.coordinates.separate(self.frame, s) for s in (base, *vectors))
        return self.coordinates.combine(
            [
                function(f, *(unpacked(s, f.point) for s in own)).ravel() if _is_cone(f) else kept
                for f, kept, *own in zip(self.frames, *pieces, strict=True)
            ]
        )

    def _matrices(self, s: Array) -> list[Array]:
        pairs = zip(self.frames, self.coordinates.separate(self.frame, s), strict=True)
        return [unpacked(piece, f.point) for f, piece in pairs if _is_cone(f)]

    @property
    def count(self) -> int:
        return sum(f.point.size // f.point.shape[-1] for f in self.stacks)

    @property
    def identity(self) -> Array:
        return self._each(
            lambda f: packed(jnp.zeros_like(f.point) + identity_like(f.point)), self.zeros
        )

    @property
    def spans(self) -> list[Array]:
        """A span for each matrix, stack by stack."""
        return [SPAN * trace(f.point) / f.point.shape[-1] for f in self.stacks]

    def eased(self, spans: list[Array]) -> tuple[list[Array], Array]:
        """New spans for the matrices that have outgrown theirs, and whether any has."""
        pairs = list(zip(self.spans, spans, strict=True))
        outgrown = [new > 2 * SPAN * old for new, old in pairs]
        spans = [jnp.where(flags, *pair) for flags, pair in zip(outgrown, pairs, strict=True)]
        return spans, jnp.stack(list(map(jnp.any, outgrown))).any()

    def barrier(self, spans: list[Array]) -> Array:
        """Its value, over μ."""
        pairs = zip(self.stacks, spans, strict=True)
        return jnp.stack([jnp.sum(trace(f.point) / span - f.log_det) for f, span in pairs]).sum()

    def tilt(self, spans: list[Array]) -> Array:
        """The gradient of tr P / span."""
        remaining = iter(spans)

        def of_stack(f: ConeFrame) -> Array:
            return packed(matmul(adjoint(f.factor), f.factor)) / next(remaining)[..., None]

        return self._each(of_stack, self.zeros)

    def curvatures(self, duals: Any) -> Array:
        """√(wᵢ wⱼ)."""

        def of_stack(f: ConeFrame, w: Array) -> Array:
            roots = jnp.sqrt(basic.diagonal(w).real)
            return entries(roots[..., None] * roots[..., None, :], jnp.iscomplexobj(w))

        return self._each(of_stack, self.zeros, duals)

    def dual_step(self, duals: Any, mu: Array, dx: Array) -> Array:
        return mu * self.identity - duals - self.curvatures(duals) * dx

    def fastest_falls(self, duals: Any, dx: Array, dual_step: Array) -> Array:
        """The greatest share of an eigenvalue that a step takes away: of P, and of Z."""
        relative = dual_step / basic.nonzero(self.curvatures(duals))
        pairs = zip(self._matrices(dx), self._matrices(relative), strict=True)
        least = [spectra.eigenvalues(jnp.stack(pair)).reshape(2, -1) for pair in pairs]
        return -jnp.min(jnp.concatenate(least, axis=1), axis=1)

    def carried(self, duals: Any, dx: Array) -> Array:
        """W in the frame that the straight step `dx` leads to."""

        def of_stack(f: ConeFrame, w: Array, v: Array) -> Array:
            return packed(congruence(adjoint(basic.cholesky(identity_like(v) + v)), w))

        return self._each(of_stack, duals, duals, dx)

    def relative(self, dx: Array) -> Array:
        """The step, measured against the whole matrix where it may end on the edge."""

        def of_stack(f: ConeFrame, v: Array) -> Array:
            if f.root_unit is None:
                return packed(v)
            return packed(congruence(f.factor, v) / _size(f)[..., None, None])

        return self._each(of_stack, dx, dx)

    def in_own_metric(self, gradient: Array) -> Array:
        """A vector with the norm that this gradient has outside the interior-point method."""
        factors = jax.tree.leaves(self.coordinates.factors())
        cones = (
            _innermost(c.manifold).cone
            for c, f in zip(factors, self.frames, strict=True)
            if _is_cone(f)
        )

        def of_stack(f: ConeFrame, g: Array) -> Array:
            cone = next(cones)
            if f.root_unit is not None:
                unit = jnp.where(f.root_unit > 0, f.root_unit, jnp.sqrt(f.size))
                return 2 * packed(g) / unit[..., None]
            if cone.metric == "affine-invariant":
                return packed(g)

            def ratio(factor: Array, point: Array, g: Array) -> Array:
                own, inverse = cone._coordinates(), basic.inverse(factor)
                differential = congruence(adjoint(inverse), g).conj()
                length = basic.norm(gradient_of(own, own.frame(point), differential))
                return length / basic.nonzero(basic.norm(g))

            ratios = jnp.vectorize(ratio, signature="(n,n),(n,n),(n,n)->()")(f.factor, f.point, g)
            return packed(g) * ratios[..., None]

        return self._each(of_stack, gradient, gradient)

    def seen_by(self, own: Coordinates, extent: Array | None) -> tuple[Frame, Array | None]:
        """The frame and the extent of its scaled norm, in the manifold's `own` coordinates."""
        frame = own.frame(self.coordinates.point(self.frame))
        if not own.flat(frame).any():
            return frame, None

        def piece(f: Frame, kept: Array, like: Array) -> Array:
            if not _is_cone(f):
                return kept
            return jnp.repeat(jnp.sqrt(_size(f)).ravel(), like.size // f.size.size)

        kept = self.coordinates.separate(self.frame, self.zeros + 1 if extent is None else extent)
        like = own.separate(frame, own.magnitudes(frame))
        return frame, own.combine(list(map(piece, self.frames, kept, like)))

    def prepared(self, duals: Any, needs: Needs) -> tuple[Frame, Array]:
        """The frame and the multipliers for the next phase."""
        found = []
        for f, w in zip(self.stacks, self._matrices(duals), strict=True):
            following, w = _aligned_or_rooted(f, w, needs)
            found.append((select(needs.enters, _first(f, needs), following), w))
        frames, matrices = map(iter, zip(*found, strict=True))
        frame = jax.tree.map(
            lambda f: next(frames) if _is_cone(f) else f, self.frame, is_leaf=_is_cone
        )
        return frame, self._each(lambda _: packed(next(matrices)), duals)


def _innermost(manifold: Any) -> Any:
    return _innermost(manifold.manifold) if hasattr(manifold, "k") else manifold


def _size(f: ConeFrame) -> Array:
    """The trace, but for a matrix that goes to zero."""
    return trace(f.point) + Precision(f.size).short * f.size


def _aligned_or_rooted(f: ConeFrame, w: Array, needs: Needs) -> tuple[ConeFrame, Array]:
    """On the path the frame is turned to make W diagonal. The crossover roots a closed cone's.

    One eigendecomposition serves for either.
    """
    crosses_over, precision = needs.crosses_over, Precision(w)
    values, vectors = spectra.eigh(
        w if f.root_unit is None else jnp.where(crosses_over, f.point, w)
    )
    following = select(crosses_over, f, f._replace(factor=matmul(f.factor, vectors)))
    if f.root_unit is not None:
        noise = jnp.maximum(needs.vanishing, precision.rounding)
        factor = basic.compose(roots_of(f.point, values, vectors, noise), vectors)
        rooted = f._replace(point=gram(factor), factor=factor, root_unit=jnp.sqrt(_size(f)))
        roots = crosses_over & ((needs.vanishing > 0) | jnp.all(f.root_unit == 0))
        following = select(roots, rooted, following)
    return following, values[..., None] * identity_like(w)


def _first(f: ConeFrame, needs: Needs) -> ConeFrame:
    """The frame that begins a path. A point that may be on the edge has its diagonal raised.

    One that a restoration has just found is inside, and a move would break its constraints.
    """
    diagonal, zero, moves = basic.diagonal(f.point).real, jnp.zeros_like(f.size), needs.restores
    if f.root_unit is not None:
        diagonal = jnp.maximum(diagonal, Precision(zero).short * _size(f)[..., None])
        moves |= jnp.any(f.root_unit > 0)
    point = f.point + moves * needs.clearance * diagonal[..., None] * identity_like(f.point)
    factor = jnp.where(moves, basic.cholesky(point), f.factor)
    return ConeFrame(point, factor, zero, trace(point), None if f.root_unit is None else zero)
