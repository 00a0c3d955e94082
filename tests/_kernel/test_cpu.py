"""The code for processors other than this one."""

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxdnm as dnm
from jaxdnm._kernel import cpu
from tests._kernel.comparing import assert_as_xla, batch_of
from tests.helpers import each_dtype, needs_a_cpu

pytestmark = needs_a_cpu


@each_dtype
@pytest.mark.parametrize("has_library", [True, False])
def test_narrow_vectors_with_and_without_glibcs_functions(has_library, dtype, monkeypatch):
    monkeypatch.setattr(cpu, "vector_bytes", lambda: 32)
    if not has_library:
        monkeypatch.setattr(cpu, "_vector_library", lambda: None)

    def function(x):
        return jnp.exp(x).sum(), jnp.abs(x) ** x, x[jnp.argmax(jnp.sin(x))]

    assert_as_xla(function, batch_of(20, dtype=dtype))


@pytest.mark.slow
@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_a_solve_and_the_runtime_compile_for_arm(triple, monkeypatch):
    def record(source, level):
        sources.append(source)
        return machine_code(source, level)

    def solve(a):
        return dnm.find_zero(lambda x: jnp.sinh(x) - a, dnm.Euclidean(), 0.0)

    cpu._runtime()
    sources, machine_code = [cpu.runtime_source()], cpu._machine_code
    monkeypatch.setattr(cpu, "vector_bytes", lambda: 32)
    monkeypatch.setattr(cpu, "_vector_library", lambda: None)
    monkeypatch.setattr(cpu, "_machine_code", record)
    jax.jit(jax.vmap(solve)).lower(np.ones(3))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(opt=1, jit=True)
    runtime, kernel = (machine.emit_assembly(llvm.parse_assembly(source)) for source in sources)
    assert "sched_yield" in runtime and ".2d" in kernel and "sinh" in kernel
