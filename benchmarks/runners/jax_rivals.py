"""The rivals that run on any device, each as a function of one instance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.problems.scans import Scan

MOST_ITERATIONS = 500


def quasi_newton(objective, start, tol, method=optimistix.BFGS, max_steps=256):
    """Optimistix on a Cholesky factor with a log diagonal."""
    n, first = len(start), np.linalg.cholesky(start)
    rows, columns = np.tril_indices(n, -1)
    theta0 = np.append(np.log(np.diag(first)), first[rows, columns])

    def matrix(theta):
        factor = jnp.diag(jnp.exp(theta[:n])).at[rows, columns].set(theta[n:])
        return factor @ factor.T

    def fit(x):
        found = optimistix.minimise(
            lambda theta, x: objective(matrix(theta), x),
            method(rtol=tol, atol=tol),
            jnp.asarray(theta0, x.dtype),
            args=x,
            max_steps=max_steps,
            throw=False,
        )
        return matrix(found.value)

    return fit


def levenberg_marquardt(scan: Scan, tol):
    solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
    residuals = functools.partial(scan.flat_residuals, xp=jnp)

    def fit(y):
        start = jnp.asarray(scan.flat_start, y.dtype)
        return optimistix.least_squares(residuals, solver, start, y, throw=False).value

    return fit


def eigh_mean(mats, tol):
    """Gradient descent from the arithmetic mean, with Bini and Iannazzo's step size."""

    def spectral(function, a):
        values, vectors = jnp.linalg.eigh(a)
        return (vectors * function(values)[..., None, :]) @ vectors.mT, values

    def advance(state):
        factor, _, count = state
        whitener = jnp.linalg.inv(factor)
        logs, values = spectral(jnp.log, whitener @ mats @ whitener.T)
        spread = jnp.maximum(jnp.log(values[:, -1] / values[:, 0]) / 2, 1e-3)
        size, slope = 2 / (1 + jnp.mean(spread / jnp.tanh(spread))), jnp.mean(logs, axis=0)
        half, _ = spectral(lambda v: jnp.exp(size * v / 2), slope)
        return factor @ half, jnp.linalg.norm(slope), count + 1

    start = jnp.linalg.cholesky(jnp.mean(mats, axis=0)), jnp.asarray(jnp.inf, mats.dtype), 0
    factor, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > tol) & (state[2] < MOST_ITERATIONS), advance, start
    )
    return factor @ factor.T


def eigh_distances(xs, ys):
    """Affine-invariant distances, some thousands of pairs at a time."""

    def row(x):
        whitener = jnp.linalg.inv(jnp.linalg.cholesky(x))
        return jnp.linalg.norm(jnp.log(jnp.linalg.eigvalsh(whitener @ ys @ whitener.T)), axis=1)

    return jax.lax.map(row, xs, batch_size=max(1, min(len(xs), 2**14 // len(ys))))
