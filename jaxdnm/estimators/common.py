"""What the estimators share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm.arrays import real_dtype
from jaxdnm.inputs.options import Limits, Settings, take_options
from jaxdnm.inputs.points import take_point
from jaxdnm.manifolds import Manifold
from jaxdnm.problem import Goal
from jaxdnm.solution import Solution
from jaxdnm.solve import with_rescues_on_demand
from jaxdnm.tracing.cache import solves
from jaxdnm.tracing.keys import Identity, key_of

# Called as `method(settings, limits, x0, valid, *data)`, with None for the default start.
Method = Callable[..., Solution]


def estimate(
    method: Method,
    manifold: Manifold,
    x0: Any,
    options: dict[str, Any],
    checks: tuple[Any, ...],
    *data: Any,
) -> Solution:
    """Run `method` as one compiled program. `checks` say whether the data is usable."""
    if x0 is not None:
        x0 = take_point("x0", manifold, x0).point
    settings, limits = take_options(real_dtype(data[0] if x0 is None else x0), **options)

    def run(settings: Settings) -> Solution:
        key = method, key_of(settings, Identity)
        return solves.run(key, _run, (method, settings), limits, x0, checks, data)

    return with_rescues_on_demand(run, settings, (limits, x0, data))


def _run(
    latest: Callable[[], tuple[Method, Settings]],
    limits: Limits,
    x0: Any,
    checks: tuple[Array, ...],
    data: tuple[Any, ...],
) -> Solution:
    method, settings = latest()
    return method(settings, limits, x0, jnp.all(jnp.stack(checks)), *data)


def spoil_unless(valid: Array, start: Any) -> Any:
    """A start of NaN is how bad traced data becomes `INVALID_INPUT`, for its instance alone."""
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), start)


def goal_of(settings: Settings) -> Goal:
    """A minimum, unless the solver can only seek zeros."""
    return "minimum" if settings.solver._minimizes else "stationary"
