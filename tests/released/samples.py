"""What users pickle. To store a release's, run this file with that release as `jaxdnm`."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm


def manifolds():
    pair = dnm.Product((dnm.Sphere(2), dnm.Euclidean()))
    found = [
        *(dnm.SPD(2), dnm.HPD(2), dnm.Euclidean(2, 3), dnm.Sphere(3), dnm.Hyperbolic(3)),
        *(dnm.Stiefel(3, 2), dnm.Grassmann(3, 2), dnm.SpecialOrthogonal(3), dnm.Power(pair, 2)),
        dnm.Product({"z": dnm.SPD(2), "a": pair}),
    ]
    if hasattr(dnm, "Simplex"):
        found += [
            *(dnm.SPD(2, "log-euclidean"), dnm.HPD(2, "bures-wasserstein"), dnm.Simplex(3)),
            *(dnm.ComplexSphere(2), dnm.ComplexStiefel(3, 2), dnm.ComplexGrassmann(3, 2)),
            *(dnm.Unitary(2), dnm.ComplexCircle(2), dnm.Euclidean.like({"w": np.ones(2)})),
            *(dnm.LowRankPSD(3, 2), dnm.Elliptope(3, 2), dnm.FixedRank(4, 3, 2)),
        ]
    if hasattr(dnm, "SpecialEuclidean"):
        found += [dnm.SpecialEuclidean(2), dnm.Power(dnm.SpecialEuclidean(3), 2)]
    return found


def solvers():
    tuned = dnm.DampedNewton(sigma=0.01, linear_solver="krylov", retraction=False)
    found = [dnm.DampedNewton(), tuned, dnm.DampedNewton.published(0.1), dnm.Newton()]
    if hasattr(dnm, "covariance"):
        found.append(dnm.DampedNewton(linear_solver="sparse", diagnose=False))
    return found


def solutions():
    def root(a):
        return dnm.find_zero(lambda x: x**2 - a, dnm.Euclidean(), 1.0)

    def barrier(p):
        return jnp.trace(p) - jnp.linalg.slogdet(p)[1]

    found = {
        "history": dnm.minimize(barrier, dnm.SPD(2), np.diag([3, 0.5]), history=True, max_steps=20),
        "batch": jax.vmap(root)(np.array([4, -1, np.nan])),
    }
    if hasattr(dnm, "least_squares"):
        found["constrained"] = dnm.least_squares(
            lambda x: (x, 2 * x), dnm.Euclidean(), 3.0, inequality=lambda x: 1 - x, has_aux=True
        )
    if hasattr(dnm, "covariance"):
        found["points"] = dnm.minimize(
            barrier, dnm.SPD(2), np.diag([3, 0.5]), history="points", max_steps=20
        )
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with open(sys.argv[1], "wb") as file:
        pickle.dump((manifolds(), solvers(), solutions()), file)
