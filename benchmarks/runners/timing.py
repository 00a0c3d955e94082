"""Interleaved timing, and tables."""

import itertools
import os
import platform
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits

OUTPUT = Path(__file__).parents[2] / "build"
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


def kernels() -> tuple[int, int]:
    """The fusions and matrix products in the optimised HLO of the largest live program."""
    programs = [e.hlo_modules()[0].to_string() for e in jax.devices()[0].client.live_executables()]
    return max((text.count(" fusion("), text.count(" dot(")) for text in programs)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}" if seconds < 1e3 else f"{seconds:.0f} s"
    return f"{seconds * 1e6:.3g} µs"


class Table:
    """A Markdown table, printed row by row."""

    def __init__(self, title: str, *columns: str) -> None:
        print(f"\n### {title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: Any) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def machine() -> str:
    packages = ("jax", "numpy", "scipy", "pymanopt", "pyriemann", "optimistix")
    devices = jax.devices()
    return (
        f"{platform.machine()}, {os.cpu_count()} cores; JAX runs on {len(devices)} × "
        f"{devices[0].device_kind}; Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
    )
