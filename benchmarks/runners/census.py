"""Compiles the GPU's jobs for an H100 without one, and counts launches, bytes and library calls.

XLA needs only its CUDA plugin, `ptxas` and a description of the card. `make census` gets those.
"""

import collections
import importlib.util
import itertools
import multiprocessing
import os
import sys

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.results import Results, cell
from benchmarks.runners import hlo
from benchmarks.runners.device_jobs import CHUNK, gpu_settings, jobs
from benchmarks.runners.timing import use_float64

H100 = """
device_description_str: "NVIDIA H100 80GB HBM3"
platform_name: "CUDA"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84942979072
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
# A call goes to the library whose mark is in its target.
LIBRARIES = {"cuSOLVER": "solver", "cuBLAS": "cublas"}


def work_of(function, shape: tuple[int, ...], dtype) -> hlo.Work:
    (card,) = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices
    chunk = jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(card))
    with gpu_settings(dtype):
        lowered = jax.jit(function).lower(chunk)
    return hlo.Module(lowered.compile().as_text()).work()


def count(task: tuple[str, type]) -> tuple[int, hlo.Work]:
    """The instances in one chunk of the job, and the work of that chunk."""
    job = jobs(is_large=True)[task[0]](task[1])
    size = min(CHUNK, len(job.data)) if job.is_batched else 1
    return size, work_of(job.all_of_ours, (size, *job.data.shape[1:]), job.data.dtype)


def by_library(calls: collections.Counter) -> list[int]:
    known = [sum(n for target, n in calls.items() if mark in target) for mark in LIBRARIES.values()]
    return [*known, calls.total() - sum(known)]


def main(options, results: Results) -> None:
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        sys.exit("The census needs XLA's CUDA plugin. Run it by `make census`.")
    toolkit, *_ = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    # The workers read these when they start. Tuning would need the card itself.
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    tasks = itertools.product(jobs(is_large=True), (np.float64, np.float32))
    tasks = [(name, dtype) for name, dtype in tasks if options.only in f"{name}, {dtype.__name__}"]
    table = results.table(
        "Compiled for an H100",
        *("Work", "Precision", "At a time", "Launches", "Bytes for each"),
        *(*LIBRARIES, "Other calls"),
    )
    with multiprocessing.get_context("spawn").Pool(2, use_float64) as pool:
        for (name, dtype), (size, work) in zip(tasks, pool.imap(count, tasks), strict=True):
            moved = cell("size", work.moved // size)
            table.row(name, dtype.__name__, size, work.launches, moved, *by_library(work.calls))
    del os.environ["XLA_FLAGS"]
