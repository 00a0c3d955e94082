"""A function of one instance, compiled to a kernel and called on the rows of a batch."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.late import Batch
from jaxdnm._jax.meshes import outside_transformations
from jaxdnm._kernel import cpu, gpu
from jaxdnm._kernel.compiler import KernelProgram, SizeLimits
from jaxdnm._kernel.graph import Unsupported
from jaxdnm._kernel.instructions import Target


class Mapped:
    """`function`, from a list of arrays to a list of arrays, for each instance of a `batch`.

    It is made while a program is lowered, from operands like those that it will be called on.
    """

    def __init__(
        self,
        function: Callable[[list[Array]], list[Array]],
        batch: Batch,
        operands: Sequence[Array],
        limits: SizeLimits,
    ) -> None:
        _check_platform(batch)
        self.batch, self.size = batch, math.prod(batch.sizes)
        # Operands that vary in the same `vmap`s share a list of rows. The first is the results'.
        everywhere = (True,) * len(batch.sizes)
        self.patterns = list(dict.fromkeys([everywhere, *filter(any, batch.varies)]))
        instance = [a[(0,) * sum(varies)] for a, varies in zip(operands, batch.varies, strict=True)]

        def on_real_parts(parts: list[list[Array]]) -> list[list[Array]]:
            return list(map(_parts, function(list(map(_joined, parts)))))

        parts = list(map(_parts, instance))
        jaxpr, self.results = jax.make_jaxpr(on_real_parts, return_shape=True)(parts)
        if jaxpr.effects:
            raise Unsupported("it has an effect, such as printing or a collective")
        lists = [
            self.patterns.index(varies) if any(varies) else None
            for own, varies in zip(parts, batch.varies, strict=True)
            for _ in own
        ]
        self.kernel = _compiled(KernelProgram(jaxpr, lists), batch.platform_name, limits)
        batch.keep_alive(self.kernel)

    def __call__(
        self, operands: Sequence[Array], rows: Array | None = None, count: Any = None
    ) -> list[Array]:
        """The results of all instances, or of the first `count` of `rows` and no others."""
        sizes = self.batch.sizes
        rows = lax.iota(np.int32, self.size) if rows is None else rows
        lists = [rows]
        for pattern in self.patterns[1:]:
            own = [n if varies else 1 for n, varies in zip(sizes, pattern, strict=True)]
            numbers = lax.iota(np.int32, math.prod(own)).reshape(own)
            lists.append(jnp.broadcast_to(numbers, sizes).ravel()[rows])
        count = jnp.int32(self.size if count is None else count)
        buffers = [count, *lists, *(part for a in operands for part in _parts(a))]
        kinds, structure = jax.tree.flatten(self.results)
        kinds = [jax.ShapeDtypeStruct((*sizes, *kind.shape), kind.dtype) for kind in kinds]
        return list(map(_joined, jax.tree.unflatten(structure, self.kernel(buffers, kinds))))


def _parts(array: Array) -> list[Array]:
    return [array.real, array.imag] if jnp.iscomplexobj(array) else [array]


def _joined(parts: Sequence[Array]) -> Array:
    return lax.complex(*parts) if len(parts) == 2 else parts[0]


def _check_platform(batch: Batch) -> None:
    if batch.platform_name is None:
        raise Unsupported("the program is exported, or lowered for several platforms")
    if batch.platform_name not in ("cpu", "cuda") or os.name != "posix":
        raise Unsupported(f"it is to run on {batch.platform_name} under {os.name}")
    if batch.is_spread:
        raise Unsupported("XLA splits the program between devices; use shard_map or batch_map")
    if not 0 < math.prod(batch.sizes) < 2**30:
        raise Unsupported(f"the batch has the shape {batch.sizes}")
    if batch.platform_name == "cuda" and not backend.runs_on_cpu() and not _card_runs_kernels():
        raise Unsupported("a test kernel failed on this card")


def _compiled(program: KernelProgram, platform: str | None, limits: SizeLimits) -> Any:
    if platform == "cuda":
        return gpu.GpuKernel(gpu.ptx_of(gpu.source_of(program, limits)))
    # A vector has as many lanes as the results' widest floats fill. One instance needs no vector,
    # and on a GPU's path the CPU runs the same single lane that a thread would.
    widths = [kind.dtype.itemsize for kind in program.jaxpr.out_avals if kind.dtype.kind == "f"]
    is_scalar = not any(rows is not None for rows in program.lists) or not backend.takes_cpu_path()
    lanes = 1 if is_scalar else cpu.vector_bytes() // max(widths, default=8)
    return cpu.load(cpu.source_of(program, Target(lanes, cpu.function_name), limits))


@functools.cache
def _card_runs_kernels() -> bool:
    """XLA's way to launch PTX is not public, so it is tried once on a known result."""
    x = np.linspace(0, 1, 100, dtype=np.float32)
    with outside_transformations():
        try:
            jaxpr = jax.make_jaxpr(lambda a: [jnp.exp(a), a > 0.5])(x[0])
            kernel = _compiled(KernelProgram(jaxpr, [0]), "cuda", SizeLimits(100, 100))
            buffers = [np.int32(len(x)), np.arange(len(x), dtype=np.int32), x]
            kinds = [jax.ShapeDtypeStruct(x.shape, dtype) for dtype in (np.float32, bool)]
            values, flags = jax.block_until_ready(jax.jit(lambda b: kernel(b, kinds))(buffers))
            if np.allclose(values, np.exp(x), rtol=1e-5) and np.array_equal(flags, x > 0.5):
                return True
            reason = "it gave a wrong result"
        except (Unsupported, RuntimeError, ValueError) as error:
            reason = str(error)
    warnings.warn(
        f"jaxdnm uses XLA alone on this card, since a test kernel failed: {reason}", stacklevel=1
    )
    return False
