"""Tyler's estimator of shape."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import real_dtype
from jaxdnm.estimators.common import Call, estimate, goal_of, normalise, spoil_unless, take_shares
from jaxdnm.estimators.moments import first_guess, quadratic_forms
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.samples import check_samples, check_shrunk_samples, take_rows, take_shrinkage
from jaxdnm.linalg.basic import nonzero
from jaxdnm.linalg.definite import Definite
from jaxdnm.manifolds.positive_definite import definite_like
from jaxdnm.messages import Context
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution
from jaxdnm.solvers.history import with_points_mapped

# Reweightings that bring typical data within one Newton step of the answer.
ROUNDS = 12


@warns_once_of_narrowing
def tyler_scatter(
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    shrinkage: ArrayLike = 0.0,
    x0: Any = None,
    **options: Any,
) -> Solution:
    """Tyler's shape matrix for samples centred on zero, scaled to trace n.

    It solves P = (1 − ρ) n × mean of xᵢ xᵢᴴ / (xᵢᴴ P⁻¹ xᵢ) + ρ I. Rows of zeros have no direction
    and are left out.

    Args:
        x: Samples × n, real or complex. Without shrinkage it needs more than n rows.
        weights: One number for each row, none negative. Only their ratios matter, and whole
            numbers give the result of repeating the rows.
        shrinkage: ρ, from 0 to 1. Any number of independent rows will do if ρ > 1 − rows / n.
        x0: A start. The default is a reweighted second moment.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    share, share_valid = take_shrinkage(shrinkage)
    x = take_rows(x, real=False)
    weights, weights_valid = take_shares(weights, x, "row")
    if share is None:
        valid = check_samples(x, weights, spare=1, centre=False)
    else:
        valid = check_shrunk_samples(x, weights, share)
    return estimate(
        _shape,
        definite_like(x),
        x0,
        options,
        (valid, weights_valid, share_valid),
        (x, weights),
        share,
        context=Context.TYLER,
    )


def _shape(call: Call, x: Array, weights: Array, shrinkage: Array | None) -> Solution:
    manifold, settings, limits, x0, valid, count = call
    # The rows are rescaled so that none can overflow.
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=1))
    directions, used = x / jnp.where(valid & (largest > 0), largest, 1)[:, None], largest > 0
    shrinkage = None if shrinkage is None else shrinkage.astype(real_dtype(x))
    shares = jnp.where(used, normalise(weights, x), 0)
    shares /= nonzero(jnp.sum(shares))
    start = first_guess(directions, shares, count, 0.0, ROUNDS, shrinkage) if x0 is None else x0
    start = spoil_unless(valid, start * jnp.exp(-Definite.of(start).logdet / len(start)))
    args = (directions, used, shares, *([] if shrinkage is None else [shrinkage]))
    objective, goal = functools.partial(_likelihood, count=count), goal_of(settings)
    found = solve_own(goal, objective, manifold, start, args, settings, limits, reads_definite=True)
    return with_points_mapped(found, _with_trace_n)


def _likelihood(
    p: Definite,
    x: Array,
    used: Array,
    shares: Array,
    shrinkage: Array | None = None,
    *,
    count: Array | None,
) -> Array:
    """It ignores the scale of P, and so does the penalty. The last term fixes det P = 1."""
    n, logdet = len(p.matrix), p.logdet
    logs = jnp.log(jnp.where(used, quadratic_forms(p.inverse, x, count), 1))
    misfit = jnp.sum(shares * logs)
    if shrinkage is not None:
        misfit = (1 - shrinkage) * misfit + shrinkage * jnp.log(jnp.trace(p.inverse).real / n)
    return logdet + n * misfit + logdet**2 / (2 * n)


def _with_trace_n(p: Array) -> Array:
    trace = jnp.trace(p).real
    return p * (len(p) / jnp.where(jnp.isnan(trace), 1, trace))
