"""How time and memory grow with the batch and with n, and what the first call costs."""

import functools
import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import spd
from benchmarks.runners.timing import Table, duration, kernels, race, timed


def voxel_sets(count: int) -> np.ndarray:
    data = spd.load("dti_small64")
    sets = spd.neighbourhoods(data["tensors"], data["ijk"])
    return sets[np.arange(count) % len(sets)]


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
    sets = voxel_sets(1_000_000)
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


def fusions() -> list[int]:
    """In the optimised HLO of the Student-t solve: as a plain call compiles it, and under `jit`."""

    def fit(x):
        return dnm.minimize(spd.student_t, dnm.SPD(28), np.eye(28), (x,))

    x = spd.fmri_signals()
    fit(x)
    return [kernels()[0], jax.jit(fit).lower(x).compile().as_text().count(" fusion(")]


def first_call(run, cache: str) -> float:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jnp.zeros(1).block_until_ready()
    return timed(run)[1]


def in_fresh_process(function, *args):
    setting = ("jax_enable_x64", True)
    with multiprocessing.get_context("spawn").Pool(1, _configure, setting) as pool:
        return pool.apply(function, args)


def _configure(name, value):
    jax.config.update(name, value)


def main(options) -> None:
    table = Table("Time against the batch", "Means of seven 3 × 3 tensors", "Time", "Each")
    for count in (1_000, 10_000, 100_000):
        run = functools.partial(dnm.batch_map, voxel_mean, voxel_sets(count), progress=False)
        seconds = race({"ours": run}, 3)["ours"].warm
        table.row(f"{count:,}", duration(seconds), duration(seconds / count))

    table = Table("Time against n, on f1", "n", "Steps", "Time", "In matrix products of that size")
    for n in (3, 10, 30, 100, 300, 1000):
        start = jnp.asarray(spd.paper_start(n))
        product = functools.partial(jax.jit(jnp.matmul), start, start)
        solve, product = race(
            {"solve": functools.partial(solve_f1, start), "product": product}, 2
        ).values()
        products = round(solve.warm / product.warm) if n >= 100 else ""
        table.row(n, int(solve.answer.steps), duration(solve.warm), products)

    table = Table("Peak memory of a fresh process", "Work", "Peak", "Beyond input and output")
    for work, run in (("A million 3 × 3 means", million_means), ("f1, n = 1000", large_solve)):
        peak, data = in_fresh_process(run)
        table.row(work, f"{peak / 1e9:.2f} GB", f"{(peak - data) / 1e9:.2f} GB")

    if sys.platform == "linux" and options.large:
        table = Table("A long process", "Solves of distinct shapes", "Memory maps", "Resident")
        for count, maps, resident in in_fresh_process(long_process):
            table.row(count, maps, f"{resident / 1e9:.2f} GB")

    Table("Fusions in the Student-t solve", "Lean", "Full").row(*in_fresh_process(fusions))

    table = Table("The first call", "Work", "Cold", "With the persistent cache")
    for work, run in (
        ("f1, n = 100", functools.partial(solve_f1, spd.paper_start(100))),
        ("Mean, EMG", functools.partial(dnm.karcher_mean, spd.load("emg")["covs"])),
    ):
        with tempfile.TemporaryDirectory() as cache:
            table.row(work, *(duration(in_fresh_process(first_call, run, cache)) for _ in range(2)))
