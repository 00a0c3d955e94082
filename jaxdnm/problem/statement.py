"""A problem as it is stated: functions of the point and of a list of parameters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from jaxdnm._jax.arrays import flatten, unflatten
from jaxdnm.manifolds import Manifold
from jaxdnm.manifolds.semidefinite import has_closed_cone
from jaxdnm.problem import modes
from jaxdnm.problem.active_set import ConstraintKinds
from jaxdnm.problem.box import Box
from jaxdnm.problem.definite import DefiniteProblem
from jaxdnm.problem.field import Goal, Problem, evaluator
from jaxdnm.problem.modes import Function
from jaxdnm.problem.sparsity_cache import SparsityCache
from jaxdnm.problem.squares import PenalisedProblem, SquaresProblem

# A Jacobian of more numbers than this is not formed unasked.
LARGEST_UNASKED_JACOBIAN = 2**25

# At a point: a real vector, and its derivative along a tangent vector.
Linearized = Callable[[Any], tuple[Array, Callable[[Any], Array]]]


@dataclass(frozen=True)
class Statement:
    """Constraints derive other statements from this one, with parameters of their own."""

    goal: Goal
    manifold: Manifold
    function: Function
    linear_solver: str = "auto"
    one_mode_only: bool = False  # Some function may have only one mode of differentiation.
    convex: bool = False
    prefers_dense: bool = False
    # The objective again, as a function of a `Definite`.
    of_definite: Function | None = None
    # For a sum of squares, its `Residuals`.
    residuals: Function | None = None
    residual_count: int = 0
    has_rest: bool = False  # They have a `rest`.
    # A real vector whose first `equalities` entries must be zero, and the rest at most that.
    constraints: Function | None = None
    constraint_count: int = 0
    equalities: int = 0
    bounds: Callable[[list[Any]], tuple[Any, Any]] | None = None
    preconditioner: Callable[[Any, Any, list[Any]], Any] | None = None
    sparsity_cache: SparsityCache = field(default_factory=SparsityCache)

    @property
    def constraint_kinds(self) -> ConstraintKinds:
        return ConstraintKinds(self.constraint_count, self.equalities)

    def pose(self, parameters: list[Any]) -> Problem:
        """The problem at these parameters. It knows the bounds, but not the constraints."""
        coordinates, is_field = self.manifold._coordinates(), self.goal == "zero"

        def bound(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *arguments: function(*arguments, parameters)

        if self.one_mode_only:
            evaluate = bound(modes.evaluate_in_any_mode(self.function, is_field))
        else:
            evaluate = evaluator(bound(self.function), is_field)
        is_small_fit = 0 < self.residual_count * self.manifold.dim <= LARGEST_UNASKED_JACOBIAN
        problem = Problem(
            evaluate,
            coordinates,
            self.goal,
            data_size=sum(parameter.size for parameter in parameters),
            linear_solver=self.linear_solver,
            one_mode_only=self.one_mode_only,
            convex=self.convex,
            prefers_dense=self.prefers_dense or is_small_fit,
            has_face=has_closed_cone(self.manifold),
            residual_count=self.residual_count,
            box=self.bounds and Box(coordinates, *self.bounds(parameters)),
            preconditioner=self.preconditioner and bound(self.preconditioner),
            sparsity_cache=self.sparsity_cache,
        )
        if self.residuals is not None:
            kind = PenalisedProblem if self.has_rest else SquaresProblem
            return kind(**vars(problem), residuals=bound(self.residuals))
        if self.of_definite is not None and not self.one_mode_only:
            return DefiniteProblem(**vars(problem), objective=bound(self.of_definite))
        return problem

    def linearized(self, function: Function, parameters: list[Any]) -> Linearized:
        """A function that gives a real vector, with its derivative by whichever mode it has."""

        def in_any_mode(x: Any) -> tuple[Array, Callable[[Any], Array]]:
            def flat(vector: Array) -> Array:
                return function(unflatten(vector, x), parameters)

            return flat(flatten(x)), lambda v: modes.jvp(flat, flatten(x), flatten(v))

        if self.one_mode_only:
            return in_any_mode
        return functools.partial(jax.linearize, lambda x: function(x, parameters))
