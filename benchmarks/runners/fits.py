"""The speed of least squares: a batch of small fits, and the growth of a large one."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import pose_graphs
from benchmarks.problems.scans import TOL, Scan
from benchmarks.results import Results, Table, cell, duration
from benchmarks.runners.jax_rivals import levenberg_marquardt
from benchmarks.runners.timing import race

# The block's 968 voxels with a definite tensor in the data set, this many times over.
TILES = 7


def tensor_fits(table: Table, rounds: int, only_definite: bool) -> None:
    """The rivals fit any symmetric tensor, so where the best is indefinite they have less to do."""
    scan = Scan()
    if only_definite:
        scan.signals = scan.signals[list(map(scan.has_definite_fit, scan.signals))]
    signals = jnp.tile(scan.signals, (TILES, 1))
    timings = race(
        {
            "least_squares": lambda: dnm.batch_map(scan.ours, signals, progress=False),
            "Optimistix": functools.partial(
                jax.jit(jax.vmap(levenberg_marquardt(scan, TOL))), signals
            ),
            "SciPy lm": lambda: np.stack([scan.scipy(signal) for signal in scan.signals]),
        },
        rounds,
    )
    voxels = f"{len(signals):,}, " + ("all definite" if only_definite else "some indefinite")
    for name, timing in timings.items():
        share, gradients = len(timing.answer) / len(signals), scan.gradients(timing.answer)
        table.row(
            voxels,
            name,
            *(duration(seconds / share) for seconds in (timing.first, timing.warm)),
            cell("speedup", timing.warm / share / timings["least_squares"].warm),
            cell("errors", np.median(gradients)),
            cell("share", np.sum(~(gradients <= 1e-6)), len(gradients)),
        )


def pose_graph(count: int) -> tuple[int, int, float, int]:
    """Steps, products, seconds, and the bytes that the compiled solve asks for."""
    graph = pose_graphs.survey(count)
    solve = jax.jit(pose_graphs.solve).lower(graph).compile()
    timing = race({"ours": functools.partial(solve, graph)}, 1)["ours"]
    if not timing.answer.success:
        raise RuntimeError(f"The graph of {count} poses failed: {timing.answer.message}")
    steps, products = int(timing.answer.steps), int(timing.answer.products)
    return steps, products, timing.warm, solve.memory_analysis().temp_size_in_bytes


def main(options, results: Results) -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    table = results.table(
        "Tensor fits",
        *("Voxels", "Solver", "First call", "Warm", "Over ours"),
        *("Median gradient", "Gradients above 1e-6"),
    )
    for only_definite in (True, False):
        tensor_fits(table, options.rounds, only_definite)
    table = results.table(
        "Pose graphs", "Poses", "Steps", "Products", "Time", "Each step", "Memory"
    )
    for count in (1_000, 10_000):
        steps, products, seconds, size = pose_graph(count)
        times = duration(seconds), duration(seconds / steps)
        table.row(count, steps, products, *times, cell("size", size))
