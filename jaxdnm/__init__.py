"""The damped Newton method on Riemannian manifolds, in JAX."""

import importlib
from types import ModuleType

from jaxdnm import linalg
from jaxdnm.batch import batch_map
from jaxdnm.diagnostics import check_gradient, check_hessian, check_manifold
from jaxdnm.distances import pairwise_dist
from jaxdnm.estimators import (
    frechet_mean,
    geometric_median,
    karcher_mean,
    student_t_fit,
    student_t_scatter,
    tyler_scatter,
)
from jaxdnm.manifolds import (
    HPD,
    PSD,
    SPD,
    ComplexCircle,
    ComplexGrassmann,
    ComplexPSD,
    ComplexSphere,
    ComplexStiefel,
    Elliptope,
    Euclidean,
    FixedRank,
    Grassmann,
    Hyperbolic,
    LowRankPSD,
    Manifold,
    Power,
    Product,
    Simplex,
    SpecialEuclidean,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
    Unitary,
)
from jaxdnm.optimizers import riemannian
from jaxdnm.solution import Solution
from jaxdnm.solve import find_stationary, find_zero, least_squares, minimize
from jaxdnm.solvers import DampedNewton, FirstOrder, Newton
from jaxdnm.status import Status
from jaxdnm.uncertainty import covariance, hessian_eigenvalues, standard_errors

__version__ = "0.1.0"

__all__ = [
    "HPD",
    "PSD",
    "SPD",
    "ComplexCircle",
    "ComplexGrassmann",
    "ComplexPSD",
    "ComplexSphere",
    "ComplexStiefel",
    "DampedNewton",
    "Elliptope",
    "Euclidean",
    "FirstOrder",
    "FixedRank",
    "Grassmann",
    "Hyperbolic",
    "LowRankPSD",
    "Manifold",
    "Newton",
    "Power",
    "Product",
    "Simplex",
    "Solution",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Sphere",
    "Status",
    "Stiefel",
    "Unitary",
    "batch_map",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "covariance",
    "find_stationary",
    "find_zero",
    "frechet_mean",
    "geometric_median",
    "hessian_eigenvalues",
    "karcher_mean",
    "least_squares",
    "linalg",
    "minimize",
    "pairwise_dist",
    "riemannian",
    "standard_errors",
    "student_t_fit",
    "student_t_scatter",
    "tyler_scatter",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is optional and slow to import, so `jaxdnm.plot` loads on first use.
    if name == "plot":
        return importlib.import_module("jaxdnm.plot")
    raise AttributeError(f"module 'jaxdnm' has no attribute {name!r}")
