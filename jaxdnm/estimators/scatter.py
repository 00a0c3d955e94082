"""Robust estimates of scatter, and of location, from samples."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import linalg
from jaxdnm.arrays import typical_sizes
from jaxdnm.control import repeat
from jaxdnm.estimators.common import estimate, goal_of, spoil_unless
from jaxdnm.inputs.data import take_positive, take_samples
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import Limits, Settings
from jaxdnm.manifolds import SPD, Euclidean, Product
from jaxdnm.solution import Solution
from jaxdnm.solve import solve_own

# Reweightings that bring typical data within two Newton steps of the answer, and within one.
STUDENT_ROUNDS, TYLER_ROUNDS = 6, 14
# A Gaussian row is seldom this many times the typical size.
FAR_ROW = 3.0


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
    return estimate(_scatter, SPD(x.shape[1]), x0, options, (x_valid, dof_valid), x, dof)


@warns_once_of_narrowing
def student_t_fit(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood location and scatter of a Student-t distribution.

    The point, and `x0`, are dicts of `location` and `scatter`. `x` needs n + 1 rows at least.
    The solve runs on standardised features, and `tol` and `residual_norm` refer to those.
    The arguments are those of `student_t_scatter`.
    """
    x, x_valid = take_samples(x, spare=1, centre=True)
    dof, dof_valid = take_positive("dof", dof)
    return estimate(_fit, _located_space(x), x0, options, (x_valid, dof_valid), x, dof)


@warns_once_of_narrowing
def tyler_scatter(x: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """Tyler's shape matrix, of trace n, for samples centred on zero.

    It solves P = n × mean of xᵢ xᵢᵀ / (xᵢᵀ P⁻¹ xᵢ). Rows of zeros have no direction and are
    left out; more than n others are needed. The arguments are those of `student_t_scatter`.
    """
    x, valid = take_samples(x, spare=1, centre=False)
    return estimate(_shape, SPD(x.shape[1]), x0, options, (valid,), x)


def _scatter(
    settings: Settings, limits: Limits, x0: Any, valid: Array, x: Array, dof: Array
) -> Solution:
    start = spoil_unless(valid, _first_guess(x, dof, STUDENT_ROUNDS) if x0 is None else x0)
    manifold = SPD(x.shape[1])
    return solve_own(goal_of(settings), _student_t, manifold, start, (x, dof), settings, limits)


def _fit(
    settings: Settings, limits: Limits, x0: Any, valid: Array, x: Array, dof: Array
) -> Solution:
    start, standard, centre, spread = _standardise(x, x0, valid)
    args = standard, dof, spread
    found = solve_own(goal_of(settings), _located, _located_space(x), start, args, settings, limits)
    return dataclasses.replace(found, point=_restore(found.point, centre, spread))


def _shape(settings: Settings, limits: Limits, x0: Any, valid: Array, x: Array) -> Solution:
    start, directions = _directions(x, x0, valid)
    # The objective is convex, so near its minimum a test of curvature would be wasted.
    goal = "stationary" if x0 is None else goal_of(settings)
    found = solve_own(goal, _tyler, SPD(x.shape[1]), start, (directions,), settings, limits)
    return dataclasses.replace(found, point=_with_trace_n(found.point))


def _located_space(x: Array) -> Product:
    return Product({"location": Euclidean(x.shape[1]), "scatter": SPD(x.shape[1])})


def _mahalanobis(p: Array, x: Array) -> Array:
    return jnp.sum((x @ linalg.inv(p)) * x, axis=1)


def _student_t(p: Array, x: Array, dof: Array) -> Array:
    """Twice the mean negative log-likelihood, less a constant."""
    dof = dof.astype(p.dtype)
    return linalg.logdet(p) + (dof + len(p)) * jnp.mean(jnp.log1p(_mahalanobis(p, x) / dof))


def _located(point: dict[str, Array], x: Array, dof: Array, spread: Array) -> Array:
    return _student_t(point["scatter"], x - point["location"], dof) + 2 * jnp.sum(jnp.log(spread))


def _tyler(p: Array, x: Array) -> Array:
    """The likelihood ignores the scale of P. The last term fixes it, at det P = 1."""
    n, used, logdet = len(p), jnp.any(x != 0, axis=1), linalg.logdet(p)
    logs = jnp.log(jnp.where(used, _mahalanobis(p, x), 1))
    return logdet + n * jnp.sum(logs) / jnp.sum(used, dtype=p.dtype) + logdet**2 / (2 * n)


def _tempered_moment(x: Array) -> Array:
    """A second moment in which far rows count as if they were near, and so keep its rank."""
    excess = jnp.mean(jnp.abs(x) / typical_sizes(x), axis=1, keepdims=True)
    near = x / jnp.maximum(excess / FAR_ROW, 1)
    return jnp.matmul(near.T, near, precision="highest") / len(x)


def _first_guess(x: Array, dof: Array | float, rounds: int) -> Array:
    """A few rounds of reweighting, each a fraction of the cost of a Newton step.

    Dividing by the sum of the weights, not their number, corrects the scale at once.
    """
    x, dof = lax.stop_gradient((x, jnp.asarray(dof, x.dtype)))
    used, columns = jnp.any(x != 0, axis=1) | (dof > 0), x.T

    def reweight(p: Array) -> Array:
        weights = jnp.where(used, 1 / (dof + _mahalanobis(p, x)), 0)
        return (columns * (weights / jnp.sum(weights))) @ x

    moment = _tempered_moment(x)
    refined = repeat(rounds, reweight, moment)
    return jnp.where(SPD(len(moment)).contains(refined), refined, moment)


def _standardise(x: Array, x0: Any, valid: Array) -> tuple[Any, ...]:
    """The fit is equivariant, so the centre and the spread need no derivative."""
    fixed = lax.stop_gradient(x)
    centre = jnp.where(valid, jnp.median(fixed, axis=0), 0)
    spread = jnp.where(valid, typical_sizes(fixed - centre), 1)
    if x0 is None:
        location, scatter = jnp.zeros_like(centre), _tempered_moment((fixed - centre) / spread)
    else:
        location = (x0["location"] - centre) / spread
        scatter = x0["scatter"] / jnp.outer(spread, spread)
    start = spoil_unless(valid, {"location": location, "scatter": scatter})
    return start, (x - centre) / spread, centre, spread


def _restore(point: dict[str, Array], centre: Array, spread: Array) -> dict[str, Array]:
    return {
        "location": centre + spread * point["location"],
        "scatter": jnp.outer(spread, spread) * point["scatter"],
    }


def _directions(x: Array, x0: Array | None, valid: Array) -> tuple[Array, Array]:
    """A start of determinant one, and the rows rescaled so that none can overflow."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=1, keepdims=True))
    directions = x / jnp.where(valid & (largest > 0), largest, 1)
    start = lax.stop_gradient(_first_guess(directions, 0.0, TYLER_ROUNDS) if x0 is None else x0)
    return spoil_unless(valid, start * jnp.exp(-linalg.logdet(start) / len(start))), directions


def _with_trace_n(p: Array) -> Array:
    trace = jnp.trace(p)
    return p * (len(p) / jnp.where(jnp.isnan(trace), 1, trace))
