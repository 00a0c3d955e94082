"""The main jobs on a GPU, checked, and timed beside the best rival and the hardware's floor.

Without a GPU, small sizes of the same jobs take the GPU's path on the CPU.
"""

import faulthandler
import functools
import itertools
import os
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.results import Results, cell, duration
from benchmarks.runners.device_jobs import Job, jobs, lower_for_gpu
from benchmarks.runners.timing import timed

# The relative error beyond which an answer is wrong.
ALLOWED = {np.float64: 1e-6, np.float32: 2e-3}
# The share of the instances with a solution that may end without success.
MOST_FAILED = {np.float64: 0, np.float32: 0.01}
# On a GPU no job starts after the first of these seconds, and the process ends at the second.
LAST_START, DEADLINE = 420, 470
# A side's warm runs stop after this many, or this many seconds.
MOST_RUNS, ENOUGH_SECONDS = 7, 1.0


def compile_in(pool: ThreadPoolExecutor, function: Callable, data: np.ndarray) -> Future:
    """Tracing needs the interpreter, but XLA compiles many programs at once."""
    lowered = lower_for_gpu(function, jax.ShapeDtypeStruct(data.shape, data.dtype))
    return pool.submit(lowered.compile)


def warm(run: Callable[[], Any]) -> tuple[Any, float]:
    """The answer, and the median time. A slow run is not repeated."""
    answer, first = timed(run)
    times = [first] if first > ENOUGH_SECONDS else []
    while len(times) < MOST_RUNS and sum(times) < ENOUGH_SECONDS:
        times.append(timed(run)[1])
    return jax.device_get(answer), statistics.median(times)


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


def measure(job: Job, ours: Future, rival: Future, on_gpu: bool) -> tuple[list[Any], list[str]]:
    """The cells of the job's row, and what is wrong with our answers."""
    data, dtype = jax.device_put(job.data), job.data.dtype.type
    (answers, success), our_time = warm(functools.partial(ours.result(), data))
    others, rival_time = warm(functools.partial(rival.result(), data))
    with np.errstate(all="ignore"):
        errors, rival_errors = (job.errors(np.asarray(a, float)) for a in (answers, others))
    bandwidth, speed = peak_rates(dtype, 4096 if on_gpu else 512)
    floor = max((data.nbytes + answers.nbytes) / bandwidth, len(data) * job.operations / speed)
    solvable = ~np.broadcast_to(job.hopeless, success.shape)
    cells = [
        *map(duration, (our_time, rival_time)),
        cell("speedup" if on_gpu else "ratio", rival_time / our_time),
        duration(floor),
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

    ready = []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for (name, make), dtype in itertools.product(jobs(on_gpu).items(), ALLOWED):
            if options.only in f"{name}, {dtype.__name__}":
                job = make(dtype)
                sides = [
                    compile_in(pool, f, job.data) for f in (job.all_of_ours, job.all_of_rivals)
                ]
                ready.append((name, dtype.__name__, job, sides))
                print(
                    f"{time.monotonic() - began:4.0f} s  traced: {name}, {dtype.__name__}",
                    flush=True,
                )
    print(f"{time.monotonic() - began:4.0f} s  all compiled", flush=True)

    table = results.table(
        f"On {device.device_kind}" if on_gpu else "The GPU's path, on the CPU",
        *("Work", "Precision", "Rival", "Ours", "Rival's", "Ratio", "Floor"),
        *("Solved", "Our error", "Rival's error"),
    )
    for name, precision, job, sides in ready:
        faults = ["not run, for lack of time"]
        if not on_gpu or time.monotonic() - began < LAST_START:
            try:
                cells, faults = measure(job, *sides, on_gpu)
                table.row(name, precision, job.rival_name, *cells)
            except jax.errors.JaxRuntimeError as error:
                faults = [str(error)]
        for fault in faults:
            results.faults.append(f"{name}, {precision}: {fault}")
            print(results.faults[-1], flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"\n{len(ready)} jobs checked against NumPy or SciPy, with {len(results.faults)} faults.")
    if not on_gpu:
        print("JAX found no GPU: these were small sizes on the CPU, and no GPU was timed.")
