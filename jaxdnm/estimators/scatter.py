"""Robust estimates of scatter, and of location, from samples."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm.arrays import is_at_hand, log_sizes, typical_sizes
from jaxdnm.control import is_traced, repeat, select
from jaxdnm.estimators.common import Call, estimate, goal_of, spoil_unless
from jaxdnm.estimators.padding import fill_blocks, sum_blocks
from jaxdnm.inputs.data import take_positive, take_samples
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.linalg import basic
from jaxdnm.linalg.definite import Definite
from jaxdnm.linalg.linear_map import linear_map
from jaxdnm.manifolds import SPD, Euclidean, Product
from jaxdnm.solution import Solution
from jaxdnm.task import solve_own

# Reweightings that bring typical data within two Newton steps of the answer, and within one.
STUDENT_ROUNDS, TYLER_ROUNDS = 6, 12
# A reweighting leaves up to a half of the error, always on the same side, so each goes further.
OVERSHOOT = 0.25
# A Gaussian row is seldom this many times the typical size.
FAR_ROW = 3.0

_solve = functools.partial(solve_own, reads_definite=True)


@warns_once_of_narrowing
def student_t_scatter(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood scatter P of a Student-t distribution centred on zero.

    It solves P = mean of wᵢ xᵢ xᵢᵀ, where wᵢ = (dof + n) / (dof + xᵢᵀ P⁻¹ xᵢ).

    Args:
        x: Samples × n, real, with at least n rows.
        dof: The degrees of freedom, a positive number.
        x0: A start. The default is a reweighted second moment.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    x, x_valid = take_samples(x, spare=0, centre=False)
    dof, dof_valid = take_positive("dof", dof)
    return estimate(_scatter, SPD(x.shape[1]), x0, options, (x_valid, dof_valid), (x,), dof)


@warns_once_of_narrowing
def student_t_fit(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood location and scatter of a Student-t distribution.

    The point, and `x0`, are dicts of `location` and `scatter`. `x` needs n + 1 rows at least.
    The solve runs on standardised features, and `tol` and `residual_norm` refer to those.
    The arguments are those of `student_t_scatter`.
    """
    x, x_valid = take_samples(x, spare=1, centre=True)
    dof, dof_valid = take_positive("dof", dof)
    # NumPy finds a median far faster than XLA, and never sees the padding.
    centre = np.median(np.asarray(x), axis=0) if not is_traced(x) and is_at_hand(x) else None
    return estimate(_fit, _located_space(x), x0, options, (x_valid, dof_valid), (x,), dof, centre)


@warns_once_of_narrowing
def tyler_scatter(x: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """Tyler's shape matrix, of trace n, for samples centred on zero.

    It solves P = n × mean of xᵢ xᵢᵀ / (xᵢᵀ P⁻¹ xᵢ). Rows of zeros have no direction and are
    left out; more than n others are needed. The arguments are those of `student_t_scatter`.
    """
    x, valid = take_samples(x, spare=1, centre=False)
    return estimate(_shape, SPD(x.shape[1]), x0, options, (valid,), (x,))


def _scatter(call: Call, x: Array, dof: Array) -> Solution:
    settings, limits, x0, valid, count = call
    start = spoil_unless(valid, _first_guess(x, count, dof, STUDENT_ROUNDS) if x0 is None else x0)
    objective, manifold = functools.partial(_student_t, count=count), SPD(x.shape[1])
    return _solve(goal_of(settings), objective, manifold, start, (x, dof), settings, limits)


def _fit(call: Call, x: Array, dof: Array, centre: Array | None) -> Solution:
    start, standard, centre, spread = _standardise(call, x, centre)
    objective, args = functools.partial(_located, count=call.unpadded), (standard, dof, spread)
    goal, manifold = goal_of(call.settings), _located_space(x)
    found = solve_own(goal, objective, manifold, start, args, call.settings, call.limits)
    return dataclasses.replace(found, point=_restore(found.point, centre, spread))


def _shape(call: Call, x: Array) -> Solution:
    settings, limits, x0, valid, count = call
    # The rows are rescaled so that none can overflow.
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=1))
    directions, used = x / jnp.where(valid & (largest > 0), largest, 1)[:, None], largest > 0
    start = _first_guess(directions, count, 0.0, TYLER_ROUNDS) if x0 is None else x0
    start = spoil_unless(valid, start * jnp.exp(-Definite.of(start).logdet / len(start)))
    objective, manifold = functools.partial(_tyler, count=count), SPD(x.shape[1])
    found = _solve(
        goal_of(settings), objective, manifold, start, (directions, used), settings, limits
    )
    return dataclasses.replace(found, point=_with_trace_n(found.point))


def _located_space(x: Array) -> Product:
    return Product({"location": Euclidean(x.shape[1]), "scatter": SPD(x.shape[1])})


def _quadratic_forms(a: Array, x: Array, count: Array | None) -> Array:
    """xᵢᵀ a xᵢ for each row."""

    def forms(fixed: tuple[Any, Array], a: Array) -> Array:
        return fill_blocks(lambda x: jnp.sum((x @ a) * x, axis=1), *fixed)

    def moment(fixed: tuple[Any, Array], weights: Array) -> Array:
        return sum_blocks(_moment, *fixed, weights).astype(dtype)

    dtype = a.dtype
    return forms((None, x), a) if count is None else linear_map(forms, moment, (count, x), a)


def _moment(x: Array, weights: Array) -> Array:
    return (x.T * weights) @ x


def _likelihood(p: Definite, forms: Array, dof: Array, count: Array | None) -> Array:
    """Twice the mean negative log-likelihood, less a constant."""
    dof, rows = dof.astype(forms.dtype), len(forms) if count is None else count.astype(forms.dtype)
    return p.logdet + (dof + len(p.matrix)) * jnp.sum(jnp.log1p(forms / dof)) / rows


def _student_t(p: Definite, x: Array, dof: Array, count: Array | None) -> Array:
    return _likelihood(p, _quadratic_forms(p.inverse, x, count), dof, count)


def _located(
    point: dict[str, Array], x: Array, dof: Array, spread: Array, count: Array | None
) -> Array:
    """The last column of `x` is of ones, so that the shift is part of the quadratic form."""
    p, location = Definite.of(point["scatter"]), point["location"]
    shift = jnp.column_stack([basic.identity_like(p.matrix), -location])
    forms = _quadratic_forms(shift.T @ p.inverse @ shift, x, count)
    return _likelihood(p, forms, dof, count) + 2 * jnp.sum(jnp.log(spread))


def _tyler(p: Definite, x: Array, used: Array, count: Array | None) -> Array:
    """The likelihood ignores the scale of P. The last term fixes it, at det P = 1."""
    n, logdet = len(p.matrix), p.logdet
    logs = jnp.log(jnp.where(used, _quadratic_forms(p.inverse, x, count), 1))
    return logdet + n * jnp.sum(logs) / jnp.sum(used, dtype=logs.dtype) + logdet**2 / (2 * n)


def _typical_sizes(x: Array, count: Array | None) -> Array:
    return typical_sizes(*sum_blocks(log_sizes, count, x))


def _tempered_moment(x: Array, count: Array | None) -> Array:
    """A second moment in which far rows count as if they were near, and so keep its rank."""
    sizes = _typical_sizes(x, count)

    def moment(x: Array) -> Array:
        near = x / jnp.maximum(jnp.mean(jnp.abs(x) / sizes, axis=1, keepdims=True) / FAR_ROW, 1)
        return near.T @ near

    return sum_blocks(moment, count, x) / (len(x) if count is None else count.astype(x.dtype))


def _first_guess(x: Array, count: Array | None, dof: Array | float, rounds: int) -> Array:
    """A few rounds of reweighting, each a fraction of the cost of a Newton step.

    Dividing by the sum of the weights, not their number, corrects the scale at once.
    """
    x, dof = lax.stop_gradient((x, jnp.asarray(dof, x.dtype)))
    used = jnp.where(dof > 0, _is_given(x, count), jnp.any(x != 0, axis=1))

    def reweight(state: tuple[Array, Array]) -> tuple[Array, Array]:
        p, last = state
        inverse = Definite.of(p).inverse

        def add_up(x: Array, used: Array) -> tuple[Array, Array]:
            weights = jnp.where(used, 1 / (dof + _quadratic_forms(inverse, x, None)), 0)
            return _moment(x, weights), jnp.sum(weights)

        moment, total = sum_blocks(add_up, count, x, used)
        # An overshoot can leave the matrix indefinite, which then costs one round.
        plain = moment / total
        return select(jnp.isfinite(total), (plain + OVERSHOOT * (plain - p), plain), (last, last))

    moment = _tempered_moment(x, count)
    refined = repeat(rounds, reweight, (moment, moment))[1]
    return jnp.where(SPD(len(moment)).contains(refined), refined, moment)


def _is_given(x: Array, count: Array | None) -> Array:
    """For each row, whether it is no padding."""
    return jnp.arange(len(x)) < (len(x) if count is None else count)


def _standardise(call: Call, x: Array, centre: Array | None) -> tuple[Any, ...]:
    """The fit is equivariant, so the centre and the spread need no derivative."""
    _, _, x0, valid, count = call
    centre = jnp.median(lax.stop_gradient(x), axis=0) if centre is None else centre
    centre, given = jnp.where(valid, centre, 0), _is_given(x, count)[:, None]
    centred = jnp.where(given, x - centre, 0)
    spread = jnp.where(valid, _typical_sizes(lax.stop_gradient(centred), count), 1)
    standard = centred / spread
    if x0 is None:
        location = jnp.zeros_like(centre)
        scatter = _tempered_moment(lax.stop_gradient(standard), count)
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


def _with_trace_n(p: Array) -> Array:
    trace = jnp.trace(p)
    return p * (len(p) / jnp.where(jnp.isnan(trace), 1, trace))
