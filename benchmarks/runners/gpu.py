"""The main jobs on a GPU, checked, and timed beside the best rival and the hardware's floor.

Without a GPU, small sizes of the same jobs take the GPU's path on the CPU.
"""

import faulthandler
import functools
import itertools
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.results import Results, cell, duration
from benchmarks.runners.device_jobs import Job, gpu_settings, jobs
from benchmarks.runners.timing import timed

# The relative error beyond which an answer is wrong.
ALLOWED = {np.float64: 1e-6, np.float32: 2e-3}
# The share of the instances with a solution that may end without success.
MOST_FAILED = {np.float64: 0, np.float32: 0.01}
# On a GPU no job starts after the first of these seconds, and the process ends at the second.
LAST_START, DEADLINE = 420, 470
# A side's warm runs stop after this many, or this many seconds.
MOST_RUNS, ENOUGH_SECONDS = 7, 1.0


def first_and_warm(run: Callable[[], Any]) -> tuple[Any, float, float]:
    """The answer, the time of the first call, and the median of the next few."""
    (answer, first), times = timed(run), list[float]()
    while len(times) < MOST_RUNS and sum(times) < ENOUGH_SECONDS:
        times.append(timed(run)[1])
    return jax.device_get(answer), first, statistics.median(times)


@functools.cache
def peak_rates(dtype: type, n: int) -> tuple[float, float]:
    """Bytes a second in a pass over a large array, and operations a second in a matrix product."""
    a, long = jnp.ones((n, n), dtype), jnp.ones(16 * n * n, dtype)
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    moving = timed_only(functools.partial(jax.jit(jnp.negative), long))
    return 2 * long.nbytes / moving, 2 * n**3 / timed_only(functools.partial(product, a, a))


def timed_only(run: Callable[[], Any]) -> float:
    return min(timed(run)[1] for _ in range(MOST_RUNS))


def faults_of(job: Job, errors: np.ndarray, success: np.ndarray) -> list[str]:
    dtype, hopeless = job.data.dtype.type, np.broadcast_to(job.hopeless, success.shape)
    false = np.sum(success & (hopeless | ~(errors <= ALLOWED[dtype])))
    failed = np.sum(~success & ~hopeless)
    faults = [f"{false} false successes"] if false else []
    return faults + [f"{failed} failures"] * bool(failed > MOST_FAILED[dtype] * len(success))


def measure(job: Job, on_gpu: bool) -> tuple[list[Any], list[str]]:
    """The cells of the job's row, and what is wrong with our answers."""
    data, dtype = jax.device_put(job.data), job.data.dtype.type
    ours = jax.jit(job.all_of_ours) if job.call == "in turn" else job.all_of_ours
    with gpu_settings(dtype):
        (answers, success), our_first, our_time = first_and_warm(functools.partial(ours, data))
        rival = functools.partial(jax.jit(job.all_of_rivals), data)
        others, rival_first, rival_time = first_and_warm(rival)
    with np.errstate(all="ignore"):
        errors, rival_errors = (job.errors(np.asarray(a, float)) for a in (answers, others))
    bandwidth, speed = peak_rates(dtype, 4096 if on_gpu else 512)
    floor = max((data.nbytes + answers.nbytes) / bandwidth, len(data) * job.operations / speed)
    solvable = ~np.broadcast_to(job.hopeless, success.shape)
    cells = [
        *map(duration, (our_time, rival_time)),
        cell("speedup" if on_gpu else "ratio", rival_time / our_time),
        *map(duration, (our_first, rival_first, floor)),
        cell("share", np.sum(success), np.sum(solvable)),
        *(
            cell("errors", np.max(e, initial=0), np.sum(~(e <= ALLOWED[dtype])) / max(1, len(e)))
            for e in (
                errors[success],
                np.nan_to_num(rival_errors[solvable], nan=np.inf, posinf=np.inf),
            )
        ),
    ]
    return cells, faults_of(job, errors, success)


def main(options, results: Results) -> None:
    device, began = jax.devices()[0], time.monotonic()
    if on_gpu := device.platform == "gpu":
        # A compiled loop ignores signals, but not this.
        faulthandler.dump_traceback_later(DEADLINE, exit=True)
    elif options.publish:
        sys.exit("JAX found no GPU, so there is nothing to publish.")

    tasks = itertools.product(jobs(on_gpu).items(), ALLOWED)
    tasks = [task for task in tasks if options.only in f"{task[0][0]}, {task[1].__name__}"]
    table = results.table(
        f"On {device.device_kind}" if on_gpu else "The GPU's path, on the CPU",
        *("Work", "Precision", "Rival", "Ours", "Rival's", "Ratio"),
        *("Our first call", "Rival's first call", "Floor", "Solved", "Our error", "Rival's error"),
    )
    for (name, make), dtype in tasks:
        faults, precision = ["not run, for lack of time"], dtype.__name__
        if not on_gpu or time.monotonic() - began < LAST_START:
            try:
                cells, faults = measure(job := make(dtype), on_gpu)
                table.row(name, precision, job.rival_name, *cells)
            except jax.errors.JaxRuntimeError as error:
                faults = [str(error)]
        for fault in faults:
            results.faults.append(f"{name}, {precision}: {fault}")
            print(results.faults[-1], flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"\n{len(tasks)} jobs checked against NumPy or SciPy, with {len(results.faults)} faults.")
    if not on_gpu:
        print("JAX found no GPU: these were small sizes on the CPU, and no GPU was timed.")
