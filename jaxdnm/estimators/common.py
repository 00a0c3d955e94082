"""What the estimators share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.arrays import is_at_hand, real_dtype
from jaxdnm._jax.cache import is_plain, solves
from jaxdnm._jax.keys import Identity, key_of
from jaxdnm.estimators.padding import capacity_for, count_of, map_blocks, pad
from jaxdnm.inputs.data import take_weights, usable_weights
from jaxdnm.inputs.options import Limits, Settings, take_options
from jaxdnm.inputs.points import manifold_key, take_point
from jaxdnm.manifolds import HPD, SPD, Manifold
from jaxdnm.messages import Context
from jaxdnm.problem.field import Goal
from jaxdnm.programs.compiler import is_small, kernels_as_chosen, request_if
from jaxdnm.programs.stages import on_demand
from jaxdnm.programs.task import with_context
from jaxdnm.solution import Solution

OPTIONS = "solver", "tol", "max_steps", "history", "verbose"


class Call(NamedTuple):
    """What an estimator's method gets beside its data."""

    manifold: Manifold
    settings: Settings
    limits: Limits
    x0: Any  # None for the default start.
    valid: Array
    unpadded: Array | None  # The count of the items, if loops over blocks skip their padding.


Estimator = Callable[..., Solution]


def estimate(
    method: Estimator,
    manifold: Manifold,
    x0: Any,
    options: dict[str, Any],
    checks: tuple[Any, ...],
    items: tuple[Any, ...],
    *others: Any,
    repeats: int = 0,
    context: Context = Context.AVERAGE,
    fast_compile: bool = False,
) -> Solution:
    """Run `method(call, *items, *others)` as one compiled program.

    `checks` say whether the data is usable. The `items` are pytrees of arrays of one length,
    which may be padded with zeros. In the first, `repeats` copies of its first item come
    before those. A `fast_compile` program is compiled in less time, which slows only XLA's own
    loops.
    """
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(
            f"{min(unknown)!r} is not an option of this estimator. Beside its own arguments it "
            f"takes x0, {', '.join(OPTIONS)}."
        )
    if x0 is not None:
        _, _, x0, x0_valid = take_point("x0", manifold, x0)
        checks = *checks, x0_valid
    dtype = real_dtype(items[0] if x0 is None else x0)
    settings, limits = take_options(dtype, **options)
    if getattr(settings.solver, "preconditioner", None) is not None:
        raise ValueError("An estimator has a preconditioner of its own, and takes no other.")
    operands, count = (limits, x0, items, others), None
    if is_plain(operands) and all(map(is_at_hand, jax.tree.leaves(items))):
        count, capacity = np.int32(count_of(items)), capacity_for(items[0])
        sizes = [a.size // len(a) * capacity for a in jax.tree.leaves(items)]
        if request_if(is_small(manifold.dim, sizes, settings), settings):
            # A kernel computes the padding in less time than it would take to compile blocks.
            count, repeats = None, capacity if repeats else 0
        items = pad(items[0], capacity, repeats), *(pad(a, capacity) for a in items[1:])

    def run(settings: Settings, limits: Limits) -> Solution:
        key = method, manifold_key(manifold, dtype), key_of(settings, Identity)
        subject, data = (method, manifold, settings, context), (*items, *others)
        return solves.run(
            key, _run, subject, limits, x0, checks, count, data, fast_compile=fast_compile
        )

    with kernels_as_chosen(settings.solver):
        return on_demand(run, settings, limits, operands)


def _run(
    latest: Callable[[], tuple[Estimator, Manifold, Settings, Context]],
    limits: Limits,
    x0: Any,
    checks: tuple[Array, ...],
    count: Array | None,
    data: tuple[Any, ...],
) -> Solution:
    method, manifold, settings, context = latest()
    found = method(Call(manifold, settings, limits, x0, jnp.all(jnp.stack(checks)), count), *data)
    return with_context(found, context, settings)


def spoil_unless(valid: Array, start: Any) -> Any:
    """A start of NaN is how bad traced data becomes `INVALID_INPUT`, for its instance alone."""
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), start)


def goal_of(settings: Settings) -> Goal:
    """A minimum, unless the solver can only seek zeros."""
    return "minimum" if settings.solver._minimizes else "stationary"


def take_shares(value: Any, items: Any, item: str) -> tuple[Any, Any]:
    """A weight for each item, in their precision, and whether the weights are usable."""
    weights, valid = take_weights(value, count_of(items), item)
    if weights is None:
        return np.ones(count_of(items), real_dtype(items)), valid
    if isinstance(weights, np.ndarray):
        # On the host this keeps float64 out of a float32 program.
        return (weights / weights.max()).astype(real_dtype(items)), valid
    return weights, valid


def normalise(weights: Array, items: Any) -> Array:
    """It reads nothing else, so that a batch which shares its weights keeps one copy."""
    weights = jnp.where(usable_weights(weights), weights, 1)
    weights = weights.astype(jnp.result_type(weights, real_dtype(items)))
    # Their sum may overflow, and the reciprocal of the largest may underflow.
    weights *= lax.rsqrt(lax.stop_gradient(jnp.max(weights)))
    return (weights / jnp.sum(weights)).astype(real_dtype(items))


def half_variance(call: Call, x: Any, points: Any, shares: Array) -> Array:
    def squares(block: Any) -> Array:
        measure = functools.partial(call.manifold.squared_dist, x)
        return (measure if isinstance(call.manifold, SPD | HPD) else jax.vmap(measure))(block)

    return jnp.sum(shares * map_blocks(squares, call.unpadded, points)) / 2


def weighted_sum(weights: Array, mats: Array) -> Array:
    return jnp.sum(weights[:, None, None] * mats, axis=0)
