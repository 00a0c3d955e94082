"""Two everyday problems on cones: the forces of a grasp, and the state of two qubits."""

import itertools

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm

FINGERS, FRICTION, MARGIN_WEIGHT = 4, 0.5, 0.1
SHOTS = 500
# The eigenvectors of the Pauli matrices Z, X and Y, as rows.
_BASES = np.array([[[2**0.5, 0], [0, 2**0.5]], [[1, 1], [1, -1]], [[1, 1j], [1, -1j]]]) / 2**0.5
KETS = np.vstack([np.kron(a, b) for a, b in itertools.product(_BASES, repeat=2)])


def grasps(count: int = 300) -> tuple[np.ndarray, np.ndarray]:
    """For fingers at random on a unit ball: the map from their forces to a wrench, and a load."""
    rng = np.random.default_rng(0)
    places = rng.normal(size=(count, FINGERS, 3))
    places /= np.linalg.norm(places, axis=-1, keepdims=True)
    loads = rng.normal(size=(count, 6)) * np.repeat([1, 0.2], 3)
    tangents = np.cross(places, [0.3, 0.5, 0.8])
    tangents /= np.linalg.norm(tangents, axis=-1, keepdims=True)
    pushes = np.stack([-places, tangents, np.cross(tangents, places)], axis=2)
    wrenches = np.concatenate([pushes, np.cross(places[:, :, None], pushes)], axis=-1)
    return wrenches.reshape(count, 3 * FINGERS, 6).mT, loads


def forces(p):
    """A finger's force is within its friction cone just if its 2 × 2 matrix is definite."""
    a, b, c = p[:, 0, 0], p[:, 1, 1], p[:, 0, 1]
    return jnp.column_stack([(a + b) / (2 * FRICTION), (a - b) / 2, c]).ravel()


def grasp_cost(p, *_):
    return jnp.sum(jnp.einsum("kii->k", p) - MARGIN_WEIGHT * jnp.linalg.slogdet(p)[1])


def imbalance(p, grasp_map, load):
    return grasp_map @ forces(p) + load


def hold(grasp) -> dnm.Solution:
    manifold, start = (
        dnm.Power(dnm.SPD(2), FINGERS),
        np.tile(np.eye(2, dtype=grasp[0].dtype), (FINGERS, 1, 1)),
    )
    return dnm.minimize(grasp_cost, manifold, start, tuple(grasp), equality=imbalance)


def chances(state):
    return ((KETS.conj() @ state) * KETS).sum(axis=1).real


def tomographies(count: int = 200) -> np.ndarray:
    """The counts of a Bell state with 5% of white noise, measured in nine bases."""
    bell = np.array([1, 0, 0, 1]) / 2**0.5
    rows = chances(0.95 * np.outer(bell, bell) + 0.05 * np.eye(4) / 4).reshape(9, 4)
    rng = np.random.default_rng(0)
    return np.array(
        [np.hstack([rng.multinomial(SHOTS, p) for p in rows]) for _ in range(count)], float
    )


def surprise(state, counts):
    """The negative log-likelihood."""
    return -counts @ jnp.log(chances(state))


def excess_trace(state, _):
    return jnp.trace(state).real - 1


def estimate_state(counts) -> dnm.Solution:
    return dnm.minimize(
        surprise, dnm.ComplexPSD(4), np.eye(4) / 4, (counts,), equality=excess_trace
    )
