"""The GPU's code without a card. `comparing.py` also runs every rule on a single lane."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems import spd
from jaxdnm._jax import backend
from jaxdnm._kernel import gpu, mapping
from jaxdnm._kernel.rules.arithmetic import UNARY_FUNCTIONS
from tests._kernel.comparing import as_kernel
from tests.helpers import each_dtype, needs_a_cpu

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs CUDA's assembler")


def elementary(x):
    results = [getattr(jax.lax, name)(x) for name in UNARY_FUNCTIONS if hasattr(jax.lax, name)]
    rounded = jax.lax.round(x), jnp.rint(x), jnp.floor(x), x.astype(np.int32)
    return results, rounded, x**x, jnp.fmod(x, 2), jnp.arctan2(x, 2), jnp.nextafter(x, 2)


def fit(x):
    return dnm.minimize(spd.student_t, dnm.SPD(3), np.eye(3, dtype=x.dtype), (x,))


@pytest.mark.grid
@each_dtype
@pytest.mark.parametrize(
    ("function", "shape"),
    [(as_kernel(elementary), (2,)), (dnm.karcher_mean, (7, 3, 3)), (fit, (40, 3))],
    ids=["elementary", "mean", "fit"],
)
def test_nvidias_assembler_accepts_the_kernel(function, shape, dtype, monkeypatch, tmp_path):
    def record(source):
        (tmp_path / "kernel.ptx").write_text(ptx := ptx_of(source))
        return ptx

    ptx_of = gpu.ptx_of
    monkeypatch.setattr(gpu, "ptx_of", record)
    with backend.path_of("gpu"):
        traced = jax.jit(jax.vmap(function)).trace(np.ones((100, *shape), dtype))
        assert "xla.gpu.ptx" in traced.lower(lowering_platforms=("cuda",)).as_text()
    toolkit, *_ = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    command = [Path(toolkit, "bin", "ptxas"), "-arch=sm_90", "-O0", "kernel.ptx"]
    assembled = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert assembled.returncode == 0, assembled.stderr
    assert ".extern .func" not in (tmp_path / "kernel.ptx").read_text()


@needs_a_cpu
def test_a_device_that_cannot_launch_the_test_kernel_gives_a_warning():
    with pytest.warns(UserWarning, match="uses XLA alone on this card"):
        assert not mapping._card_runs_kernels.__wrapped__()
