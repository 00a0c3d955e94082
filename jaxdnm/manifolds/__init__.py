"""The manifold contract, and one module for each geometry."""

from jaxdnm.manifolds.base import Manifold
from jaxdnm.manifolds.euclidean import Euclidean
from jaxdnm.manifolds.grassmann import Grassmann
from jaxdnm.manifolds.hyperbolic import Hyperbolic
from jaxdnm.manifolds.positive_definite import HPD, SPD
from jaxdnm.manifolds.power import Power
from jaxdnm.manifolds.product import Product
from jaxdnm.manifolds.special_orthogonal import SpecialOrthogonal
from jaxdnm.manifolds.sphere import Sphere
from jaxdnm.manifolds.stiefel import Stiefel

__all__ = [
    "HPD",
    "SPD",
    "Euclidean",
    "Grassmann",
    "Hyperbolic",
    "Manifold",
    "Power",
    "Product",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
]
