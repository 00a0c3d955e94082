"""The two methods of Bortoloti, Fernandes, Ferreira and Yuan, with geodesics and tight solves."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.control import is_traced
from jaxdnm.linalg.tolerances import Tolerance
from jaxdnm.messages import Context
from jaxdnm.problem.field import Problem
from jaxdnm.solvers.loop import Method, Solver
from jaxdnm.solvers.newton import NewtonMethod
from jaxdnm.solvers.search import Armijo, FullSteps, Search


def is_usable_sigma(sigma: Any) -> Any:
    return (sigma > 0) & (sigma < 0.5)


def checked_sigma(sigma: Any) -> Any:
    """A Python number, unless it is traced."""
    is_array = isinstance(sigma, Array | np.ndarray)
    if is_array and sigma.ndim:
        raise TypeError(
            f"sigma must be a number, but it has shape {sigma.shape}. To sweep it, make the solver "
            "inside a function under jax.vmap."
        )
    if not (isinstance(sigma, numbers.Real) or (is_array and not jnp.iscomplexobj(sigma))):
        raise TypeError(f"sigma must be a number, not {sigma!r}.")
    if is_traced(sigma):
        return sigma
    if not is_usable_sigma(float(sigma)):
        raise ValueError(f"sigma must lie strictly between 0 and 0.5, not {sigma}.")
    return float(sigma)


@dataclass(frozen=True)
class Newton(Solver):
    """The undamped method: always the full Newton step, along the geodesic.

    It converges only from near a zero, and is here for comparison. `minimize` refuses it.
    """

    _minimizes, _context = False, Context.UNDAMPED

    def _method(self, problem: Problem, tol: Tolerance, has_fallbacks: bool) -> Method:
        return _as_published(FullSteps(), problem, tol, has_fallbacks)


@dataclass(frozen=True, repr=False)
class PublishedDampedNewton(Solver):
    """What `DampedNewton.published` returns."""

    sigma: float | Array
    _minimizes = False

    def __repr__(self) -> str:
        return f"DampedNewton.published(sigma={self.sigma})"

    def _method(self, problem: Problem, tol: Tolerance, has_fallbacks: bool) -> Method:
        return _as_published(Armijo(self.sigma), problem, tol, has_fallbacks)


def _as_published(search: Search, problem: Problem, tol: Tolerance, has_fallbacks: bool) -> Method:
    return NewtonMethod(problem, tol, search, True, has_fallbacks, diagnoses=not problem.convex)
