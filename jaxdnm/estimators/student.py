"""The scatter and the location of a Student-t distribution."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import is_at_hand, is_readable
from jaxdnm._jax.cache import checks
from jaxdnm._jax.control import is_traced
from jaxdnm.estimators.common import Call, estimate, goal_of, spoil_unless
from jaxdnm.estimators.moments import (
    column_sizes,
    first_guess,
    is_given,
    quadratic_forms,
    tempered_moment,
)
from jaxdnm.inputs.data import take_positive
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.samples import take_samples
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
def student_t_scatter(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood scatter P of a Student-t distribution centred on zero.

    It solves P = mean of wᵢ xᵢ xᵢᴴ, where wᵢ = (dof + n) / (dof + xᵢᴴ P⁻¹ xᵢ). Complex data has the
    circular distribution, for which dof / 2 takes the place of dof.

    Args:
        x: Samples × n, real or complex, with at least n rows.
        dof: The degrees of freedom, a positive number.
        x0: A start. The default is a reweighted second moment.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    x, x_valid = take_samples(x, spare=0, centre=False, real=False)
    dof, dof_valid = take_positive("dof", dof)
    return estimate(
        _scatter,
        definite_like(x),
        x0,
        options,
        (x_valid, dof_valid),
        (x,),
        dof,
        context=Context.STUDENT_T,
    )


@warns_once_of_narrowing
def student_t_fit(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood location and scatter of a Student-t distribution.

    The point, and `x0`, are dicts of `location` and `scatter`. `x` needs n + 1 rows at least.
    The solve runs on standardised features, and `tol` and `residual_norm` refer to those.
    The arguments are those of `student_t_scatter`.
    """
    x, x_valid = take_samples(x, spare=1, centre=True)
    dof, dof_valid = take_positive("dof", dof)
    centre = _median_before_padding(x) if not is_traced(x) and is_at_hand(x) else None
    return estimate(
        _fit,
        _located_space(x),
        x0,
        options,
        (x_valid, dof_valid),
        (x,),
        dof,
        centre,
        context=Context.STUDENT_T,
    )


def _median_before_padding(x: Any) -> Any:
    """On a CPU, NumPy finds it far faster than XLA."""
    if is_readable(x):
        return np.median(np.asarray(x), axis=0)
    return checks.run("median", _median, None, x)


def _median(_: Any, x: Array) -> Array:
    return jnp.median(x, axis=0)


def _scatter(call: Call, x: Array, dof: Array) -> Solution:
    manifold, settings, limits, x0, valid, count = call
    dof = dof / 2 if jnp.iscomplexobj(x) else dof
    start = spoil_unless(valid, first_guess(x, count, dof, ROUNDS) if x0 is None else x0)
    objective = functools.partial(_student_t, count=count)
    goal = goal_of(settings)
    return solve_own(
        goal, objective, manifold, start, (x, dof), settings, limits, reads_definite=True
    )


def _fit(call: Call, x: Array, dof: Array, centre: Array | None) -> Solution:
    start, standard, centre, spread = _standardise(call, x, centre)
    objective, args = functools.partial(_located, count=call.unpadded), (standard, dof, spread)
    goal, manifold = goal_of(call.settings), call.manifold
    found = solve_own(goal, objective, manifold, start, args, call.settings, call.limits)
    return with_points_mapped(found, lambda point: _restore(point, centre, spread))


def _located_space(x: Array) -> Product:
    return Product({"location": Euclidean(x.shape[1]), "scatter": SPD(x.shape[1])})


def _likelihood(p: Definite, forms: Array, dof: Array, count: Array | None) -> Array:
    """The mean negative log-likelihood, less a constant; for real data, twice that."""
    dof, rows = dof.astype(forms.dtype), len(forms) if count is None else count.astype(forms.dtype)
    return p.logdet + (dof + len(p.matrix)) * jnp.sum(jnp.log1p(forms / dof)) / rows


def _student_t(p: Definite, x: Array, dof: Array, count: Array | None) -> Array:
    return _likelihood(p, quadratic_forms(p.inverse, x, count), dof, count)


def _located(
    point: dict[str, Array], x: Array, dof: Array, spread: Array, count: Array | None
) -> Array:
    """The last column of `x` is of ones, so that the shift is part of the quadratic form."""
    p, location = Definite.of(point["scatter"]), point["location"]
    shift = jnp.column_stack([basic.identity_like(p.matrix), -location])
    forms = quadratic_forms(shift.T @ p.inverse @ shift, x, count)
    return _likelihood(p, forms, dof, count) + 2 * jnp.sum(jnp.log(spread))


def _standardise(call: Call, x: Array, centre: Array | None) -> tuple[Any, ...]:
    """The fit is equivariant, so the centre and the spread need no derivative."""
    *_, x0, valid, count = call
    centre = jnp.median(lax.stop_gradient(x), axis=0) if centre is None else centre
    centre, given = jnp.where(valid, centre, 0), is_given(x, count)[:, None]
    centred = jnp.where(given, x - centre, 0)
    spread = jnp.where(valid, column_sizes(lax.stop_gradient(centred), count), 1)
    standard = centred / spread
    if x0 is None:
        location = jnp.zeros_like(centre)
        scatter = tempered_moment(lax.stop_gradient(standard), count)
    else:
        location = (x0["location"] - centre) / spread
        scatter = x0["scatter"] / jnp.outer(spread, spread)
    start = spoil_unless(valid, {"location": location, "scatter": scatter})
    return start, jnp.hstack([standard, given.astype(x.dtype)]), centre, spread


def _restore(point: dict[str, Array], centre: Array, spread: Array) -> dict[str, Array]:
    return {
        "location": centre + spread * point["location"],
        "scatter": jnp.outer(spread, spread) * point["scatter"],
    }
