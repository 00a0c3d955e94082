"""What it costs to differentiate through a solve, beside the solve alone."""

import functools

import jax
import jax.numpy as jnp

import jaxdnm as dnm
from benchmarks.problems import spd
from benchmarks.results import Results, cell, duration
from benchmarks.runners.timing import race


def fit(x):
    n = x.shape[1]
    return dnm.minimize(spd.student_t_linalg, dnm.SPD(n), jnp.eye(n), (x,))


def main(options, results: Results) -> None:
    table = results.table("Gradients", "Work", "Solve", "Solve and gradient", "Ratio", "First call")
    for work, solve, data in (
        ("Mean, EMG 2,880 × 8 × 8", dnm.karcher_mean, spd.load("emg")["covs"]),
        ("Student-t, fMRI 250 × 28", fit, spd.fmri_signals()),
        ("256 Student-t fits, 40 × 3", jax.vmap(fit), spd.student_t_samples(256, 40, 3)),
    ):

        def loss(data, solve=solve):
            return jnp.sum(solve(data).point ** 2)

        data = jnp.asarray(data)
        functions = {"solve": jax.jit(loss), "both": jax.jit(jax.value_and_grad(loss))}
        alone, both = race(
            {name: functools.partial(f, data) for name, f in functions.items()}, options.rounds
        ).values()
        if not jnp.all(jnp.isfinite(both.answer[1])):
            raise RuntimeError(f"The gradient of {work} is not finite.")
        ratio = cell("ratio", both.warm / alone.warm)
        table.row(work, duration(alone.warm), duration(both.warm), ratio, duration(both.first))
