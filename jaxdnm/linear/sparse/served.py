"""A derivative as the program serves it to the host: in an orthonormal basis of small blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.bottlenecks import Split, split_at_sums
from jaxdnm._jax.hosting import Map, Routine, hosted
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.krylov import Operator
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.direct.backend import Numbers
from jaxdnm.manifolds.coordinates import Coordinates, Frame
from jaxdnm.problem.field import Derivative, Problem
from jaxdnm.problem.sparsity_cache import Refusal, SparsityCache
from jaxdnm.status import Cause

# A block needs a basis, and is dense.
LARGEST_BLOCK = 256


def has_small_blocks(coordinates: Coordinates, x: Any) -> bool:
    def like_a_block(x: Any) -> Array:
        return jnp.empty(np.max(coordinates.partition(coordinates.frame(x)).blocks))

    return jax.eval_shape(like_a_block, x).size <= LARGEST_BLOCK


class BlockBasis:
    """As `Basis`, but block by block, so that nothing of the size of a matrix is formed."""

    def __init__(self, coordinates: Coordinates, frame: Frame) -> None:
        if np.max(coordinates.partition(frame).blocks) > LARGEST_BLOCK:
            raise ValueError(
                f'linear_solver="sparse" needs points that are made of small parts, as those of '
                f"Euclidean, Power and Product are. A part of {coordinates.manifold!r} has more "
                f'than {LARGEST_BLOCK} dimensions, all tied together. Use "auto" or "krylov".'
            )
        self.coordinates, self.frame, self.rows = coordinates, frame, coordinates.block_basis(frame)

    def components(self, s: Array) -> Array:
        return self.coordinates.change_basis(self.frame, self.rows, s, back=False)

    def vector(self, components: Array) -> Array:
        return self.coordinates.change_basis(self.frame, self.rows, components, back=True)

    def gather(self, sizes: Array) -> Array:
        """A size for each component, from those of the coordinates."""
        return self._mix(sizes, back=False)

    def spread(self, sizes: Array) -> Array:
        if jax.tree.leaves(self.rows):
            sizes = self._mix(sizes, back=True) / nonzero(
                self._mix(jnp.ones_like(sizes), back=True)
            )
        return self.coordinates.pool(self.frame, sizes)

    def _mix(self, sizes: Array, back: bool) -> Array:
        squares = jax.tree.map(jnp.square, self.rows)
        return self.coordinates.change_basis(self.frame, squares, sizes, back=back)


class Reply(NamedTuple):
    products: Numbers
    refusal: Numbers  # A `Cause`, or zero.
    answer: Any


class Served(NamedTuple):
    """A field has only `first`, its derivative. A Hessian is `first`ᵀ `first` + `second`."""

    sparsity_cache: SparsityCache
    basis: BlockBasis
    typical: Array
    free: Array | None
    first: Operator | None
    second: Operator | None
    is_fit: bool = False

    @staticmethod
    def of(problem: Problem, frame: Frame, derivative: Derivative, typical: Array) -> "Served":
        """Bounds come and go, so the host applies them, and its patterns stay as they are."""
        whole = derivative.unrestricted or derivative
        first, second = whole.parts if problem.goal == "minimum" else (whole.apply, None)
        basis = BlockBasis(problem.coordinates, frame)
        return Served(
            problem.sparsity_cache, basis, typical, derivative.free, first, second, problem.is_fit
        )

    def run(self, routine: Callable[..., Routine[Any]], given: Any, like: Any) -> Reply:
        """`routine(source, given)`, whose result is shaped `like` this. Not for `vmap` to map."""
        # SciPy's sparse matrices are slow to import, and most programs never need them.
        from jaxdnm.linear.sparse.host.probing import ServedMap
        from jaxdnm.linear.sparse.host.reading import Source

        basis, typical = self.basis, self.basis.gather(self.typical)
        free = jnp.ones_like(typical) if self.free is None else basis.gather(1.0 * self.free)
        maps: list[Map] = []
        operators, low_rank, size = {}, {}, len(typical)
        for name, (apply, left, right) in self._splits(typical).items():
            rows, low_rank[name] = left.shape[1], (left, right)
            is_square, index = name == "second" or self.second is None, len(maps)
            operators[name] = ServedMap(index, index + (name == "first"), rows, is_square)
            maps.append((apply, size))
            if name == "first":
                maps.append((_transposed(apply, typical), rows))
        sparsity_cache, partition = self.sparsity_cache, basis.coordinates.partition(basis.frame)
        fixed = sparsity_cache, partition, Precision(typical), self.is_fit, operators
        nothing = jax.tree.map(lambda _: 0.0, like)

        def on_host(sent: Any) -> Routine[Reply]:
            typical, free, low_rank, given = sent
            running, products = routine(Source(*fixed, low_rank, typical, free), given), 0
            try:
                seeds = next(running)
                while True:
                    products += seeds.stop - seeds.first
                    seeds = running.send((yield seeds))
            except StopIteration as stop:
                return Reply(products, 0, stop.value)
            except Refusal as refusal:
                return Reply(products, refusal.cause, nothing)
            except MemoryError:
                return Reply(products, Cause.TOO_MUCH_FILL, nothing)
            except np.linalg.LinAlgError:
                # The scaled matrix has overflowed.
                return Reply(products, Cause.NONFINITE_DERIVATIVE, nothing)

        sent, zero = (typical, free > 1 / 2, low_rank, given), typical[0]
        found = hosted(on_host, maps, sent, Reply(zero, zero, like))
        return Reply(
            found.products.astype(jnp.int32), found.refusal.astype(jnp.int32), found.answer
        )

    def _splits(self, like: Array) -> dict[str, Split]:
        (basis, first, second), found = (self.basis, self.first, self.second), {}

        def in_blocks(apply: Operator, is_square: bool) -> Split:
            after = basis.components if is_square else lambda image: image
            return split_at_sums(lambda c: after(apply(basis.vector(c))).astype(c.dtype), like)

        if first is not None:
            found["first"] = in_blocks(first, second is None)
        if second is not None:
            found["second"] = apply, left, right = in_blocks(second, True)
            if len(left):
                # Only the sum of the two parts is symmetric.
                adjoint = _transposed(apply, like)
                found["second"] = Split(lambda c: apply(c) / 2 + adjoint(c) / 2, left, right)
        return found


def _transposed(apply: Operator, like: Array) -> Operator:
    return lambda w: jax.linear_transpose(apply, like)(vary_like(w, like))[0]
