"""The problems that the benchmarks and the tests share, written as a user would write them."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm

DATA = Path(__file__).parents[2] / "data"
DOF = 4.0


def load(name: str) -> dict[str, np.ndarray]:
    with np.load(DATA / f"{name}.npz") as archive:
        return dict(archive)


def f1(p, a, b):
    """Has its minimum at (b/a) I."""
    return a * jnp.linalg.slogdet(p)[1] + b * jnp.trace(jnp.linalg.inv(p))


def f2(p, a, b):
    """Has its maximum at (a/b) I."""
    return a * jnp.linalg.slogdet(p)[1] - b * jnp.trace(p)


PAPER_PROBLEMS = [("f1", r) for r in (0.1, 1.0, 1.5)] + [("f2", r) for r in (0.001, 0.002, 0.01)]


def paper_problem(family: str, ratio: float):
    """The objective and its `args`, for this ratio b/a."""
    return (f1, (1.0, ratio)) if family == "f1" else (f2, (1 / ratio, 1.0))


def with_eigenvalues(values, seed: int = 0) -> np.ndarray:
    """A symmetric matrix with these eigenvalues and random eigenvectors."""
    q, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values), len(values))))
    matrix = (q * values) @ q.T
    return (matrix + matrix.T) / 2


def paper_start(n: int) -> np.ndarray:
    """Inferred from the paper's table; the paper does not give its starts."""
    return np.array([[4.0]]) if n == 1 else with_eigenvalues(10 + (np.arange(n) + 0.5) / n)


def paper_gradients(solution: dnm.Solution) -> int:
    """Gradient evaluations as the paper counts them: three a step, and one for each trial."""
    return int(3 * solution.steps + solution.evaluations - 1)


def student_t(p, x):
    """In plain jax.numpy."""
    q = jnp.sum((x @ jnp.linalg.inv(p)) * x, axis=1)
    return jnp.linalg.slogdet(p)[1] + (DOF + len(p)) * jnp.mean(jnp.log1p(q / DOF))


def student_t_linalg(p, x):
    """With jaxdnm.linalg."""
    q = jnp.sum((x @ dnm.linalg.inv(p)) * x, axis=1)
    return dnm.linalg.logdet(p) + (DOF + len(p)) * jnp.mean(jnp.log1p(q / DOF))


def student_t_samples(*shape: int, seed: int = 0) -> np.ndarray:
    """Heavy-tailed rows. Each set along the leading axes has its own random scatter."""
    rng, n = np.random.default_rng(seed), shape[-1]
    mixing = rng.normal(size=(*shape[:-2], 2 * n, n)) / np.sqrt(2 * n)
    factor = np.linalg.cholesky(mixing.swapaxes(-1, -2) @ mixing)
    normal = rng.normal(size=shape) @ factor.swapaxes(-1, -2)
    return normal / np.sqrt(rng.chisquare(DOF, size=(*shape[:-1], 1)) / DOF)


def covariances(count: int, n: int, seed: int = 0) -> np.ndarray:
    """Like those of EEG trials: mixed sources, whose power varies, each from 4n samples."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 0.03, n)
    sources = rng.normal(size=(count, n, 4 * n)) * np.exp(0.3 * rng.normal(size=(count, n, 1)))
    signals = mixing @ sources
    return signals @ signals.mT / (4 * n)


def fmri_signals() -> np.ndarray:
    signals = load("fmri_roi")["timeseries"]
    return signals - signals.mean(axis=0)


def fmri_covariances() -> np.ndarray:
    """96 covariances of 28 × 28, from sliding windows of 60 samples."""
    signals = fmri_signals()
    return np.stack([np.cov(signals[start : start + 60].T) for start in range(0, 191, 2)])


def neighbourhoods(tensors: np.ndarray, ijk: np.ndarray) -> np.ndarray:
    """Each voxel's tensor and its six neighbours'. A voxel stands in for a missing neighbour."""
    own, voxels = np.arange(len(ijk)), ijk + 1
    index = np.full(voxels.max(axis=0) + 2, -1)
    index[tuple(voxels.T)] = own
    offsets = np.vstack([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    found = np.stack([index[tuple((voxels + offset).T)] for offset in offsets], axis=1)
    return tensors[np.where(found < 0, own[:, None], found)]


def voxel_sets(count: int) -> np.ndarray:
    """The neighbourhoods of the bundled block of tensors, repeated to this count."""
    data = load("dti_small64")
    sets = neighbourhoods(data["tensors"], data["ijk"])
    return sets[np.arange(count) % len(sets)]
