"""The course of a solve, as arrays and as printed lines."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm.linear.trial import Kind, Trial
from jaxdnm.manifolds.coordinates import Point
from jaxdnm.problem.field import Problem
from jaxdnm.solution import History, Solution


class HistoryRequest(NamedTuple):
    """What is asked for."""

    length: int
    has_points: bool


def blank(
    asked: HistoryRequest | None, dtype: np.dtype, point: Callable[[], Point]
) -> History | None:
    if asked is None:
        return None
    numbers = jnp.full(asked.length, jnp.nan, dtype)
    logs = History(numbers, numbers, numbers, jnp.zeros(asked.length, bool))
    if not asked.has_points:
        return logs
    points = jax.tree.map(lambda a: jnp.full((asked.length, *a.shape), jnp.nan, a.dtype), point())
    return logs._replace(point=points)


def entry_of(trial: Trial, problem: Problem) -> History:
    value = trial.reached.value if problem.is_gradient else trial.reached.value * jnp.nan
    fallback = ~trial.move.stays & (trial.move.kind != Kind.NEWTON) & (trial.derivative is not None)
    return History(trial.reached.residual_norm, value, trial.move.size, fallback)


def record(
    course: History | None,
    step: Array,
    is_new: Array,
    entry: History,
    point: Callable[[], Point],
    verbose: bool,
) -> History | None:
    if verbose:
        jax.debug.callback(_print_step, is_new, step, entry)
    if course is None:
        return None
    items = entry if course.point is None else entry._replace(point=point())
    return jax.tree.map(
        lambda log, item: log.at[step].set(jnp.where(is_new, item, log[step])), course, items
    )


def with_points_mapped(found: Solution, convert: Callable[[Point], Point]) -> Solution:
    """For a solve that ran in other variables."""
    course = found.history
    if course is not None and course.point is not None:
        course = course._replace(point=lax.stop_gradient(jax.vmap(convert)(course.point)))
    return dataclasses.replace(found, point=convert(found.point), history=course)


def _print_step(is_new: Array, step: Array, entry: History) -> None:
    if is_new:
        value = "" if np.isnan(entry.value) else f"  value {float(entry.value):+.9e}"
        size = f"  step size {float(entry.step_size):.3g}" if step else ""
        fallback = "  fallback" if entry.fallback else ""
        residual = float(entry.residual_norm)
        print(f"step {int(step):3d}  residual {residual:.3e}{value}{size}{fallback}", flush=True)
