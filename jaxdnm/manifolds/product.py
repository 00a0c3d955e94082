"""Products of manifolds."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jaxdnm import _migrations
from jaxdnm._jax.arrays import split
from jaxdnm._jax.trees import LayoutError, match
from jaxdnm.manifolds.base import Manifold, is_built_in, nearest_on
from jaxdnm.manifolds.coordinates import Coordinates, Frame, Partition, Point, Tangent


@dataclass(frozen=True, init=False, repr=False)
class Product(Manifold):
    """The product of any pytree of manifolds, in the sum of their metrics.

    Points and tangent vectors are pytrees of the same types: dicts, tuples, lists, named
    tuples or registered dataclasses, nested to any depth.
    """

    _factors: tuple[Manifold, ...]
    _structure: Any

    def __init__(self, parts: Any) -> None:
        if jax.tree_util.all_leaves([parts]):
            if not isinstance(parts, Mapping | tuple | list):
                raise TypeError(
                    f"parts must be a dict, a tuple or another pytree of manifolds, not {parts!r}."
                )
            parts = dict(parts) if isinstance(parts, Mapping) else tuple(parts)
        located, structure = jax.tree.flatten_with_path(parts, is_leaf=_is_manifold)
        if not located:
            raise ValueError("parts is empty: a Product needs at least one manifold.")
        for path, factor in located:
            if not isinstance(factor, Manifold):
                raise TypeError(f"parts{keystr(path)} must be a Manifold, not {factor!r}.")
        object.__setattr__(self, "_factors", tuple(factor for _, factor in located))
        object.__setattr__(self, "_structure", structure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_migrations.product_state(state))

    def __repr__(self) -> str:
        return f"Product({self.parts!r})"

    @property
    def parts(self) -> Any:
        """The factors, in their pytree."""
        return self._pack(self._factors)

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self._factors)

    @property
    def _is_quotient(self) -> bool:  # type: ignore[override]
        return any(factor._is_quotient for factor in self._factors)

    def inner(self, x: Point, u: Tangent, v: Tangent) -> Array:
        return functools.reduce(jnp.add, self._each("inner", x, u, v))

    def project(self, x: Point, v: Tangent) -> Tangent:
        return self._laid_out_as(x)._pack(self._each("project", x, v))

    def exp(self, x: Point, v: Tangent) -> Point:
        return self._laid_out_as(x)._pack(self._each("exp", x, v))

    def retract(self, x: Point, v: Tangent) -> Point:
        return self._laid_out_as(x)._pack(self._each("retract", x, v))

    def log(self, x: Point, y: Point) -> Tangent:
        return self._laid_out_as(x)._pack(self._each("log", x, y))

    def squared_dist(self, x: Point, y: Point) -> Array:
        return functools.reduce(jnp.add, self._each("squared_dist", x, y))

    def transport(self, x: Point, y: Point, v: Tangent) -> Tangent:
        return self._laid_out_as(x)._pack(self._each("transport", x, y, v))

    def random_point(self, key: Array) -> Point:
        keys = self._pack(list(jax.random.split(key, len(self._factors))))
        return self._pack(self._each("random_point", keys))

    def contains(self, x: Point) -> Array:
        return functools.reduce(jnp.logical_and, self._each("contains", x))

    def _nearest(self, x: Any) -> Any:
        return self._pack(list(map(nearest_on, self._factors, self._unpack(x))))

    def _plainly_contains(self, x: Any) -> bool:
        is_ours = all(is_built_in(type(factor)) for factor in self._factors)
        return is_ours and all(self._each("_plainly_contains", x))

    def _coordinates(self) -> Coordinates:
        return _ProductCoordinates(self)

    def _gauge_slopes(self, x: Point, differential: Tangent) -> Array:
        return jnp.concatenate(self._each("_gauge_slopes", x, differential))

    def _regauged(self, x: Point) -> Point:
        return self._pack(self._each("_regauged", x))

    def _nudged(self, x: Point) -> Point:
        return self._pack(self._each("_nudged", x))

    def _slots(self) -> Any:
        return self._pack(self._each("_slots"))

    def _laid_out_as(self, x: Any) -> "Product":
        """A list of manifolds takes a tuple for its point too, and then gives tuples."""
        try:
            factors = _call_each(self._factors, "_laid_out_as", self._unpack(x))
        except LayoutError:
            return self
        is_tuple = self._structure.node_data()[0] is list and isinstance(x, tuple)
        if not is_tuple and all(map(operator.is_, factors, self._factors)):
            return self
        return Product(tuple(self._pack(factors)) if is_tuple else self._pack(factors))

    def _complaint(self, name: str, x: Point) -> str:
        index = [bool(inside) for inside in self._each("contains", x)].index(False)
        return self._factors[index]._complaint(*match(name, self._layout(), x)[index])

    def _layout(self) -> Any:
        return self._pack(range(len(self._factors)))

    def _pack(self, items: Sequence[Any]) -> Any:
        return self._structure.unflatten(items)

    def _unpack(self, tree: Any) -> list[Any]:
        return [part for _, part in match("The point", self._layout(), tree)]

    def _each(self, method: str, *trees: Any) -> list[Any]:
        return _call_each(self._factors, method, *map(self._unpack, trees))


def _is_manifold(node: Any) -> bool:
    return isinstance(node, Manifold)


def _call_each(owners: Sequence[Any], method: str, *columns: Any, **shared: Any) -> list[Any]:
    rows = zip(owners, *columns, strict=True)
    return [getattr(owner, method)(*arguments, **shared) for owner, *arguments in rows]


class _ProductCoordinates(Coordinates):
    """The frame is a list of the factors' frames, and their coordinates are concatenated."""

    manifold: Product

    def __init__(self, manifold: Product) -> None:
        super().__init__(manifold)
        self.parts = [factor._coordinates() for factor in manifold._factors]
        self.each: Callable[..., list[Any]] = functools.partial(_call_each, self.parts)
        self.preconditioned = any(part.preconditioned for part in self.parts)
        self.euclidean, self.uniform = all(part.euclidean for part in self.parts), False
        self.overfits = any(part.overfits for part in self.parts)

    def pieces(self, frame: Frame, s: Array) -> list[Array]:
        return split(s, self.each("size", frame))

    def frame(self, x: Point) -> Frame:
        return self.each("frame", self.manifold._unpack(x))

    def point(self, frame: Frame) -> Point:
        return self.manifold._pack(self.each("point", frame))

    def to_local(self, frame: Frame, v: Tangent) -> Array:
        return jnp.concatenate(self.each("to_local", frame, self.manifold._unpack(v)))

    def from_local(self, frame: Frame, s: Array) -> Tangent:
        return self.manifold._pack(self.each("from_local", frame, self.pieces(frame, s)))

    def velocity(self, frame: Frame, s: Array) -> Frame:
        return self.each("velocity", frame, self.pieces(frame, s))

    def tangent_part(self, frame: Frame, s: Array) -> Array:
        return jnp.concatenate(self.each("tangent_part", frame, self.pieces(frame, s)))

    def flat(self, frame: Frame) -> np.ndarray:
        flags = map(np.broadcast_to, self.each("flat", frame), self.each("size", frame))
        mask = np.concatenate(list(flags))
        return mask if mask.any() != mask.all() else np.asarray(mask.any())

    def unbounded_part(self, frame: Frame, s: Array) -> Array:
        return jnp.concatenate(self.each("unbounded_part", frame, self.pieces(frame, s)))

    def size(self, frame: Frame) -> int:
        return sum(self.each("size", frame))

    def dim(self, frame: Frame) -> int:
        return sum(self.each("dim", frame))

    def basis(self, frame: Frame) -> Array:
        return jax.scipy.linalg.block_diag(*self.each("basis", frame))

    def partition(self, frame: Frame) -> Partition:
        return Partition(*map(np.concatenate, zip(*self.each("partition", frame), strict=True)))

    def block_basis(self, frame: Frame) -> Any:
        return self.each("block_basis", frame)

    def change_basis(self, frame: Frame, rows: Any, s: Array, back: bool) -> Array:
        pieces = split(s, self.each("dim" if back else "size", frame))
        return jnp.concatenate(self.each("change_basis", frame, rows, pieces, back=back))

    def walk(self, frame: Frame, s: Array, geodesic: bool) -> Frame:
        return self.each("walk", frame, self.pieces(frame, s), geodesic=geodesic)

    def carry(self, origin: Frame, target: Frame, s: Array, parallel: bool) -> Array:
        pieces = self.pieces(origin, s)
        return jnp.concatenate(self.each("carry", origin, target, pieces, parallel=parallel))

    def transport(self, origin: Frame, target: Frame, s: Array) -> Array:
        return jnp.concatenate(self.each("transport", origin, target, self.pieces(origin, s)))

    def rounding_error(self, frame: Frame) -> Array:
        return jnp.max(jnp.stack(self.each("rounding_error", frame)))

    def clearances(self, start: Frame, frame: Frame) -> dict[str, Array]:
        least: dict[str, Array] = {}
        for shares in self.each("clearances", start, frame):
            least |= {edge: jnp.minimum(s, least.get(edge, s)) for edge, s in shares.items()}
        return least

    def overreach(self, frame: Frame, s: Array) -> Array:
        return functools.reduce(jnp.maximum, self.each("overreach", frame, self.pieces(frame, s)))

    def magnitudes(self, frame: Frame) -> Array:
        return jnp.concatenate(self.each("magnitudes", frame))

    def room(self, frame: Frame) -> Array:
        return jnp.min(jnp.stack(self.each("room", frame)))

    def position(self, frame: Frame) -> Array:
        return jnp.concatenate(self.each("position", frame))

    def factors(self) -> Any:
        return self.manifold._pack(self.each("factors"))

    def factor_frames(self, frame: Frame) -> list[Frame]:
        return list(itertools.chain(*self.each("factor_frames", frame)))

    def separate(self, frame: Frame, s: Array) -> list[Array]:
        return list(itertools.chain(*self.each("separate", frame, self.pieces(frame, s))))

    def combine(self, pieces: Sequence[Array]) -> Array:
        remaining = iter(pieces)
        own = [[next(remaining) for _ in jax.tree.leaves(tree)] for tree in self.each("factors")]
        return jnp.concatenate(self.each("combine", own))

    def with_entries(self, frame: Frame, x: Point) -> Frame:
        return self.each("with_entries", frame, self.manifold._unpack(x))

    def pool(self, frame: Frame, sizes: Array) -> Array:
        return jnp.concatenate(self.each("pool", frame, self.pieces(frame, sizes)))

    def probes(self, frame: Frame) -> list[Array]:
        """Each factor is probed alone, so that another's units cannot leak into it."""
        sizes = self.each("size", frame)
        return [
            jnp.pad(probe, (sum(sizes[:i]), sum(sizes[i + 1 :])))
            for i, probes in enumerate(self.each("probes", frame))
            for probe in probes
        ]

    def spectrum(self, frame: Frame, responses: Sequence[Array], typical: Array) -> Any:
        remaining = iter(responses)
        own = [
            [self.pieces(frame, next(remaining))[i] for _ in probes]
            for i, probes in enumerate(self.each("probes", frame))
        ]
        return self.each("spectrum", frame, own, typical=typical)

    def precondition(self, frame: Frame, spectrum: Any, s: Array) -> Array:
        return jnp.concatenate(self.each("precondition", frame, spectrum, self.pieces(frame, s)))
