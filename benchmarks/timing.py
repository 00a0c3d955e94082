"""Interleaved timing, and tables."""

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

OUTPUT = Path(__file__).parent.parent / "build"
# BLAS threads spin for a while after their work. Without a pause they slow the next runner.
SETTLE_SECONDS = 0.15


@dataclass
class Timing:
    answer: Any
    first: float
    runs: list[float] = field(default_factory=list)

    @property
    def warm(self) -> float:
        return statistics.median(self.runs)


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = jax.block_until_ready(run())
    return answer, time.perf_counter() - start


def race(runners: dict[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Time each runner's first call, then all of them in turn, `rounds` times.

    A turn repeats a quick runner, so that its median is that of a warm processor.
    """
    timings = {name: Timing(*timed(run)) for name, run in runners.items()}
    for _ in range(rounds):
        for name, run in runners.items():
            time.sleep(SETTLE_SECONDS)
            spent = 0.0
            while spent < SETTLE_SECONDS:
                timings[name].runs.append(timed(run)[1])
                spent += timings[name].runs[-1]
    return timings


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
