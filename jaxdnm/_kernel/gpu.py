"""Kernels on an NVIDIA GPU: one instance in each thread.

XLA assembles and launches the PTX itself. So the code is part of the program, and of JAX's
persistent cache.
"""

import dataclasses
import functools
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from jaxdnm._kernel.compiler import KernelProgram, SizeLimits, write
from jaxdnm._kernel.graph import Unsupported
from jaxdnm._kernel.instructions import Target

# A solve needs many registers, so a block has few threads.
THREADS = 64
# The driver reserves this memory for every thread that the card can hold: 9 GB on an H100.
MOST_LOCAL_BYTES = 2**15


def _function_name(op: str, dtype: np.dtype, lanes: int) -> str:
    return f"__nv_{op}{'f' * (dtype.itemsize == 4)}"


TARGET = Target(1, _function_name, is_gpu=True)


@functools.cache
def _libdevice() -> bytes:
    """NVIDIA's mathematical functions, from the packages that JAX installs or from a toolkit."""
    toolkits = [Path(os.environ.get("CUDA_ROOT", "/usr/local/cuda"))]
    packages = [folder for entry in sys.path for folder in sorted(Path(entry).glob("nvidia/*"))]
    for root in (*packages, *toolkits):
        if (path := root / "nvvm" / "libdevice" / "libdevice.10.bc").exists():
            return path.read_bytes()
    raise Unsupported("CUDA's libdevice was not found; set CUDA_ROOT to the toolkit's folder")


def source_of(program: KernelProgram, limits: SizeLimits) -> str:
    code = write(program, "cuda", TARGET, limits)
    if code.scratch_bytes > MOST_LOCAL_BYTES:
        raise Unsupported(f"it needs over {MOST_LOCAL_BYTES:,} bytes for each thread")
    parameters = ", ".join(f"ptr noalias %buffer{k}" for k in range(program.buffer_count))
    declarations = "\n".join(code.declarations.values())
    allocations, code.allocations = "\n".join(code.allocations), []
    return f"""target triple = "nvptx64-nvidia-cuda"
{declarations}
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define ptx_kernel void @instances({parameters}) convergent {{
start:
{allocations}
%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%offset = mul i32 %block, {THREADS}
%first = add i32 %offset, %thread
%count = load i32, ptr %buffer0
%has.work = icmp slt i32 %first, %count
br i1 %has.work, label %entry, label %leave
entry:
{code.text()}
br label %leave
leave:
ret void
}}
"""


def ptx_of(source: str) -> str:
    """For Turing, the oldest card that CUDA 13 supports. It is assembled for newer ones too."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine, context = target.create_target_machine("sm_75", "+ptx70", opt=2), llvm.create_context()
    module, library = (
        llvm.parse_assembly(source, context),
        llvm.parse_bitcode(_libdevice(), context),
    )
    library.triple = module.triple
    module.data_layout = library.data_layout = str(machine.target_data)
    module.link_in(library)
    for function in module.functions:
        if function.name != "instances" and not function.is_declaration:
            function.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return machine.emit_assembly(module)


@dataclasses.dataclass(frozen=True)
class GpuKernel:
    ptx: str

    def __call__(self, buffers: Sequence[Any], results: Sequence[Any]) -> Any:
        escapes = {ord("\\"): "\\\\", ord('"'): '\\"', ord("\n"): "\\n", ord("\t"): " "}
        blocks, outputs = (
            -(-len(buffers[1]) // THREADS),
            range(len(buffers), len(buffers) + len(results)),
        )
        ptx = self.ptx.translate(escapes)
        config = (
            f'{{name = "instances", kernel_type = "ptx", kernel_data = "{ptx}", '
            f"grid_x = {blocks}, grid_y = 1, grid_z = 1, block_x = {THREADS}, block_y = 1, "
            f"block_z = 1, shared_mem_bytes = 0, output_indices = {list(outputs)}}}"
        )
        options: dict[str, Any] = {"custom_call_api_version": 2, "legacy_backend_config": config}
        return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results, **options)(*buffers)
