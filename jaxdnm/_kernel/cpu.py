"""Kernels on a CPU: one instance in each lane of a vector, called through XLA's FFI.

An FFI target cannot be unregistered, so there is just one, in `runtime.ll`. It finds each kernel by
the digest of its source. A kernel's machine code lives as long as the programs that were compiled
with it. The program also holds the source, so it still runs if it outlives that, or if it is
loaded in another process.
"""

import base64
import collections
import ctypes
import ctypes.util
import functools
import hashlib
import importlib.resources
import platform
import threading
import weakref
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from jaxdnm._kernel.compiler import KernelProgram, SizeLimits, write
from jaxdnm._kernel.graph import Unsupported
from jaxdnm._kernel.instructions import Target

HANDLER = "jaxdnm_kernel"
# Each thread needs this much while it runs, and a kernel is slow once that is out of cache.
MOST_SCRATCH_BYTES = 2**26


class _Slot(ctypes.Structure):
    """An entry of the list that the handler searches. A digest of zero marks a retired one."""

    _fields_ = (
        ("digest", ctypes.c_int64),
        ("users", ctypes.c_int64),
        ("code", ctypes.c_void_p),
        ("scratch_bytes", ctypes.c_int64),
        ("lanes", ctypes.c_int64),
        ("next", ctypes.c_void_p),
    )


class _Text(ctypes.Structure):
    _fields_ = (("address", ctypes.c_void_p), ("length", ctypes.c_size_t))


@functools.cache
def _features() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_features()


def vector_bytes() -> int:
    """On ARM two registers serve as one vector, which hides their latency."""
    return 64 if _features().get("avx512f") else 32


@functools.cache
def _vector_library() -> Any:
    """glibc's vector versions of its mathematical functions, which are about five times as fast."""
    if platform.libc_ver()[0] != "glibc" or not _features().get("avx2"):
        return None
    llvm.load_library_permanently("libmvec.so.1")
    return ctypes.CDLL("libmvec.so.1")


def function_name(op: str, dtype: np.dtype, lanes: int) -> str | None:
    name = op + "f" * (dtype.itemsize == 4)
    if lanes == 1:
        return name
    # The name gives the instruction set, the number of lanes, and a letter for each argument.
    width = lanes * dtype.itemsize
    isa = {16: "b", 32: "d", 64: "e"}.get(width) if width <= vector_bytes() else None
    name = f"_ZGV{isa}N{lanes}{'vv' if op in ('pow', 'atan2') else 'v'}_{name}"
    return name if hasattr(_vector_library(), name) else None


def source_of(program: KernelProgram, target: Target, limits: SizeLimits) -> str:
    """Its first line holds the kernel's scratch bytes and its lanes."""
    code = write(program, "cpu", target, limits)
    if code.scratch_bytes > MOST_SCRATCH_BYTES:
        raise Unsupported(f"it needs over {MOST_SCRATCH_BYTES:,} bytes for each thread")
    buffers = "\n".join(
        f"%address{k} = getelementptr ptr, ptr %buffers, i32 {k}\n"
        f"%buffer{k} = load ptr, ptr %address{k}"
        for k in range(program.buffer_count)
    )
    declarations = "\n".join(code.declarations.values())
    return f"""; {code.scratch_bytes} {target.lanes}
{declarations}
define internal void @lanes(ptr %buffers, i32 %first, i32 %count, ptr noalias %scratch)
    noinline nounwind "min-legal-vector-width"="512" "probe-stack"="inline-asm" {{
entry:
{buffers}
{code.text()}
ret void
}}
define void @kernel(ptr %buffers, i32 %start, i32 %stop, ptr %scratch) nounwind {{
entry:
br label %run
run:
%first = phi i32 [%start, %entry], [%following, %run]
call void @lanes(ptr %buffers, i32 %first, i32 %stop, ptr %scratch)
%following = add i32 %first, {target.lanes}
%more = icmp slt i32 %following, %stop
br i1 %more, label %run, label %leave
leave:
ret void
}}
"""


def _machine_code(source: str, level: int) -> Any:
    """An engine that holds only the code. The graph has done what LLVM's passes would."""
    features, target = _features().flatten(), llvm.Target.from_default_triple()
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=level, jit=True)
    binary = machine.emit_object(llvm.parse_assembly(source, llvm.create_context()))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
    engine.finalize_object()
    return engine


def runtime_source() -> str:
    return importlib.resources.files(__package__).joinpath("runtime.ll").read_text()


class _Runtime:
    """The handler, and the kernels that it can find."""

    def __init__(self) -> None:
        self.engine = _machine_code(runtime_source(), level=0)
        self.engines: list[tuple[_Slot, Any]] = []
        self.kernels: weakref.WeakValueDictionary[int, CpuKernel] = weakref.WeakValueDictionary()
        self.reloaded: collections.deque[CpuKernel] = collections.deque(maxlen=16)
        self.reload = ctypes.CFUNCTYPE(None, ctypes.POINTER(_Text))(self._reload)
        self._global("reload").value = ctypes.cast(self.reload, ctypes.c_void_p).value
        handler = ctypes.CFUNCTYPE(None)(self.engine.get_function_address("handler"))
        jax.ffi.register_ffi_target(HANDLER, jax.ffi.pycapsule(handler), platform="cpu")
        # Programs may still be running when the interpreter ends, so no code is freed then.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def _global(self, name: str) -> ctypes.c_void_p:
        return ctypes.c_void_p.from_address(self.engine.get_global_value_address(name))

    def _reload(self, text: Any) -> None:
        """For a kernel that the handler cannot find: it is not loaded, or is not yet compiled."""
        packed = ctypes.string_at(text.contents.address, text.contents.length)
        kernel = load(zlib.decompress(base64.b64decode(packed)).decode())
        # Its program may be freed before it has run, which would retire it under the handler.
        self.reloaded.append(kernel)
        kernel.compiling.join()

    def install(self, engine: Any) -> _Slot:
        """Retired code is freed only here, and only once no thread is running it."""
        idle = [k for k, (slot, _) in enumerate(self.engines) if not (slot.digest or slot.users)]
        for k in idle:
            self.engines[k] = self.engines[k][0], None
        if not idle:
            head = self._global("slots")
            self.engines.append((_Slot(next=head.value), None))
            head.value, idle = ctypes.addressof(self.engines[-1][0]), [-1]
        slot = self.engines[idle[0]][0]
        self.engines[idle[0]], slot.code = (slot, engine), engine.get_function_address("kernel")
        return slot


_runtime, _lock = functools.cache(_Runtime), threading.RLock()


class CpuKernel:
    """It must be kept alive by whatever calls it, or else it is compiled again."""

    def __init__(self, source: str, digest: int) -> None:
        self.digest = digest
        self.packed = base64.b64encode(zlib.compress(source.encode(), 1)).decode()
        # Meanwhile JAX lowers the rest of the program, and XLA compiles it.
        self.compiling = threading.Thread(target=self._install, args=(source,), daemon=False)
        self.compiling.start()

    def __getstate__(self) -> dict[str, Any]:
        """JAX pickles it with a serialised program, which loads its kernels again when it runs."""
        return {}

    def _install(self, source: str) -> None:
        engine = _machine_code(source, level=1)
        with _lock:
            slot = _runtime().install(engine)
            slot.scratch_bytes, slot.lanes = map(int, source[1 : source.index("\n")].split())
            slot.digest = self.digest
        weakref.finalize(self, setattr, slot, "digest", 0).atexit = False

    def __call__(self, buffers: Sequence[Any], results: Sequence[Any]) -> Any:
        call = jax.ffi.ffi_call(HANDLER, results)
        return call(*buffers, digest=np.int64(self.digest), source=self.packed)


def load(source: str) -> CpuKernel:
    digest = int.from_bytes(hashlib.blake2b(source.encode(), digest_size=8).digest(), signed=True)
    with _lock:
        kernels = _runtime().kernels
        if (kernel := kernels.get(digest)) is None:
            kernel = kernels[digest] = CpuKernel(source, digest)
        return kernel
