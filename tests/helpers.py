import contextlib
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies

ROOT = Path(__file__).parent.parent
LOG, BURES = "log-euclidean", "bures-wasserstein"
seeds = strategies.integers(0, 2**31)
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])
# The suite gives a CPU two devices, but a machine with a GPU may have only that one.
needs_two_devices = pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
needs_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="is about a CPU's code")
each_compiler = pytest.mark.parametrize("compiler", ["kernel", "xla"])
each_linear_solver = pytest.mark.parametrize("linear_solver", ["dense", "krylov"])


def barrier(p, scale=1.0):
    """tr P − ln det P, least at the identity."""
    return scale * (jnp.trace(p) - jnp.linalg.slogdet(p)[1])


@jax.custom_vjp
def reverse_cube(x):
    return x**3


reverse_cube.defvjp(lambda x: (reverse_cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


def family(*functions):
    """One compiled function for many small problems: `args` picks the member."""
    return lambda x, which: jax.lax.switch(which, functions, x)


def random_matrix(seed, *shape, dtype=float):
    rng = np.random.default_rng(seed)
    real = rng.normal(size=shape)
    return real + 1j * rng.normal(size=shape) if dtype is complex else real


def random_hermitian(seed, *shape, dtype=float):
    a = random_matrix(seed, *shape, dtype=dtype)
    return (a + a.conj().swapaxes(-1, -2)) / 2


def random_definite(seed, *shape, dtype=float, spread=1.0):
    values, vectors = np.linalg.eigh(random_hermitian(seed, *shape, dtype=dtype))
    a = (vectors * np.exp(spread * values / shape[-1] ** 0.5)[..., None, :]) @ vectors.conj().mT
    return (a + a.conj().mT) / 2


def narrowed(tree, dtype):
    wide = np.result_type(dtype, np.complex64)
    return jax.tree.map(lambda a: a.astype(wide if jnp.iscomplexobj(a) else dtype), tree)


def assert_close(actual, expected, tolerance=1e-10):
    """Leaf by leaf, relative to the largest expected entry, or absolute if that is zero."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.all(np.isfinite(b))
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * (np.max(np.abs(b)) or 1))


def assert_solved(solution, expected, tolerance=1e-10):
    assert np.all(solution.success), solution.message
    assert_close(solution.point, expected, tolerance)


@contextlib.contextmanager
def compilations():
    """A list that gains an item whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def start_python(code, *arguments, cwd=ROOT, **environment):
    """A fresh interpreter, with XLA's default flags."""
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "XLA_FLAGS": "", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process, timeout=300):
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output.strip()


def run_python(code, *arguments, **options):
    return output_of(start_python(code, *arguments, **options))
