"""The rivals, each set up as well as its own documentation allows."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pymanopt

TOL = 1e-8


def trust_regions(objective, manifold, x0, args):
    """Pymanopt's trust regions, with a jitted cost, gradient and Hessian product."""
    args = jax.device_put(args)
    gradient = jax.grad(objective)
    value_of, gradient_of = jax.jit(objective), jax.jit(gradient)
    product_of = jax.jit(lambda x, v, *a: jax.jvp(lambda y: gradient(y, *a), (x,), (v,))[1])
    on_manifold = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        on_manifold(lambda x: float(value_of(x, *args))),
        euclidean_gradient=on_manifold(lambda x: np.asarray(gradient_of(x, *args))),
        euclidean_hessian=on_manifold(lambda x, v: np.asarray(product_of(x, v, *args))),
    )
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=TOL, verbosity=0)
    return lambda: optimizer.run(problem, initial_point=np.asarray(x0)).point


def log_cholesky_bfgs(objective, n):
    """Optimistix's BFGS from the identity, on a Cholesky factor with a log diagonal."""
    rows, columns = np.tril_indices(n, -1)

    def matrix(theta):
        factor = jnp.diag(jnp.exp(theta[:n])).at[rows, columns].set(theta[n:])
        return factor @ factor.T

    def fit(x):
        found = optimistix.minimise(
            lambda theta, x: objective(matrix(theta), x),
            optimistix.BFGS(rtol=TOL, atol=TOL),
            jnp.zeros(n * (n + 1) // 2),
            args=x,
            throw=False,
        )
        return matrix(found.value)

    return jax.jit(jax.vmap(fit))
