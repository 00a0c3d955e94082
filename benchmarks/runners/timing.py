"""Interleaved timing, and the machine that it runs on."""

import contextlib
import itertools
import multiprocessing.pool
import os
import platform
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib.metadata import distributions
from typing import Any
from unittest import mock

import jax
from threadpoolctl import threadpool_limits

from jaxdnm.programs import compiler

# An environment variable, so that it reaches every worker.
WITHOUT_KERNELS = "BENCHMARKS_WITHOUT_KERNELS"
# BLAS threads spin for a while after their work. Without a pause they slow the next runner.
SETTLE_SECONDS = 0.15
# Small matrices are often faster on one thread than on all.
BLAS_THREADS = sorted({1, os.cpu_count() or 1})


@dataclass
class Timing:
    answer: Any
    first: float
    runs: dict[int, list[float]] = field(default_factory=dict)  # For each count of threads.

    @property
    def warm(self) -> float:
        return min(map(statistics.median, self.runs.values()))


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = jax.block_until_ready(run())
    return answer, time.perf_counter() - start


def race(runners: dict[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Time each runner's first call, then all of them in turn, with each count of threads.

    A turn repeats a quick runner, so that its median is that of a warm processor.
    """
    timings = {name: Timing(*timed(run)) for name, run in runners.items()}
    for _, name, threads in itertools.product(range(rounds), runners, BLAS_THREADS):
        with threadpool_limits(threads):
            time.sleep(SETTLE_SECONDS)
            turn = []
            while sum(turn) < SETTLE_SECONDS:
                turn.append(timed(runners[name])[1])
        timings[name].runs.setdefault(threads, []).extend(turn)
    return timings


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1, use_float64) as pool:
        return pool.apply(function, args)


@contextlib.contextmanager
def worker_pool() -> Iterator[multiprocessing.pool.Pool]:
    """A process for each core. Spinning BLAS threads would starve the others, so each has one."""
    with (
        mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", PYTHONWARNINGS="ignore"),
        multiprocessing.get_context("spawn").Pool(initializer=use_float64) as pool,
    ):
        yield pool


def use_float64() -> None:
    """Each process calls it first. It also applies `--xla`."""
    jax.config.update("jax_enable_x64", True)
    if os.environ.get(WITHOUT_KERNELS):
        compiler.MOST_UNKNOWNS = -1


def machine() -> str:
    versions = {package.name.lower(): package.version for package in distributions()}
    packages = ("jax", "numpy", "scipy", "pymanopt", "pyriemann", "optimistix", "gtsam")
    devices = jax.devices()
    commit = subprocess.getoutput("git describe --always --dirty 2>/dev/null") or "unknown"
    return (
        f"{platform.machine()}, {os.cpu_count()} cores; JAX runs on {len(devices)} × "
        f"{devices[0].device_kind}; Python {platform.python_version()}, "
        + ", ".join(f"{name} {versions[name]}" for name in packages if name in versions)
        + f"; commit {commit}"
    )
