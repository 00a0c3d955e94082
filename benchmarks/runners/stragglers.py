"""What a few hopeless instances cost a batch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import spd
from benchmarks.results import Results, cell, duration
from benchmarks.runners.timing import race

COUNT, ONE_IN, MOST = 4096, 256, 3


def fit(x):
    return dnm.minimize(spd.student_t, dnm.SPD(3), jnp.eye(3), (x,), tol=1e-8)


def main(options, results: Results) -> None:
    clean = spd.student_t_samples(COUNT, 40, 3)
    spoilt = clean.copy()
    spoilt[ONE_IN // 2 :: ONE_IN, :, 2] = 0
    table = results.table(
        "Dead channels",
        *("Mapped by", "Clean", "With dead channels", "Ratio", "Target, at most"),
        *("First clean call", "First call with dead channels", "Solved"),
    )
    for name, run in (
        ("`batch_map`", functools.partial(dnm.batch_map, fit, progress=False)),
        ("`jit` of `vmap`", jax.jit(jax.vmap(fit))),
    ):
        runners = {"clean": clean, "spoilt": spoilt}
        runners = {key: functools.partial(run, jnp.asarray(xs)) for key, xs in runners.items()}
        fast, slow = race(runners, options.rounds).values()
        ratio = slow.warm / fast.warm
        table.row(
            name,
            *(duration(fast.warm), duration(slow.warm)),
            *(cell("ratio", ratio), cell("target", MOST, ratio <= MOST)),
            *(duration(fast.first), duration(slow.first)),
            cell("solved", np.sum(slow.answer.success), COUNT),
        )
