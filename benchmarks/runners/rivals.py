"""Pymanopt, set up as well as its own documentation allows."""

import functools

import jax
import numpy as np
import pymanopt

TOL = 1e-8


def trust_regions(objective, manifold, x0, args):
    return with_pymanopt(pymanopt.optimizers.TrustRegions, objective, manifold, x0, args)


def conjugate_gradients(objective, manifold, x0, args):
    optimizer = functools.partial(
        pymanopt.optimizers.ConjugateGradient, min_step_size=0, max_iterations=2000
    )
    return with_pymanopt(optimizer, objective, manifold, x0, args)


def with_pymanopt(optimizer, objective, manifold, x0, args):
    """With a jitted cost, gradient and Hessian product. A point is an array, or a list of them."""
    args, x0 = jax.device_put(args), jax.tree.map(np.asarray, x0)
    count = len(x0) if isinstance(x0, list | tuple) else 0

    def value(parts, args):
        return objective(parts if count else parts[0], *args)

    def gradient(parts, args):
        return [g.conj() for g in jax.grad(value)(parts, args)]

    def product(both, args):
        parts, moves = both[: len(both) // 2], both[len(both) // 2 :]
        return jax.jvp(lambda parts: gradient(parts, args), (parts,), (moves,))[1]

    def for_pymanopt(function):
        compiled = jax.jit(function)

        def call(*parts):
            result = compiled(parts, args)
            if function is value:
                return float(result)
            return [np.asarray(a) for a in result] if count else np.asarray(result[0])

        return pymanopt.function.numpy(manifold)(call)

    problem = pymanopt.Problem(
        manifold,
        for_pymanopt(value),
        euclidean_gradient=for_pymanopt(gradient),
        euclidean_hessian=for_pymanopt(product),
    )
    solver = optimizer(min_gradient_norm=TOL, verbosity=0)
    return lambda: solver.run(problem, initial_point=x0).point
