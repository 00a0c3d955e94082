"""Whole scripts in a new process: imports and compilation included, and no persistent cache."""

import compileall
import functools
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.results import ROOT, Results, cell, duration
from benchmarks.runners.timing import BLAS_THREADS

FIRST_RELEASE = "4a86955"
ROUNDS = 7

# Five training sets for each of five classes, of 290 to 460 matrices, as in a cross-validation.
CLASSES = """
import numpy as np
data = np.load("data/emg.npz")
covs, labels = data["covs"], data["labels"]
rng = np.random.default_rng(0)
sets = [
    rng.permutation(covs[labels == label])[:count]
    for label, counts in zip(np.unique(labels), np.linspace(290, 460, 25).astype(int).reshape(5, 5))
    for count in counts
]
"""
OUR_MEANS = """
import jax, jaxdnm as dnm
jax.config.update("jax_enable_x64", True)
assert all(dnm.karcher_mean(mats, tol=1e-8).success for mats in sets)
"""
PYRIEMANN_MEANS = """
from pyriemann.geometry.mean import mean_riemann
means = [mean_riemann(mats, tol=1e-8) for mats in sets]
"""

STUDENT_T = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
x = np.load("data/fmri_roi.npz")["timeseries"]
x = x - x.mean(axis=0)
def objective(p, x):
    q = jnp.sum((x @ jnp.linalg.inv(p)) * x, axis=1)
    return jnp.linalg.slogdet(p)[1] + 32 * jnp.mean(jnp.log1p(q / 4))
"""
OUR_FIT = """
import jaxdnm as dnm
def fit(start, x):
    return dnm.minimize(objective, dnm.SPD(28), start, (x,), tol=1e-8)
assert {call}(np.cov(x.T), x).success
"""
PYMANOPT_FIT = """
import pymanopt
manifold = pymanopt.manifolds.SymmetricPositiveDefinite(28)
wrap = pymanopt.function.numpy(manifold)
value, grad = jax.jit(objective), jax.jit(jax.grad(objective))
product = jax.jit(lambda p, v, x: jax.jvp(lambda q: grad(q, x), (p,), (v,))[1])
problem = pymanopt.Problem(
    manifold,
    wrap(lambda p: float(value(p, x))),
    euclidean_gradient=wrap(lambda p: np.asarray(grad(p, x))),
    euclidean_hessian=wrap(lambda p, v: np.asarray(product(p, v, x))),
)
solver = pymanopt.optimizers.TrustRegions(min_gradient_norm=1e-8, verbosity=0)
assert solver.run(problem, initial_point=np.cov(x.T)).gradient_norm <= 1e-8
"""


def seconds(script: str, threads: int, folder: Path | str = ROOT) -> float:
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": str(threads)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
    return time.perf_counter() - start


def unpack_first_release(folder: str) -> bool:
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode == 0:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return archive.returncode == 0


def main(options, results: Results) -> None:
    table = results.table(
        "Cold scripts", "Job", "Rival", "Ours", "Rival's", "Ours over rival's", "Target, at most"
    )
    plain, jitted = (STUDENT_T + OUR_FIT.format(call=call) for call in ("fit", "jax.jit(fit)"))
    means, fit = (
        "25 class means of 290 to 460 EMG covariances",
        "One Student-t fit to the fMRI signals",
    )
    jobs = [
        (means, "pyRiemann", CLASSES + OUR_MEANS, CLASSES + PYRIEMANN_MEANS, ROOT, 2),
        (fit, "Pymanopt", plain, STUDENT_T + PYMANOPT_FIT, ROOT, 1.5),
    ]
    with tempfile.TemporaryDirectory() as release:
        if unpack_first_release(release):
            jobs.append(
                (
                    "The same under `jit`",
                    f"jaxdnm at commit `{FIRST_RELEASE}`",
                    jitted,
                    jitted,
                    release,
                    1,
                )
            )
        # pip leaves bytecode for the rivals, and a checkout may have none.
        for folder in (ROOT, Path(release)):
            compileall.compile_dir(folder / "jaxdnm", quiet=2)
        for job, rival, our_script, its_script, folder, most in jobs:
            sides = [
                functools.partial(seconds, script, threads, place)
                for script, place in ((our_script, ROOT), (its_script, folder))
                for threads in BLAS_THREADS
            ]
            rounds = [[side() for side in sides] for _ in range(ROUNDS)]
            medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
            ours, theirs = min(medians[: len(BLAS_THREADS)]), min(medians[len(BLAS_THREADS) :])
            times = duration(ours), duration(theirs), cell("ratio", ours / theirs)
            table.row(job, rival, *times, cell("target", most, ours <= most * theirs))
