"""A tour: a mean, a robust fit, damped against undamped, and a batch."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
DATA = Path(__file__).parent.parent / "data"


def report(title, solve):
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        found = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - start)
    print(
        f"{title:<42}{np.sum(found.success):>7}{np.max(found.steps):>7}"
        f"{np.max(found.residual_norm):>10.0e}{seconds[0]:>10.1f} s{1e3 * seconds[1]:>8.1f} ms",
        flush=True,
    )
    return found


def student_t(p, x):
    q = jnp.sum((x @ jnp.linalg.inv(p)) * x, axis=1)
    return jnp.linalg.slogdet(p)[1] + (4 + len(p)) * jnp.mean(jnp.log1p(q / 4))


def f1(p, a, b):
    return a * jnp.linalg.slogdet(p)[1] + b * jnp.trace(jnp.linalg.inv(p))


def fit(x):
    n = x.shape[1]
    return dnm.minimize(student_t, dnm.SPD(n), jnp.eye(n), args=(x,), history=True, max_steps=50)


print(f"{'':<42}{'solved':>7}{'steps':>7}{'residual':>10}{'first call':>12}{'warm':>11}")
covs = np.load(DATA / "emg.npz")["covs"]
mean = report("Mean of 2,880 EMG covariances", lambda: dnm.karcher_mean(covs, history=True))

signals = np.load(DATA / "fmri_roi.npz")["timeseries"]
scatter = report("Student-t fit to 28 fMRI signals", lambda: fit(signals - signals.mean(axis=0)))

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for name, solver in (("undamped", dnm.Newton()), ("damped", dnm.DampedNewton())):
    found = report(
        f"f1 on 20 x 20 matrices, {name}",
        lambda solver=solver: dnm.find_stationary(
            f1, dnm.SPD(20), 10 * jnp.eye(20), args=(1.0, 0.1), solver=solver, history=True
        ),
    )
    dnm.plot.convergence(found, right, label=name)

samples = np.random.default_rng(0).standard_t(4, size=(1000, 40, 3))
fit_all = jax.jit(jax.vmap(fit))
report("1,000 Student-t fits under vmap", lambda: fit_all(samples))

dnm.plot.convergence(mean, left, label="EMG mean")
dnm.plot.convergence(scatter, left, label="fMRI Student-t fit")
left.set_title("Real data")
right.set_title("ln det P + 0.1 tr P⁻¹, from 10 I")
left.legend(loc="lower left", bbox_to_anchor=(0.32, 0.2))
right.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/demo.png", dpi=110)
print("\nThe first call compiles. The plot is in build/demo.png.")
