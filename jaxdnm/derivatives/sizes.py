"""The natural sizes of an objective and its constraints, which may come in any units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm.linalg.basic import nonzero, norm
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Problem
from jaxdnm.problem.statement import Statement

# One random move can miss a constraint's slope by cancellation; this many hardly do.
MOVES = 4


class NaturalSizes(NamedTuple):
    """How much each changes when the point moves by its units."""

    objective: Array
    constraints: Array


def measure(
    statement: Statement, parameters: list[Any], frame: Frame, units: Array
) -> NaturalSizes:
    problem = statement.pose(parameters)
    moves = generic_array(Probe.CONSTRAINT_SIZES, (MOVES, len(units)), units.dtype)
    moves = jax.vmap(lambda s: problem.coordinates.tangent_part(frame, s))(moves)
    slopes = jnp.zeros(0, units.dtype)
    if (constraints := statement.constraints) is not None:
        slopes = _slopes(problem, lambda x: constraints(x, parameters), frame, moves * units)

    iterate, derivative = dataclasses.replace(problem, box=None).linearize(frame)
    move = moves[0] + moves[1] + moves[2]
    curvature = norm(units * derivative.apply(units * move)) / norm(move)
    # The constraints share the slope between them.
    slope = norm(units * iterate.residual) / max(1, min(len(slopes), len(units))) ** 0.5
    return NaturalSizes(nonzero(_or_zero(curvature) + _or_zero(slope)), slopes)


def _slopes(problem: Problem, constraints: Any, frame: Frame, moves: Array) -> Array:
    """By secants, which see a constraint's curvature where its gradient vanishes."""
    share = Precision(moves).short / moves.shape[1] ** 0.5
    here = constraints(problem.coordinates.point(frame))

    def change(move: Array) -> Array:
        there, _ = problem.walk(frame, share * move, geodesic=False)
        return _or_zero(jnp.abs(constraints(problem.coordinates.point(there)) - here))

    # A bound may block one side.
    changes = lax.map(change, jnp.vstack([moves, -moves]))
    return jnp.mean(jnp.maximum(changes[:MOVES], changes[MOVES:]), axis=0) / share


def _or_zero(size: Array) -> Array:
    return jnp.where(jnp.isfinite(size), size, 0)
