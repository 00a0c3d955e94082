"""Whole scripts in a new process: imports and compilation included, and no persistent cache."""

import compileall
import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.results import ROOT, Results, cell, duration
from benchmarks.runners.timing import BLAS_THREADS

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
assert dnm.minimize(objective, dnm.SPD(28), np.cov(x.T), (x,), tol=1e-8).success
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

# Each defines `misfit`, its data `y`, a `start` and the `truth`.
DECAY = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
t, truth, start = np.linspace(0, 4, 40), np.array([2, 1.3, 0.5]), np.array([1.0, 1.0, 0.0])
y = 2 * np.exp(-1.3 * t) + 0.5 + 0.01 * np.random.default_rng(0).normal(size=40)
def misfit(w, y):
    return w[0] * jnp.exp(-w[1] * t) + w[2] - y
"""
REACTION = """
import diffrax, jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
t, truth, start = np.linspace(0, 4, 40), np.array([2, 1.3, 0.5]), np.array([1.0, 1.0, 0.2])
y = 2 * 1.3 / (0.5 - 1.3) * (np.exp(-1.3 * t) - np.exp(-0.5 * t))
y = y + 0.001 * np.random.default_rng(0).normal(size=40)
def rates(t, c, k):
    return jnp.array([-k[0] * c[0], k[0] * c[0] - k[1] * c[1]])
def misfit(w, y):
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 4, 0.1, jnp.array([w[0], 0]), w[1:],
        saveat=diffrax.SaveAt(ts=t), stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
    )
    return path.ys[:, 1] - y
"""
OUR_SQUARES = """
import jaxdnm as dnm
def fit(y):
    return dnm.least_squares(misfit, dnm.Euclidean(3), start, (y,))
found = {call}(y)
assert found.success and np.allclose(found.point, truth, rtol=0.05)
"""
# Optimistix always compiles the whole solve, and raises an error if that fails.
OPTIMISTIX_SQUARES = """
import optimistix as optx
solver = optx.LevenbergMarquardt(rtol=1e-10, atol=1e-10)
found = optx.least_squares(misfit, solver, start, args=y, options={{"jac": "{mode}"}})
assert np.allclose(found.value, truth, rtol=0.05)
"""

CURVES = """
truths = truth * np.random.default_rng(1).uniform(0.5, 2, (2048, 3))
ys = truths[:, :1] * np.exp(-truths[:, 1:2] * t) + truths[:, 2:]
ys = ys + 0.001 * np.random.default_rng(0).normal(size=ys.shape)
"""
OUR_BATCH = """
import jaxdnm as dnm
found = dnm.batch_map(lambda y: dnm.least_squares(misfit, dnm.Euclidean(3), start, (y,)), ys)
assert found.success.all() and np.allclose(found.point, truths, rtol=0.05)
"""
OPTIMISTIX_BATCH = """
import optimistix as optx
solver = optx.LevenbergMarquardt(rtol=1e-10, atol=1e-10)
found = jax.jit(jax.vmap(lambda y: optx.least_squares(misfit, solver, start, args=y).value))(ys)
assert np.allclose(found, truths, rtol=0.05)
"""


def seconds(script: str, threads: int) -> float:
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": str(threads)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True)
    return time.perf_counter() - start


def jobs() -> Iterator[tuple[str, str, str, str, float]]:
    """The job, the rival, our script, the rival's, and the target."""
    means = "25 class means of 290 to 460 EMG covariances"
    yield means, "pyRiemann", CLASSES + OUR_MEANS, CLASSES + PYRIEMANN_MEANS, 1.3
    fit = "One Student-t fit to the fMRI signals"
    yield fit, "Pymanopt", STUDENT_T + OUR_FIT, STUDENT_T + PYMANOPT_FIT, 1.5
    for job, problem, call, mode, most in (
        ("A decay of three parameters", DECAY, "fit", "fwd", 1.1),
        ("That decay under `jit`", DECAY, "jax.jit(fit)", "fwd", 1.8),
        ("Two rates and an amount, through Diffrax", REACTION, "fit", "bwd", 2),
    ):
        ours, theirs = OUR_SQUARES.format(call=call), OPTIMISTIX_SQUARES.format(mode=mode)
        yield job, "Optimistix", problem + ours, problem + theirs, most
    scripts = (DECAY + CURVES + side for side in (OUR_BATCH, OPTIMISTIX_BATCH))
    yield "A batch of 2,048 decays", "Optimistix", *scripts, 1


def main(options, results: Results) -> None:
    table = results.table(
        "Cold scripts", "Job", "Rival", "Ours", "Rival's", "Ours over rival's", "Target, at most"
    )
    # pip leaves bytecode for the rivals, and a checkout may have none.
    compileall.compile_dir(ROOT / "jaxdnm", quiet=2)
    for job, rival, *scripts, most in jobs():
        if options.only not in job:
            continue
        sides = list(itertools.product(scripts, BLAS_THREADS))
        rounds = [[seconds(*side) for side in sides] for _ in range(ROUNDS)]
        medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
        ours, theirs = min(medians[: len(BLAS_THREADS)]), min(medians[len(BLAS_THREADS) :])
        times = duration(ours), duration(theirs), cell("ratio", ours / theirs)
        table.row(job, rival, *times, cell("target", most, ours <= most * theirs))
