"""The entry points: check the input, trace the user's functions, and run the compiled task."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.cache import SMALL_PROGRAM_NUMBERS, solves
from jaxdnm._jax.keys import Identity, Key, key_of
from jaxdnm.inputs.bounds import take_bounds
from jaxdnm.inputs.data import take_args
from jaxdnm.inputs.fits import take_function, take_loss, take_residuals
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import (
    DEFAULT_SOLVER,
    DEFAULT_STEPS,
    Limits,
    Part,
    take_flag,
    take_options,
)
from jaxdnm.inputs.points import refuse_closed_cones, split_aux, take_field, take_point, take_value
from jaxdnm.manifolds import Manifold
from jaxdnm.problem.field import Goal
from jaxdnm.programs.compiler import kernels_as_chosen
from jaxdnm.programs.sparsity import SolveCall
from jaxdnm.programs.task import Parameters, Task, run_task
from jaxdnm.programs.tracing import checked_constraints, trace_functions
from jaxdnm.solution import Solution
from jaxdnm.solvers import DampedNewton
from jaxdnm.solvers.loop import Solver


def find_zero(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool | Literal["points"] = False,
    verbose: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find a point where a vector field vanishes. The field need not be a gradient.

    Args:
        fun: `fun(point, *args)`, in plain JAX, returns a tangent vector in the point's shape.
            Any part of it that is not tangent is projected away.
        manifold: Where the point lives.
        x0: The start. The solve runs in its precision.
        args: A tuple of pytrees of arrays and numbers. New values compile nothing.
        solver: `DampedNewton()`, `DampedNewton.published()`, `Newton()` or `FirstOrder(...)`.
        tol: An absolute bound on the residual's Riemannian norm. Without it the solve runs
            to full precision, whatever the function's scale.
        max_steps: The most steps to take.
        history: Whether to record every step in `Solution.history`; "points" adds the iterates.
        verbose: Whether to print every step.
        has_aux: Whether `fun` returns a pair `(result, aux)`. `Solution.aux` then holds `aux`
            at the point returned.

    Returns:
        A `Solution`. Failing to converge is a status, never an exception.

    Raises:
        ValueError: If the start or an option cannot be used and is not traced.
        TypeError: If an argument, or what `fun` returns, is of the wrong kind.
    """
    options = _Options(solver, tol, max_steps, history, verbose)
    return _solve("zero", fun, manifold, x0, args, has_aux, options)


def find_stationary(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool | Literal["points"] = False,
    verbose: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find any critical point of the real scalar `fun`: a minimum, a saddle or a maximum.

    This is `find_zero` on the Riemannian gradient, and takes the same arguments.
    """
    options = _Options(solver, tol, max_steps, history, verbose)
    return _solve("stationary", fun, manifold, x0, args, has_aux, options)


def minimize(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool | Literal["points"] = False,
    verbose: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find a local minimum of the real scalar `fun`, leaving saddles and maxima.

    The other arguments are those of `find_zero`. Under bounds or constraints, `tol` and
    `Solution.residual_norm` mean the KKT residual.

    Args:
        bounds: `(lower, upper)`, for the entries of `Euclidean` points or factors. Each is a
            number, an array or a pytree like the point, with None for no bound. `fun` never sees
            a point outside them, and a start outside is moved in.
        equality: `equality(point, *args)` returns arrays that must be zero.
        inequality: `inequality(point, *args)` returns arrays that must be at most zero. The start
            may break constraints of either kind, and so may the points on the way.
    """
    options = _Options(solver, tol, max_steps, history, verbose)
    constraints = _Constraints(bounds, equality, inequality)
    return _solve("minimum", fun, manifold, x0, args, has_aux, options, constraints)


def least_squares(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    bounds: tuple[Any, Any] | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool | Literal["points"] = False,
    verbose: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find a local minimum of ½ Σ c² ρ(|r|² / c²), for the residuals r that `fun` returns.

    The residuals are real or complex arrays, in any pytree. `Solution.value` is that sum, and
    `tol` and `Solution.residual_norm` mean its gradient's norm. The other arguments are those of
    `minimize`.

    Args:
        loss: ρ(z) is z for "linear", 2(√(1 + z) − 1) for "soft_l1", z up to one and 2√z − 1
            beyond it for "huber", ln(1 + z) for "cauchy", and arctan z for "arctan".
        loss_scale: c, the size from which a residual counts as an outlier.
    """
    options = _Options(solver, tol, max_steps, history, verbose)
    constraints = _Constraints(bounds, equality, inequality)
    return _solve(
        "minimum", fun, manifold, x0, args, has_aux, options, constraints, (loss, loss_scale)
    )


class _Options(NamedTuple):
    solver: Any
    tol: Any
    max_steps: Any
    history: Any
    verbose: Any


class _Constraints(NamedTuple):
    bounds: Any = None
    equality: Any = None
    inequality: Any = None


_UNCONSTRAINED = _Constraints()


@warns_once_of_narrowing
def _solve(
    goal: Goal,
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...],
    has_aux: bool,
    options: _Options,
    constraints: _Constraints = _UNCONSTRAINED,
    fit: tuple[Any, Any] | None = None,
) -> Solution:
    fun = take_function("fun", fun)
    _check_solver(options.solver, goal, manifold, constraints)
    args, has_aux = take_args(args), take_flag("has_aux", has_aux)
    manifold, manifold_key, x0, valid = take_point("x0", manifold, x0)
    dtype, loss, loss_scale, bounds = real_dtype(x0), None, None, None
    settings, limits = take_options(dtype, **options._asdict())
    if fit is not None:
        loss, loss_scale, is_usable = take_loss(*fit, dtype)
        valid &= is_usable
    if constraints.bounds is not None:
        bounds, is_usable = take_bounds(constraints.bounds, manifold, x0)
        valid &= is_usable

    def checked(x: Any, *args: Any) -> tuple[Any, Any]:
        result, aux = split_aux(fun(x, *args)) if has_aux else (fun(x, *args), None)
        if fit is not None:
            return take_residuals(result, dtype), aux
        return take_field(result, x) if goal == "zero" else take_value(result), aux

    users = {"fun": checked, **checked_constraints(*constraints[1:], dtype)}
    if isinstance(solver := settings.solver, DampedNewton) and (aid := solver.preconditioner):
        # It is traced like the other functions, so it must not be part of the settings' key.
        users["preconditioner"] = lambda x, *rest: take_field(aid(x, *rest), x, "preconditioner")
        solver = dataclasses.replace(solver, preconditioner=None, linear_solver="krylov")
        settings = settings._replace(solver=solver)

    with kernels_as_chosen(solver):
        functions, values, x0 = trace_functions(users, x0, args, (limits, loss_scale, bounds))
    given = Parameters(values, jax.tree.leaves(args), loss_scale, bounds)

    task = Task(goal, functions, loss, manifold, settings)
    key = Key(task.key, manifold_key)

    def run(task: Task, more: Hashable, limits: Limits) -> Solution:
        count = sum(map(np.size, jax.tree.leaves((x0, given))))
        # A small solve spends its time in compiling, unless it is called thousands of times.
        # So does a sparse one, whose work is the host's.
        fast_compile = task.settings.part != Part.WHOLE and (
            count <= SMALL_PROGRAM_NUMBERS or bool(task.sparsity_cache)
        )
        whole_key = key, more, key_of(task.settings, Identity)
        return solves.run(
            whole_key, run_task, task, given, x0, valid, limits, fast_compile=fast_compile
        )

    with kernels_as_chosen(solver):
        return SolveCall(run, task, key, given, x0, limits).solve()


def _check_solver(solver: Any, goal: Goal, manifold: Any, constraints: _Constraints) -> None:
    if not isinstance(solver, Solver):
        return
    if goal != "minimum":
        refuse_closed_cones(f"find_{goal}", manifold)
    elif not isinstance(solver, DampedNewton):
        refuse_closed_cones(type(solver).__name__, manifold)
    elif solver.preconditioner is not None:
        refuse_closed_cones("A preconditioner", manifold)
    if goal == "minimum" and not solver._minimizes:
        raise ValueError(
            f"solver={solver!r} seeks any zero of the gradient, so it cannot minimize. "
            "Use find_stationary, or DampedNewton()."
        )
    if not solver._takes_constraints and any(part is not None for part in constraints):
        raise ValueError(
            f"{type(solver).__name__} takes no bounds or constraints. Use DampedNewton()."
        )
