"""How many instances a device takes at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxdnm._jax import backend
from jaxdnm._jax.cache import OPTIONS, checks
from jaxdnm._jax.keys import is_jaxpr
from jaxdnm._jax.late import late_solves
from jaxdnm._jax.meshes import explicit_mesh, outside_transformations, placed_by_compiler
from jaxdnm._jax.traced import Traced

# A CPU wants a chunk that stays in cache and has few stragglers; an accelerator, a wide one.
CPU_CHUNK, ACCELERATOR_CHUNK = 256, 16384
# Large instances get smaller chunks, of about this many numbers in and out.
CPU_NUMBERS, ACCELERATOR_NUMBERS = 2**18, 2**24
# Both limits for solves that are kernels, where a wide chunk only spreads the cost of a call.
CPU_KERNEL_CHUNK, ACCELERATOR_KERNEL_CHUNK = (2048, 2**19), (2**20, 2**24)
# A chunk's working memory: on a CPU, where each core has chunks of its own, and on an
# accelerator that does not tell its size.
CPU_BYTES, ACCELERATOR_BYTES = 2**28, 2**30
# Two chunks are under way at once, and the user's program needs room too.
ACCELERATOR_SHARE = 1 / 8
# A program seldom holds more than this many arrays of its largest size at once.
LIVE_ARRAYS = 64


def preferred(function: Traced, values: list[Any], kinds: list[Any], length: int) -> int:
    """The chunk to use if memory allows, for `length` instances on a device.

    Padding costs a solve little, so one chunk serves every length. Other functions get
    the next power of four. One that prints would show its padding.
    """

    def examine() -> tuple[list[bool], bool]:
        traced = jax.make_jaxpr(lambda *a: function(*a))(values, kinds)
        return [late.seeks_kernel for late in late_solves(traced)], bool(traced.effects)

    are_kernels, has_effects = checks.get(("solves", function.key), examine)
    on_cpu = backend.takes_cpu_path()
    most, numbers = (CPU_CHUNK, CPU_NUMBERS) if on_cpu else (ACCELERATOR_CHUNK, ACCELERATOR_NUMBERS)
    if has_effects:
        most = min(most, length)
    elif not are_kernels:
        most = min(most, 4 ** math.ceil(math.log2(max(1, length)) / 2))
    elif all(are_kernels):
        most, numbers = CPU_KERNEL_CHUNK if on_cpu else ACCELERATOR_KERNEL_CHUNK
    return max(1, min(most, numbers // _numbers(function, kinds)))


def _numbers(function: Traced, kinds: list[Any]) -> int:
    return max(1, sum(kind.size for kind in (*kinds, *jax.tree.leaves(function.output))))


def memory_budget() -> int:
    if backend.takes_cpu_path():
        return CPU_BYTES
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return int(limit * ACCELERATOR_SHARE) if limit else ACCELERATOR_BYTES


def fit_in_memory(compile_for: Callable[[int], Any], chunk: int) -> tuple[int, Any]:
    """A chunk of at most `chunk` whose compiled program fits the budget, and that program."""
    program, budget = compile_for(chunk), memory_budget()
    while (needed := _working_bytes(program)) > budget and chunk > 1:
        smaller = max(1, chunk * budget // needed)
        candidate = compile_for(smaller)
        saved = needed - _working_bytes(candidate)
        # Work on data that the instances share does not shrink with their number.
        if saved * chunk <= budget * (chunk - smaller):
            return (chunk, program) if saved < needed / 2 else (smaller, candidate)
        chunk, program = smaller, candidate
    return chunk, program


def _working_bytes(program: Any) -> int:
    analysis = program.memory_analysis()
    return 0 if analysis is None else analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def for_one_loop(function: Traced, values: list[Any], kinds: list[Any], length: int) -> int:
    """The chunk inside a larger program. Only a chunk that may be too large is compiled apart."""
    most = max(1, min(length, preferred(function, values, kinds, length)))
    types = list(map(jax.typeof, values))

    def traced_for(chunk: int) -> Any:
        def mapped(values: list[Any], instance: list[Any]) -> Any:
            rows = [jax.lax.broadcast(leaf, (chunk,)) for leaf in instance]
            return jax.vmap(lambda row: function(values, row))(jax.lax.optimization_barrier(rows))

        return jax.jit(placed_by_compiler(mapped)).trace(types, kinds)

    def choose() -> int:
        bound = LIVE_ARRAYS * _largest_bytes(traced_for(most).jaxpr)
        if bound <= memory_budget():
            return most
        # Under a mesh, the function's types mean nothing apart from the program around it.
        if not jax.sharding.get_abstract_mesh().empty or explicit_mesh((types, kinds)):
            return max(1, most * memory_budget() // bound)
        with outside_transformations():
            return fit_in_memory(lambda chunk: traced_for(chunk).lower().compile(OPTIONS), most)[0]

    return checks.get(("chunk", function.key, most, memory_budget()), choose)


def _largest_bytes(closed: Any) -> int:
    largest = 0
    for equation in getattr(closed, "jaxpr", closed).eqns:
        types = [variable.aval for variable in equation.outvars if hasattr(variable.aval, "shape")]
        inner = filter(is_jaxpr, jax.tree.leaves(list(equation.params.values())))
        sizes = (math.prod(t.shape) * t.dtype.itemsize for t in types)
        largest = max(largest, 0, *sizes, *map(_largest_bytes, inner))
    return largest
