"""What the estimators share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.arrays import is_at_hand, real_dtype
from jaxdnm.estimators.padding import capacity_for, pad
from jaxdnm.inputs.options import Limits, Settings, take_options
from jaxdnm.inputs.points import take_point
from jaxdnm.manifolds import Manifold
from jaxdnm.problem import Goal
from jaxdnm.solution import Solution
from jaxdnm.task import is_plain, with_rescues_on_demand
from jaxdnm.tracing.cache import solves
from jaxdnm.tracing.keys import Identity, key_of


class Call(NamedTuple):
    """What an estimator's method gets beside its data."""

    settings: Settings
    limits: Limits
    x0: Any  # None for the default start.
    valid: Array
    unpadded: Array | None  # The count of the items, if they are padded.


Method = Callable[..., Solution]


def estimate(
    method: Method,
    manifold: Manifold,
    x0: Any,
    options: dict[str, Any],
    checks: tuple[Any, ...],
    items: tuple[Any, ...],
    *others: Any,
    repeats: int = 0,
) -> Solution:
    """Run `method(call, *items, *others)` as one compiled program.

    `checks` say whether the data is usable. The `items` are arrays of one length, which may be
    padded with zeros. In the first, `repeats` copies of its first item come before those.
    """
    if x0 is not None:
        _, _, x0, x0_valid = take_point("x0", manifold, x0)
        checks = *checks, x0_valid
    settings, limits = take_options(real_dtype(items[0] if x0 is None else x0), **options)
    if getattr(settings.solver, "preconditioner", None) is not None:
        raise ValueError("An estimator has a preconditioner of its own, and takes no other.")
    operands, count = (limits, x0, items, others), None
    if is_plain(operands) and all(map(is_at_hand, items)):
        count, capacity = np.int32(len(items[0])), capacity_for(items[0])
        items = pad(items[0], capacity, repeats), *(pad(a, capacity) for a in items[1:])

    def run(settings: Settings) -> Solution:
        key, data = (method, key_of(settings, Identity)), (*items, *others)
        return solves.run(key, _run, (method, settings), limits, x0, checks, count, data)

    return with_rescues_on_demand(run, settings, operands)


def _run(
    latest: Callable[[], tuple[Method, Settings]],
    limits: Limits,
    x0: Any,
    checks: tuple[Array, ...],
    count: Array | None,
    data: tuple[Any, ...],
) -> Solution:
    method, settings = latest()
    return method(Call(settings, limits, x0, jnp.all(jnp.stack(checks)), count), *data)


def spoil_unless(valid: Array, start: Any) -> Any:
    """A start of NaN is how bad traced data becomes `INVALID_INPUT`, for its instance alone."""
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), start)


def goal_of(settings: Settings) -> Goal:
    """A minimum, unless the solver can only seek zeros."""
    return "minimum" if settings.solver._minimizes else "stationary"


def weighted_sum(weights: Array, mats: Array) -> Array:
    return jnp.sum(weights[:, None, None] * mats, axis=0)
