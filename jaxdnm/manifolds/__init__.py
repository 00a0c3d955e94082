"""The manifold contract, and one module for each geometry."""

from jaxdnm.manifolds.base import Manifold
from jaxdnm.manifolds.complex_circle import ComplexCircle
from jaxdnm.manifolds.elliptope import Elliptope
from jaxdnm.manifolds.euclidean import Euclidean
from jaxdnm.manifolds.fixed_rank import FixedRank
from jaxdnm.manifolds.grassmann import ComplexGrassmann, Grassmann
from jaxdnm.manifolds.hyperbolic import Hyperbolic
from jaxdnm.manifolds.low_rank_psd import LowRankPSD
from jaxdnm.manifolds.positive_definite import HPD, SPD
from jaxdnm.manifolds.power import Power
from jaxdnm.manifolds.product import Product
from jaxdnm.manifolds.semidefinite import PSD, ComplexPSD
from jaxdnm.manifolds.simplex import Simplex
from jaxdnm.manifolds.special_euclidean import SpecialEuclidean
from jaxdnm.manifolds.special_orthogonal import SpecialOrthogonal
from jaxdnm.manifolds.sphere import ComplexSphere, Sphere
from jaxdnm.manifolds.stiefel import ComplexStiefel, Stiefel
from jaxdnm.manifolds.unitary import Unitary

__all__ = [
    "HPD",
    "PSD",
    "SPD",
    "ComplexCircle",
    "ComplexGrassmann",
    "ComplexPSD",
    "ComplexSphere",
    "ComplexStiefel",
    "Elliptope",
    "Euclidean",
    "FixedRank",
    "Grassmann",
    "Hyperbolic",
    "LowRankPSD",
    "Manifold",
    "Power",
    "Product",
    "Simplex",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "Unitary",
]
