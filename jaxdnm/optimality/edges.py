"""Names the failure of a solve that has run toward the edge of its manifold."""

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds.coordinates import Coordinates, Frame, Point
from jaxdnm.status import Cause, Status, status_of

CAUSES = {"cone": Cause.EDGE_OF_CONE, "simplex": Cause.EDGE_OF_SIMPLEX}


def blame_edge(cause: Array, coordinates: Coordinates, x0: Point, frame: Frame) -> Array:
    """A stall is put down to an edge if only a small share of the first distance to it is left."""
    has_stalled = status_of(cause) == Status.STALLED
    for edge, share in coordinates.clearances(coordinates.frame(x0), frame).items():
        cause = jnp.where(has_stalled & ~(share > Precision(share).small), CAUSES[edge], cause)
    return cause.astype(jnp.int32)


def refuse_edge(cause: Array, coordinates: Coordinates, x0: Point, frame: Frame) -> Array:
    """For a check that did not see the run: so near an edge, only a regular point is solved."""
    is_irregular = (cause == Cause.IRREGULAR) | (cause == Cause.DEGENERATE)
    for edge, share in coordinates.clearances(coordinates.frame(x0), frame).items():
        cause = jnp.where(is_irregular & ~(share > Precision(share).sqrt_eps), CAUSES[edge], cause)
    return blame_edge(cause, coordinates, x0, frame)
