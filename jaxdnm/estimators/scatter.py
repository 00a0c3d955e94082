"""Robust estimates of scatter, and of location, from samples."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import inputs, linalg
from jaxdnm.arrays import typical_sizes
from jaxdnm.estimators.common import entry_point, spoil_unless
from jaxdnm.manifolds import SPD, Euclidean, Product
from jaxdnm.solution import Solution
from jaxdnm.solve import find_stationary

# Reweightings that bring typical data within two Newton steps of the answer, and within one.
STUDENT_ROUNDS, TYLER_ROUNDS = 6, 14
# A Gaussian row is seldom this many times the typical size.
FAR_ROW = 3.0


def student_t_scatter(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood scatter P of a Student-t distribution centred on zero.

    It solves P = mean of wᵢ xᵢ xᵢᵀ, where wᵢ = (dof + n) / (dof + xᵢᵀ P⁻¹ xᵢ).

    Args:
        x: Samples × n, real, with at least n rows.
        dof: The degrees of freedom, a positive number.
        x0: A start. The default is a reweighted second moment.
        **options: `solver`, `tol`, `max_steps`, `history` and `verbose`, as for `find_zero`.
    """
    x, x_valid = inputs.take_samples(x, spare=0, centre=False)
    dof, dof_valid = inputs.take_positive("dof", dof)
    manifold = SPD(x.shape[1])
    start = _start(x, dof, _given(manifold, x0), x_valid, dof_valid)
    return entry_point(options)(_student_t, manifold, start, (x, dof), **options)


def student_t_fit(x: ArrayLike, dof: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """The maximum-likelihood location and scatter of a Student-t distribution.

    The point, and `x0`, are dicts of `location` and `scatter`. `x` needs n + 1 rows at least.
    The solve runs on standardised features, and `tol` and `residual_norm` refer to those.
    The arguments are those of `student_t_scatter`.
    """
    x, x_valid = inputs.take_samples(x, spare=1, centre=True)
    dof, dof_valid = inputs.take_positive("dof", dof)
    manifold = Product({"location": Euclidean(x.shape[1]), "scatter": SPD(x.shape[1])})
    start, standard, centre, spread = _standardise(x, _given(manifold, x0), x_valid, dof_valid)
    found = entry_point(options)(_located, manifold, start, (standard, dof, spread), **options)
    return dataclasses.replace(found, point=_restore(found.point, centre, spread))


def tyler_scatter(x: ArrayLike, *, x0: Any = None, **options: Any) -> Solution:
    """Tyler's shape matrix, of trace n, for samples centred on zero.

    It solves P = n × mean of xᵢ xᵢᵀ / (xᵢᵀ P⁻¹ xᵢ). Rows of zeros have no direction and are
    left out; more than n others are needed. The arguments are those of `student_t_scatter`.
    """
    x, valid = inputs.take_samples(x, spare=1, centre=False)
    manifold = SPD(x.shape[1])
    start, directions = _directions(x, _given(manifold, x0), valid)
    # The objective is convex, so near its minimum a test of curvature would be wasted.
    solve = find_stationary if x0 is None else entry_point(options)
    found = solve(_tyler, manifold, start, (directions,), **options)
    return dataclasses.replace(found, point=_with_trace_n(found.point))


def _given(manifold: Any, x0: Any) -> Any:
    return None if x0 is None else inputs.take_point("x0", manifold, x0)[0]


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

    def reweight(_: Array, p: Array) -> Array:
        weights = jnp.where(used, 1 / (dof + _mahalanobis(p, x)), 0)
        return (columns * (weights / jnp.sum(weights))) @ x

    with jax.default_matmul_precision("highest"):
        moment = _tempered_moment(x)
        refined = lax.fori_loop(0, rounds, reweight, moment)
        return jnp.where(SPD(len(moment)).contains(refined), refined, moment)


@jax.jit
def _start(x: Array, dof: Array, x0: Array | None, x_valid: Array, dof_valid: Array) -> Array:
    return spoil_unless(
        x_valid & dof_valid, _first_guess(x, dof, STUDENT_ROUNDS) if x0 is None else x0
    )


@jax.jit
def _standardise(x: Array, x0: Any, x_valid: Array, dof_valid: Array) -> tuple[Any, ...]:
    """The fit is equivariant, so the centre and the spread need no derivative."""
    fixed = lax.stop_gradient(x)
    centre = jnp.where(x_valid, jnp.median(fixed, axis=0), 0)
    spread = jnp.where(x_valid, typical_sizes(fixed - centre), 1)
    if x0 is None:
        location, scatter = jnp.zeros_like(centre), _tempered_moment((fixed - centre) / spread)
    else:
        location = (x0["location"] - centre) / spread
        scatter = x0["scatter"] / jnp.outer(spread, spread)
    start = spoil_unless(x_valid & dof_valid, {"location": location, "scatter": scatter})
    return start, (x - centre) / spread, centre, spread


@jax.jit
def _restore(point: dict[str, Array], centre: Array, spread: Array) -> dict[str, Array]:
    return {
        "location": centre + spread * point["location"],
        "scatter": jnp.outer(spread, spread) * point["scatter"],
    }


@jax.jit
def _directions(x: Array, x0: Array | None, valid: Array) -> tuple[Array, Array]:
    """A start of determinant one, and the rows rescaled so that none can overflow."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=1, keepdims=True))
    directions = x / jnp.where(valid & (largest > 0), largest, 1)
    start = lax.stop_gradient(_first_guess(directions, 0.0, TYLER_ROUNDS) if x0 is None else x0)
    return spoil_unless(valid, start * jnp.exp(-linalg.logdet(start) / len(start))), directions


@jax.jit
def _with_trace_n(p: Array) -> Array:
    trace = jnp.trace(p)
    return p * (len(p) / jnp.where(jnp.isnan(trace), 1, trace))
