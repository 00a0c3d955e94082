"""A bounded store of compiled programs.

A compiled solve holds hundreds of memory maps, and Linux allows a process 65,530. So all that
an entry point compiles goes through here, and never through a `jit` that lives for ever.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, cast

import jax

from jaxdnm._jax import backend
from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm._jax.meshes import Function, is_staging, placed_by_compiler

Item = TypeVar("Item")

# On a GPU, autotuning takes half of a first call, and it made no program measurably faster.
OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0}
# Work on no more numbers than this has only tiny kernels.
SMALL_PROGRAM_NUMBERS = 50_000
# For a CPU, XLA's older code generator compiles those in half the time, and vectorises their sums.
FOR_TINY_KERNELS = OPTIONS | (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 10) else {}
)
# These passes copy a whole loop for each thing that they move out of it.
FAST_COMPILE = FOR_TINY_KERNELS | {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"
}


def is_plain(operands: Any) -> bool:
    """Whether a call runs at once, under no transformation."""
    return not (is_traced(operands) or is_staging())


def own_jit(function: Function, options: dict[str, Any] = OPTIONS, **keywords: Any) -> Function:
    """`jax.jit`, with our options for the compiler in a plain call. JAX allows them in no other."""
    plain = jax.jit(function, compiler_options=options, **keywords)
    inner = jax.jit(function, **keywords)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        return (plain if is_plain(arguments) else inner)(*arguments)

    return cast(Function, run)


class Cache:
    """Keeps the `size` items that were used last."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.items: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self.lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Item]) -> Item:
        key = key, backend.platform()
        with self.lock:
            if key in self.items:
                self.items.move_to_end(key)
                return self.items[key]
        item = build()
        with self.lock:
            item = self.items.setdefault(key, item)
            while len(self.items) > self.size:
                self.items.popitem(last=False)
        return item

    def run(
        self,
        key: Hashable,
        function: Callable[..., Any],
        subject: Any,
        *operands: Any,
        fast_compile: bool = False,
    ) -> Any:
        """`function(latest, *operands)`, compiled, where `latest()` gives `subject`.

        Subjects with equal keys must act alike at the time that they are passed. A `fast_compile`
        program is compiled in less time.
        """
        leaves, structure = jax.tree.flatten(operands)
        kinds = tuple(map(_kind, leaves))
        program: Program[Any] = self.get(
            (function, key, structure, kinds, fast_compile), lambda: Program(function, fast_compile)
        )
        return program(subject, operands)


class Program(Generic[Item]):
    """One compiled function of a subject.

    JAX traces a derivative rule only when it needs it, and by then the objects behind the first
    subject may have changed. So the function is handed a way to get the latest one.
    """

    def __init__(self, function: Callable[..., Any], fast_compile: bool) -> None:
        # The compiled code refers to the list alone: a cycle would keep it alive.
        subjects: list[Item] = []
        self.subjects = subjects

        def program(operands: tuple[Any, ...]) -> Any:
            return function(lambda: subjects[0], *operands)

        self.jitted = own_jit(
            placed_by_compiler(program), FAST_COMPILE if fast_compile else OPTIONS
        )

    @own_settings
    def __call__(self, subject: Item, operands: tuple[Any, ...]) -> Any:
        self.subjects[:] = [subject]
        return self.jitted(operands)


def _kind(leaf: Any) -> Hashable:
    """A leaf's type under each transformation. `vmap` and `grad` compile programs of their own."""
    layers: list[Hashable] = [jax.typeof(leaf)]
    while isinstance(leaf, jax.core.Tracer):
        layers.append(type(leaf))
        leaf = leaf.val if hasattr(leaf, "batch_dim") else getattr(leaf, "primal", None)
        layers.append(getattr(leaf, "shape", None))
    return tuple(layers)


solves = Cache(32)
# Checks of input are small, and must not push the solves out.
checks = Cache(64)
