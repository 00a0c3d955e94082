"""Runs a NumPy routine inside a compiled program, and serves it products with linear maps.

A callback must not call JAX. So the routine is a generator: it yields the `Seeds` that it wants
mapped, and a loop in the program sends their images back. No shape depends on what it learns.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir
from threadpoolctl import ThreadpoolController

from jaxdnm._jax import backend
from jaxdnm._jax.arrays import split
from jaxdnm._jax.control import fill_in_turn, while_loop
from jaxdnm._jax.meshes import Tree, vary_like

# So many images go to the host at once, and so many are computed side by side.
WIDTH, ABREAST = 16, 4
# Messages are floats, and single precision holds the integers up to this.
TICKETS = 2**24
DONE = -1
# Each of these waits for other devices, whose routines may ask for another number of products.
COLLECTIVES = frozenset({
    "all_gather", "all_gather_invariant", "all_to_all", "pmax", "pmin", "ppermute", "psum",
    "psum_invariant", "ragged_all_to_all", "reduce_scatter",
})  # fmt: skip


class Seeds(NamedTuple):
    """Seed k is `weights` where `colours` is k, and zero elsewhere. Seed −1 is `whole`."""

    operator: int
    first: int
    stop: int  # At most `WIDTH` further on.
    colours: np.ndarray
    weights: Any
    whole: Any = 0.0


Result = TypeVar("Result")
Routine = Generator[Seeds, np.ndarray, Result]
# A linear map of vectors, and the length of its argument.
Map = tuple[Callable[[Array], Array], int]

_turn, _tickets = threading.Lock(), itertools.count()
# Each routine that waits for images, with how many it asked for.
_waiting: dict[int, tuple[Routine[Any], int]] = {}


@functools.cache
def _blas() -> Any:
    """On busy cores its threads make a factorisation of a band fifty times as slow."""
    return ThreadpoolController().select(user_api="blas")


def obstacle(primitives: frozenset[str]) -> str | None:
    """Why the host cannot serve a function that uses these primitives here, if it cannot."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        return (
            "JAX needs a CPU device for that, and has none. Add cpu to JAX_PLATFORMS, as in "
            "JAX_PLATFORMS=cuda,cpu"
        )
    mesh = jax.sharding.get_abstract_mesh()
    is_all_mapped = all(size == 1 or axis in mesh.manual_axes for axis, size in mesh.shape.items())
    if mesh.manual_axes and (primitives & COLLECTIVES or not is_all_mapped):
        return (
            "inside shard_map each device calls the host by itself. So every axis of the mesh must "
            "be mapped, and the functions must use no collective, such as psum. Pass the sharded "
            "arrays to a solve outside shard_map"
        )
    return None


def hosted(
    routine: Callable[[Any], Routine[Tree]], maps: Sequence[Map], given: Any, like: Tree
) -> Tree:
    """The result of `routine(given)`, shaped `like` this. Each starts with a float.

    The routine sees NumPy arrays in double precision, and no other runs between its requests.
    It must be called in `one_at_a_time`, whose branch also keeps XLA from merging equal calls.
    """
    asked, answered = _Packing(given), _Packing(like)
    longest, dtype = max(size for _, size in maps), asked.dtype
    length = 4 + max(3 * longest, answered.size)

    def resume(message: np.ndarray, running: Routine[Tree], images: Any) -> None:
        with _turn, _blas().limit(limits=1), np.errstate(all="ignore"):
            try:
                seeds = running.send(images)
            except StopIteration as stop:
                message[0], message[4 : 4 + answered.size] = DONE, answered.join(stop.value, np)
                return
        ticket, size = next(_tickets) % TICKETS, len(seeds.colours)
        _waiting[ticket] = running, seeds.stop - seeds.first
        message[:4] = *seeds[:3], ticket
        for i, vector in enumerate(seeds[3:]):
            message[4 + i * size : 4 + (i + 1) * size] = vector

    def begin(message: np.ndarray, packed: np.ndarray) -> None:
        resume(message, routine(asked.part(packed.astype(np.float64))), None)

    def go_on(message: np.ndarray, ticket: np.ndarray, images: np.ndarray) -> None:
        running, count = _waiting.pop(int(ticket))
        resume(message, running, images[:count])

    def server(apply: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
        def serve(message: Array) -> Array:
            first, stop = message[1:3].astype(jnp.int32)
            colours, weights, whole = split(message[4:], [size] * 3)

            def images(i: Array) -> Array:
                k = (first + ABREAST * i + np.arange(ABREAST, dtype=np.int32))[:, None]
                seeds = jnp.where(k < 0, whole, jnp.where(colours == k.astype(dtype), weights, 0))
                return jax.vmap(apply)(seeds).astype(dtype)

            count = lax.div(stop - first + (ABREAST - 1), np.int32(ABREAST))
            found = fill_in_turn(images, count, WIDTH // ABREAST)
            return _call(go_on, length, message[3], found)

        return serve

    servers, packed = [server(*pair) for pair in maps], asked.join(given, jnp)
    message = while_loop(
        lambda message: message[0] != DONE,
        lambda message: lax.switch(message[0].astype(jnp.int32), servers, message),
        _call(begin, length, packed),
    )
    return answered.part(message[4:])


def _call(function: Callable[..., None], length: int, *arrays: Array) -> Array:
    """`function(vector, *arrays)` fills a vector of floats, and must keep none of its arguments."""
    like = jax.ShapeDtypeStruct((length,), arrays[0].dtype)

    def in_place(*arrays: Array) -> Array:
        return buffer_callback(lambda _, *buffers: function(*map(np.asarray, buffers)), like)(
            *arrays
        )

    def by_copying(_: Array) -> Array:
        """As words, since JAX narrows float64 in a thread that `enable_x64` does not reach."""
        as_words = functools.partial(lax.bitcast_convert_type, new_dtype=np.uint32)
        words, shapes = jax.eval_shape(as_words, like), [array.shape for array in arrays]

        def on_host(*given: Any) -> np.ndarray:
            vector, floats = np.zeros(length, like.dtype), (np.asarray(a).ravel() for a in given)
            function(vector, *map(np.reshape, (a.view(like.dtype) for a in floats), shapes))
            return vector.view(np.uint32).reshape(words.shape)

        found = jax.pure_callback(on_host, words, *map(as_words, arrays))
        return lax.bitcast_convert_type(found, like.dtype)

    def on_cpu(_: Array) -> Array:
        return _once.bind(*arrays, callback=in_place, like=like)

    found = backend.by_platform(arrays[0], cpu=on_cpu, gpu=by_copying, tpu=by_copying)
    return vary_like(found, arrays)


def _lower_once(context: Any, *arrays: Any, callback: Callable[..., Array], like: Any) -> Any:
    """Only now is it known whether the compiler splits the program between devices.

    If it does, routines on each would fall out of step, and wait for each other's products for
    ever. So the first device runs the routine, and sends its messages to the rest. `pure_callback`
    does the same, but on a CPU it can wait for a thread that another device is holding.
    """
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    mesh = jax.sharding.get_abstract_mesh()
    mesh = mesh if mesh.size == devices else jax.sharding.AbstractMesh((devices,), ("all",))

    def on_each(*arrays: Array) -> Array:
        def idle(*_: Array) -> Array:
            return jnp.zeros(like.shape, like.dtype)

        is_first = lax.axis_index(mesh.axis_names) == 0
        return lax.psum(lax.cond(is_first, callback, idle, *arrays), mesh.axis_names)

    def on_all(*arrays: Array) -> Array:
        mapped = jax.shard_map(on_each, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)
        with jax.sharding.use_abstract_mesh(mesh):
            return mapped(*arrays)

    with jax.enable_x64(like.dtype == np.float64):
        return mlir.lower_fun(on_all if devices > 1 else callback, False)(context, *arrays)


_once = Primitive("callback_once")
_once.def_abstract_eval(lambda *_, like, **__: jax.core.ShapedArray(like.shape, like.dtype))
mlir.register_lowering(_once, _lower_once)


class _Packing:
    """A pytree as one vector, since a callback's cost is mostly for each array that it passes."""

    def __init__(self, like: Any) -> None:
        leaves = jax.tree.leaves(like)
        self.structure: Any = jax.tree.structure(like)
        self.shapes, kinds = list(map(np.shape, leaves)), list(map(jnp.result_type, leaves))
        self.are_flags = [kind == np.bool_ for kind in kinds]
        self.size, self.dtype = sum(map(math.prod, self.shapes)), kinds[0]

    def join(self, tree: Any, xp: Any) -> Any:
        pairs = zip(self.structure.flatten_up_to(tree), self.shapes, strict=True)
        return xp.concatenate(
            [xp.broadcast_to(xp.asarray(leaf, self.dtype), shape).ravel() for leaf, shape in pairs]
        )

    def part(self, vector: Any) -> Any:
        pieces = zip(
            split(vector, map(math.prod, self.shapes)), self.shapes, self.are_flags, strict=True
        )
        return self.structure.unflatten(
            (piece != 0 if is_flag else piece).reshape(shape)[()]
            for piece, shape, is_flag in pieces
        )
