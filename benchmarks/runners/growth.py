"""How time and memory grow with the batch and with n, and what the first call costs."""

import functools
import resource
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import spd
from benchmarks.results import Results, cell, duration
from benchmarks.runners.timing import in_fresh_process, race, timed


def voxel_mean(mats):
    return dnm.karcher_mean(mats).point


def solve_f1(start):
    return dnm.minimize(spd.f1, dnm.SPD(len(start)), start, (1.0, 0.1), tol=1e-8)


def peak_bytes() -> int:
    """The process's own peak. On Linux, `getrusage` would inherit the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def million_means() -> tuple[int, int]:
    sets = spd.voxel_sets(1_000_000)
    means = jax.block_until_ready(dnm.batch_map(voxel_mean, sets, progress=False))
    return peak_bytes(), sets.nbytes + means.nbytes


def large_solve() -> tuple[int, int]:
    start = spd.paper_start(1000)
    if not solve_f1(start).success:
        raise RuntimeError("The solve at n = 1000 failed.")
    return peak_bytes(), 2 * start.nbytes


def long_process(count: int = 600) -> list[tuple[int, int, int]]:
    """Solves of ever new shapes: after each hundred, the memory maps and the resident bytes."""
    rows = []
    for size in range(1, count + 1):
        data = np.linspace(0, 2, size + 1)
        if not dnm.find_zero(lambda x, y: jnp.sum(x - y), dnm.Euclidean(), 0.0, (data,)).success:
            raise RuntimeError(f"The solve with {size + 1} numbers failed.")
        if size % 100 == 0:
            maps, pages = (Path("/proc/self", name).read_text() for name in ("maps", "statm"))
            rows.append((size, maps.count("\n"), int(pages.split()[1]) * resource.getpagesize()))
    return rows


def first_call(run, cache: str) -> float:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jnp.zeros(1).block_until_ready()
    return timed(run)[1]


def main(options, results: Results) -> None:
    table = results.table("Time against the batch", "Means of seven 3 × 3 tensors", "Time", "Each")
    for count in (1_000, 10_000, 100_000):
        run = functools.partial(dnm.batch_map, voxel_mean, spd.voxel_sets(count), progress=False)
        seconds = race({"ours": run}, 3)["ours"].warm
        table.row(count, duration(seconds), duration(seconds / count))

    table = results.table(
        "Time against n, on f1", "n", "Steps", "Time", "In matrix products of that size"
    )
    for n in (3, 10, 30, 100, 300, 1000):
        start = jnp.asarray(spd.paper_start(n))
        product = functools.partial(jax.jit(jnp.matmul), start, start)
        solve, product = race(
            {"solve": functools.partial(solve_f1, start), "product": product}, 2
        ).values()
        products = round(solve.warm / product.warm) if n >= 100 else ""
        table.row(n, int(solve.answer.steps), duration(solve.warm), products)

    table = results.table(
        "Peak memory of a fresh process", "Work", "Peak", "Beyond input and output"
    )
    for work, run in (("A million 3 × 3 means", million_means), ("f1, n = 1000", large_solve)):
        peak, data = in_fresh_process(run)
        table.row(work, cell("size", peak), cell("size", peak - data))

    if sys.platform == "linux" and options.large:
        table = results.table(
            "A long process", "Solves of distinct shapes", "Memory maps", "Resident"
        )
        for count, maps, resident in in_fresh_process(long_process):
            table.row(count, maps, cell("size", resident))

    table = results.table("The first call", "Work", "Cold", "With the persistent cache")
    for work, run in (
        ("f1, n = 100", functools.partial(solve_f1, spd.paper_start(100))),
        ("Mean, EMG", functools.partial(dnm.karcher_mean, spd.load("emg")["covs"])),
    ):
        with tempfile.TemporaryDirectory() as cache:
            table.row(work, *(duration(in_fresh_process(first_call, run, cache)) for _ in range(2)))
