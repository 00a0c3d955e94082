"""The one loop, and the methods that run on it."""

from jaxdnm.solvers.damped import DampedNewton
from jaxdnm.solvers.first_order import FirstOrder
from jaxdnm.solvers.published import Newton

__all__ = ["DampedNewton", "FirstOrder", "Newton"]
