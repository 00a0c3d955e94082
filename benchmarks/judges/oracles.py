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


def tyler_shape(x, shrinkage):
    """By the fixed-point iteration, run until it stands still."""
    rows, n = x.shape
    p = np.eye(n)
    for _ in range(2000):
        forms = np.sum((x.conj() @ np.linalg.inv(p)) * x, axis=1).real
        p = (1 - shrinkage) * n / rows * (x.T / forms) @ x.conj() + shrinkage * np.eye(n)
    return p * n / np.trace(p).real


def bures_gradient(p, mats):
    """‖(I − T) L‖, where T is the mean of the maps that carry P = L Lᵀ to each matrix."""
    factor = np.linalg.cholesky(np.asarray(p))
    others = np.linalg.cholesky(mats)
    left, _, right = np.linalg.svd(others.mT @ factor)
    return np.linalg.norm(factor - (others @ left @ right).mean(axis=0))


def rows_gradient(x, euclidean_gradient):
    """On a product of spheres, one for each row; or of circles, one for each complex entry."""
    x, g = (np.asarray(a).reshape(len(x), -1) for a in (x, euclidean_gradient))
    return np.linalg.norm(g - x * np.sum(x.conj() * g, axis=1, keepdims=True).real)


def fixed_rank_gradient(left, right, euclidean_gradient):
    """At L Rᵀ, the Frobenius norm of the gradient's tangent part."""
    u, v = np.linalg.qr(left)[0], np.linalg.qr(right)[0]
    columns, rows = euclidean_gradient @ v, euclidean_gradient.T @ u
    return np.hypot(np.linalg.norm(columns), np.linalg.norm(rows - v @ (v.T @ rows)))


def karcher_means(sets):
    """For a stack of sets, by short gradient steps until the gradient is rounding."""
    p = sets.mean(axis=1)
    for _ in range(1000):
        slope, factor = whitened_logs(p, sets).mean(axis=1), np.linalg.cholesky(p)
        if np.max(_frobenius(slope)) < 1e-11:
            return p
        values, vectors = np.linalg.eigh(slope)
        root = factor @ vectors * np.exp(values / 4)[:, None]
        p = root @ root.mT
    raise RuntimeError("The reference means did not converge.")


def relative_errors(p, truth):
    """‖L⁻¹ P L⁻ᵀ − I‖ for truth = L Lᵀ, which is their distance where that is small."""
    whitener = _whitener(truth)
    return _frobenius(whitener @ p @ whitener.mT - np.eye(p.shape[-1]))
