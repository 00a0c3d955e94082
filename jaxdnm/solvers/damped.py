"""The default solver: Newton's method in a trust region."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from jax import Array

from jaxdnm.linalg.tolerances import Tolerance
from jaxdnm.problem.field import Problem
from jaxdnm.solvers.loop import Method, Solver
from jaxdnm.solvers.newton import NewtonMethod
from jaxdnm.solvers.published import PublishedDampedNewton, checked_sigma
from jaxdnm.solvers.trust_region import TrustRegion


@dataclass(frozen=True)
class DampedNewton(Solver):
    """The damped Newton method, tuned to converge from anywhere in few evaluations.

    Attributes:
        sigma: The fraction of the predicted decrease that a step must achieve, in (0, ½). It may
            be traced.
        linear_solver: "dense" forms the derivative as a matrix, and "krylov" uses only its
            products with vectors. "sparse" finds its pattern, and factorises it on the host.
            "auto" picks by size, and in a plain call also turns to "sparse" where that pays.
        retraction: Whether to move by the manifold's `retract`; False follows geodesics.
        preconditioner: `preconditioner(point, v, *args)` approximates the inverse of the
            derivative, applied to the tangent vector `v`. For a minimum it must be positive
            definite. It selects the Krylov path, and serves the solution's derivative too.
        diagnose: Whether to examine saddles and singular points. False compiles far less under
            `jit`, but then only regular solutions succeed.
        compiler: "kernel" compiles the whole solve as one kernel, or raises an error that says what
            prevents it. "xla" never does. "auto" takes the kernel where it is possible and faster.
    """

    _: KW_ONLY
    sigma: float | Array = 1e-4
    linear_solver: Literal["auto", "dense", "krylov", "sparse"] = "auto"
    retraction: bool = True
    preconditioner: Callable[..., Any] | None = None
    diagnose: bool = True
    compiler: Literal["auto", "kernel", "xla"] = "auto"
    _takes_constraints = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", checked_sigma(self.sigma))
        if self.linear_solver not in ("auto", "dense", "krylov", "sparse"):
            raise ValueError(
                'linear_solver must be "auto", "dense", "krylov" or "sparse", '
                f"not {self.linear_solver!r}."
            )
        if self.compiler not in ("auto", "kernel", "xla"):
            raise ValueError(f'compiler must be "auto", "kernel" or "xla", not {self.compiler!r}.')
        for name in ("retraction", "diagnose"):
            if not isinstance(flag := getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {flag!r}.")
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(f"preconditioner must be a function, not {self.preconditioner!r}.")
        if self.preconditioner is not None and self.linear_solver in ("dense", "sparse"):
            raise ValueError(
                f'A preconditioner is for Krylov solves, not linear_solver="{self.linear_solver}".'
            )

    @staticmethod
    def published(sigma: float | Array = 1e-4) -> Solver:
        """The paper's algorithm to the letter. It seeks zeros, so `minimize` refuses it."""
        return PublishedDampedNewton(checked_sigma(sigma))

    @property
    def _compiler(self) -> str:
        return self.compiler

    def _method(self, problem: Problem, tol: Tolerance, has_fallbacks: bool) -> Method:
        search = TrustRegion(self.sigma, is_minimum=problem.goal == "minimum")
        diagnoses = self.diagnose and not problem.convex
        return NewtonMethod(problem, tol, search, not self.retraction, has_fallbacks, diagnoses)
