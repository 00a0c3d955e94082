"""Sparse problems of any size: pose graphs in the plane and in space, and Bratu's equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial.transform import Rotation

import jaxdnm as dnm


class PlanarGraph(NamedTuple):
    """Poses are (x, y, heading). Each edge measures its end as its start sees it."""

    initial: np.ndarray
    edges: np.ndarray
    measurements: np.ndarray
    information: np.ndarray

    @property
    def args(self):
        roots = np.linalg.cholesky(self.information).mT.copy()
        return *self.edges.T.copy(), self.measurements, roots, self.initial[:1]


def between(a, b, xp=jnp):
    """The pose b in the frame of a."""
    cos, sin, gap = xp.cos(a[:, 2]), xp.sin(a[:, 2]), b - a
    ahead, aside = cos * gap[:, 0] + sin * gap[:, 1], cos * gap[:, 1] - sin * gap[:, 0]
    return xp.stack([ahead, aside, gap[:, 2]], axis=1)


def logarithm(pose):
    """That of the group SE(2), by which GTSAM measures an error."""
    angle = pose[:, 2] - 2 * np.pi * jnp.round(pose[:, 2] / (2 * np.pi))
    is_small, half = jnp.abs(angle) < 1e-3, angle / 2
    cot = jnp.where(is_small, 1 - angle**2 / 12, half / jnp.tan(jnp.where(is_small, 1, half)))
    x, y = pose[:, 0], pose[:, 1]
    return jnp.stack([cot * x + half * y, cot * y - half * x, angle], axis=1)


@jax.jit
def planar_residuals(poses, starts, ends, measurements, roots, anchor):
    errors = logarithm(between(measurements, between(poses[starts], poses[ends])))
    return jnp.sum(roots * errors[:, None], axis=2), logarithm(between(anchor, poses[:1]))


def city(count: int, seed: int = 0) -> PlanarGraph:
    """A walk on a grid of streets, with a closure at each return. It starts from its odometry."""
    rng, side = np.random.default_rng(seed), int(count**0.5)
    noise, truth, edges, last_seen = np.array([0.05, 0.05, 0.01]), [np.zeros(3)], [], {(0, 0): 0}
    for k in range(1, count):
        place, heading = truth[-1][:2], truth[-1][2] + np.pi / 2 * rng.choice([0] * 6 + [-1, 1])
        while (
            np.max(np.abs(ahead := np.round(np.add(place, [np.cos(heading), np.sin(heading)]))))
            > side / 2
        ):
            heading += np.pi / 2
        truth.append(np.append(ahead, heading))
        edges.append((k - 1, k))
        if tuple(ahead) in last_seen:
            edges.append((last_seen[tuple(ahead)], k))
        last_seen[tuple(ahead)] = k
    edges, initial = np.array(edges), np.zeros((count, 3))
    measurements = between(*np.array(truth)[edges.T], xp=np) + noise * rng.normal(
        size=(len(edges), 3)
    )
    odometry = measurements[np.diff(edges)[:, 0] == 1]
    initial[1:, 2] = np.cumsum(odometry[:, 2])
    path = np.cumsum(np.exp(1j * initial[:-1, 2]) * (odometry[:, :2] @ [1, 1j]))
    initial[1:, :2] = np.c_[path.real, path.imag]
    return PlanarGraph(
        initial, edges, measurements, np.tile(np.diag(noise**-2), (len(edges), 1, 1))
    )


class SpatialGraph(NamedTuple):
    """Poses are 4 × 4 matrices. The chordal cost has one weight for each of their columns."""

    initial: np.ndarray
    edges: np.ndarray
    measurements: np.ndarray
    weights: np.ndarray

    @property
    def args(self):
        return *self.edges.T.copy(), self.measurements, np.sqrt(2 * self.weights)

    @property
    def manifold(self):
        return dnm.Power(dnm.SpecialEuclidean(3), len(self.initial))


@jax.jit
def chordal_residuals(poses, starts, ends, measurements, roots):
    return (poses[ends, :3] - poses[starts, :3] @ measurements) * roots[:, None]


def motions(rotations: Rotation, translations: np.ndarray) -> np.ndarray:
    found = np.tile(np.eye(4), (len(translations), 1, 1))
    found[:, :3, :3], found[:, :3, 3] = rotations.as_matrix(), translations
    return found


def from_odometry(edges, measurements, weights) -> SpatialGraph:
    initial = [np.eye(4)]
    for step in measurements[np.diff(edges)[:, 0] == 1]:
        initial.append(initial[-1] @ step)
    return SpatialGraph(np.array(initial), edges, measurements, weights)


def helix(count: int, lap: int, noise: float, seed: int = 0) -> tuple[SpatialGraph, np.ndarray]:
    """And the true poses. Each is tied to the next, and to the one a lap above."""
    rng, index = np.random.default_rng(seed), np.arange(count)
    angles = 2 * np.pi * index / lap
    places = np.c_[np.cos(angles), np.sin(angles), angles / 10] * lap / 6
    truth = motions(Rotation.from_rotvec(np.outer(angles, [0, 0, 1])), places)
    edges = np.vstack([np.c_[index[:-1], index[1:]], np.c_[index[:-lap], index[lap:]]])
    turns, moves = noise * rng.normal(size=(2, len(edges), 3))
    seen = np.linalg.solve(*truth[edges.T]) @ motions(Rotation.from_rotvec(turns), moves)
    return from_odometry(edges, seen, np.ones((len(edges), 4))), truth


@jax.jit
def bratu(u, strength):
    """−Δu − λeᵘ on the unit square, with u = 0 on its edge, times the square of the spacing."""
    wide = jnp.pad(u, 1)
    around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
    return 4 * u - around - strength * jnp.exp(u) / (len(u) + 1) ** 2


def bratu_by_scipy(n: int, strength: float, tol: float) -> np.ndarray:
    """Newton's method with the Jacobian by hand, and the ordering that suits SuperLU best."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    laplacian, u = scipy.sparse.kronsum(line, line, "csc"), np.zeros(n * n)
    while True:
        source = strength * np.exp(u) / (n + 1) ** 2
        if not np.linalg.norm(residual := laplacian @ u - source) > tol:
            return u.reshape(n, n)
        jacobian = laplacian - scipy.sparse.diags_array(source, format="csc")
        u -= scipy.sparse.linalg.spsolve(jacobian, residual, "MMD_AT_PLUS_A")
