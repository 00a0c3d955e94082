"""Pose graphs in the plane, of any size, with the same number of edges for each pose."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm

NOISE, CLOSURES_EACH, FALSE_SHARE = 0.02, 2, 0.05


class Graph(NamedTuple):
    start: Any  # The positions, and the headings as unit vectors.
    edges: Any
    seen: Any  # For each edge, the other end's pose as the first end sees it.


def relative(poses, edges):
    (place, heading), (i, j) = poses, edges.T
    place, heading = (a[:, 0] + 1j * a[:, 1] for a in (place, heading))
    return jnp.stack([place[j] - place[i], heading[j]]) * heading[i].conj()


def survey(count: int) -> Graph:
    """A chain of poses with closures between random pairs, of which some are false."""
    rng, chain = np.random.default_rng(0), np.arange(count)
    places, angles = rng.normal(size=(count, 2)), rng.uniform(0, 2 * np.pi, count)
    firsts = np.tile(chain, CLOSURES_EACH)
    closures = np.c_[firsts, (firsts + rng.integers(2, count - 1, len(firsts))) % count]
    edges = np.vstack([np.c_[chain[:-1], chain[1:]], closures])

    def poses(error):
        turned = angles + error * rng.normal(size=count)
        moved = places + error * rng.normal(size=(count, 2))
        return moved, np.c_[np.cos(turned), np.sin(turned)]

    noise = rng.normal(size=(2, len(edges))) + 1j * rng.normal(size=(2, len(edges)))
    is_false = (np.arange(len(edges)) >= count) & (rng.random(len(edges)) < FALSE_SHARE)
    seen = relative(poses(0), edges) + np.where(is_false, 2, NOISE) * noise
    return Graph(poses(0.1), edges, seen)


def solve(graph: Graph) -> dnm.Solution:
    """Nothing anchors the graph, so it is free to move and to turn."""
    count = len(graph.start[0])
    manifold = dnm.Product((dnm.Euclidean(count, 2), dnm.Power(dnm.Sphere(2), count)))
    return dnm.least_squares(
        lambda poses: relative(poses, graph.edges) - graph.seen,
        manifold,
        graph.start,
        loss="cauchy",
        loss_scale=10 * NOISE,
        tol=1e-8,
    )
