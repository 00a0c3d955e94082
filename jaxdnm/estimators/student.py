"""The scatter and the location of a Student-t distribution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import is_readable
from jaxdnm._jax.cache import checks
from jaxdnm._jax.control import is_traced
from jaxdnm.estimators.common import Call, estimate, goal_of, normalise, spoil_unless, take_shares
from jaxdnm.estimators.moments import (
    column_sizes,
    first_guess,
    quadratic_forms,
    tempered_moment,
)
from jaxdnm.inputs.data import take_positive
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.samples import check_samples, take_rows
from jaxdnm.linalg import basic
from jaxdnm.linalg.definite import Definite
from jaxdnm.manifolds import SPD, Euclidean, Product
from jaxdnm.manifolds.positive_definite import definite_like
from jaxdnm.messages import Context
from jaxdnm.programs.task import solve_own
from jaxdnm.solution import Solution
from jaxdnm.solvers.history import with_points_mapped

# Reweightings that bring typical data within two Newton steps of the answer.
ROUNDS = 6


@warns_once_of_narrowing
def student_t_scatter(
    x: ArrayLike,
    dof: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    x0: Any = None,
    **options: Any,
) -> Solution:
    """The maximum-likelihood scatter P of a Student-t distribution centred on zero.

    It solves P = mean of uᵢ xᵢ xᵢᴴ, where uᵢ = (dof + n) / (dof + xᵢᴴ P⁻¹ xᵢ). Complex data has the
    circular distribution, for which dof / 2 takes the place of dof.

    Args:
        x: Samples × n, real or complex, with at least n rows.
        dof: The degrees of freedom, a positive number.
        weights: One number for each row, none negative. Only their ratios matter, and whole
            numbers give the result of repeating the rows.
        x0: A start. The default is a reweighted second moment.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    x = take_rows(x, real=False)
    weights, weights_valid = take_shares(weights, x, "row")
    x_valid = check_samples(x, weights, spare=0, centre=False)
    dof, dof_valid = take_positive("dof", dof)
    return estimate(
        _scatter,
        definite_like(x),
        x0,
        options,
        (x_valid, weights_valid, dof_valid),
        (x, weights),
        dof,
        context=Context.STUDENT_T,
    )


@warns_once_of_narrowing
def student_t_fit(
    x: ArrayLike,
    dof: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    x0: Any = None,
    **options: Any,
) -> Solution:
    """The maximum-likelihood location and scatter of a Student-t distribution.

    The point, and `x0`, are dicts of `location` and `scatter`. `x` needs n + 1 rows at least.
    The solve runs on standardised features, and `tol` and `residual_norm` refer to those.
    The arguments are those of `student_t_scatter`.
    """
    x, is_weighted = take_rows(x, real=True), weights is not None
    weights, weights_valid = take_shares(weights, x, "row")
    x_valid = check_samples(x, weights, spare=1, centre=True)
    dof, dof_valid = take_positive("dof", dof)
    centre = _medians(x, weights if is_weighted else None)
    return estimate(
        _fit,
        _located_space(x),
        x0,
        options,
        (x_valid, weights_valid, dof_valid),
        (x, weights),
        dof,
        centre,
        context=Context.STUDENT_T,
    )


def _medians(x: Any, weights: Any) -> Any:
    """Of the columns. On a CPU, NumPy finds them far faster than XLA."""
    if not is_traced((x, weights)) and all(map(is_readable, (x, weights))):
        return _column_medians(None, *jax.tree.map(np.asarray, (x, weights)))
    return checks.run("median", _column_medians, None, *lax.stop_gradient((x, weights)))


def _column_medians(_: Any, x: Any, weights: Any) -> Any:
    xp = x.__array_namespace__()
    if weights is None:
        return xp.median(x, axis=0)
    order = xp.argsort(x, axis=0)
    totals = xp.cumsum((weights / weights.max())[order], axis=0)
    places = xp.sum(totals < totals[-1] / 2, axis=0, keepdims=True)
    return xp.take_along_axis(x, xp.take_along_axis(order, places, axis=0), axis=0)[0]


def _scatter(call: Call, x: Array, weights: Array, dof: Array) -> Solution:
    manifold, settings, limits, x0, valid, count = call
    dof, shares = dof / 2 if jnp.iscomplexobj(x) else dof, normalise(weights, x)
    start = spoil_unless(valid, first_guess(x, shares, count, dof, ROUNDS) if x0 is None else x0)
    objective, goal = functools.partial(_student_t, count=count), goal_of(settings)
    return solve_own(
        goal, objective, manifold, start, (x, shares, dof), settings, limits, reads_definite=True
    )


def _fit(call: Call, x: Array, weights: Array, dof: Array, centre: Array) -> Solution:
    shares = normalise(weights, x)
    start, standard, centre, spread = _standardise(call, x, lax.stop_gradient(shares), centre)
    objective, goal = functools.partial(_located, count=call.unpadded), goal_of(call.settings)
    args = standard, shares, dof, spread
    found = solve_own(goal, objective, call.manifold, start, args, call.settings, call.limits)
    return with_points_mapped(found, lambda point: _restore(point, centre, spread))


def _located_space(x: Array) -> Product:
    return Product({"location": Euclidean(x.shape[1]), "scatter": SPD(x.shape[1])})


def _likelihood(p: Definite, forms: Array, shares: Array, dof: Array) -> Array:
    """The mean negative log-likelihood, less a constant; for real data, twice that."""
    dof = dof.astype(forms.dtype)
    return p.logdet + (dof + len(p.matrix)) * jnp.sum(shares * jnp.log1p(forms / dof))


def _student_t(p: Definite, x: Array, shares: Array, dof: Array, count: Array | None) -> Array:
    return _likelihood(p, quadratic_forms(p.inverse, x, count), shares, dof)


def _located(
    point: dict[str, Array], x: Array, shares: Array, dof: Array, spread: Array, count: Array | None
) -> Array:
    """The last column of `x` is of ones, so that the shift is part of the quadratic form."""
    p, location = Definite.of(point["scatter"]), point["location"]
    shift = jnp.column_stack([basic.identity_like(p.matrix), -location])
    forms = quadratic_forms(shift.T @ p.inverse @ shift, x, count)
    return _likelihood(p, forms, shares, dof) + 2 * jnp.sum(jnp.log(spread))


def _standardise(call: Call, x: Array, shares: Array, centre: Array) -> tuple[Any, ...]:
    """The fit is equivariant, so the centre and the spread need no derivative."""
    *_, x0, valid, count = call
    centre = jnp.where(valid, centre, 0)
    centred = x - centre
    spread = jnp.where(valid, column_sizes(lax.stop_gradient(centred), shares, count), 1)
    standard = centred / spread
    if x0 is None:
        location = jnp.zeros_like(centre)
        scatter = tempered_moment(lax.stop_gradient(standard), shares, count)
    else:
        location = (x0["location"] - centre) / spread
        scatter = x0["scatter"] / jnp.outer(spread, spread)
    start = spoil_unless(valid, {"location": location, "scatter": scatter})
    return start, jnp.hstack([standard, jnp.ones_like(x[:, :1])]), centre, spread


def _restore(point: dict[str, Array], centre: Array, spread: Array) -> dict[str, Array]:
    return {
        "location": centre + spread * point["location"],
        "scatter": jnp.outer(spread, spread) * point["scatter"],
    }
