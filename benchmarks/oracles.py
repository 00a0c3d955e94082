"""Riemannian gradient norms in NumPy alone, to check answers independently of any solver."""

import numpy as np


def _whitener(p):
    return np.linalg.inv(np.linalg.cholesky(np.asarray(p)))


def _frobenius(a):
    return np.linalg.norm(a, axis=(-2, -1))


def whitened_logs(p, mats):
    whitener = _whitener(p)[..., None, :, :]
    values, vectors = np.linalg.eigh(whitener @ mats @ whitener.conj().swapaxes(-1, -2))
    return (vectors * np.log(values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def mean_gradient(p, mats):
    return _frobenius(whitened_logs(p, mats).mean(axis=-3))


def median_gradient(p, mats):
    logs = whitened_logs(p, mats)
    return _frobenius((logs / _frobenius(logs)[..., None, None]).mean(axis=-3))


def student_t_gradient(p, x, dof):
    """With `dof` zero, this is Tyler's equation."""
    y, n = x @ _whitener(p).swapaxes(-1, -2), x.shape[-1]
    weights = (dof + n) / (dof + np.sum(y**2, axis=-1, keepdims=True))
    return _frobenius(np.eye(n) - (weights * y).swapaxes(-1, -2) @ y / x.shape[-2])


def f1_gradient(p, a, b):
    return np.linalg.norm(a - b / np.linalg.eigvalsh(np.asarray(p)))


def orthonormal_gradient(x, euclidean_gradient):
    """On the sphere, on Stiefel, and on Grassmann for an objective that ignores the basis."""
    x, g = (np.asarray(a).reshape(len(x), -1) for a in (x, euclidean_gradient))
    return np.linalg.norm(g - x @ (x.T @ g + g.T @ x) / 2)
