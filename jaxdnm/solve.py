"""The three entry points: check the input, pose the problem, run, attach the derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import implicit, inputs
from jaxdnm.arrays import as_count, real_dtype
from jaxdnm.manifolds import Manifold
from jaxdnm.problem import Goal, Problem
from jaxdnm.solution import Cause, Solution
from jaxdnm.solvers import DampedNewton, loop
from jaxdnm.solvers.loop import Solver
from jaxdnm.staging import Staged, settings_key, stage

DEFAULT_SOLVER = DampedNewton()
# Counters are 32-bit integers.
MOST_STEPS = np.iinfo(np.int32).max


def find_zero(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = 256,
    history: bool = False,
    verbose: bool = False,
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
        history: Whether to record every step in `Solution.history`.
        verbose: Whether to print every step.

    Returns:
        A `Solution`. Failing to converge is a status, never an exception.

    Raises:
        ValueError: If the start or an option cannot be used and is not traced.
        TypeError: If an argument, or what `fun` returns, is of the wrong kind.
    """
    return _solve("zero", fun, manifold, x0, args, solver, tol, max_steps, history, verbose)


def find_stationary(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = 256,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Find any critical point of the real scalar `fun`: a minimum, a saddle or a maximum.

    This is `find_zero` on the Riemannian gradient, and takes the same arguments.
    """
    return _solve("stationary", fun, manifold, x0, args, solver, tol, max_steps, history, verbose)


def minimize(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = 256,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Find a local minimum of the real scalar `fun`, leaving saddles and maxima.

    The arguments are those of `find_zero`.
    """
    return _solve("minimum", fun, manifold, x0, args, solver, tol, max_steps, history, verbose)


def _solve(
    goal: Goal,
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...],
    solver: Solver,
    tol: ArrayLike | None,
    max_steps: int,
    history: bool,
    verbose: bool,
) -> Solution:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not a {type(fun).__name__}.")
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as DampedNewton(), not {solver!r}.")
    if goal == "minimum" and not solver._minimizes:
        raise ValueError(
            f"solver={solver!r} seeks any zero of the gradient, so it cannot minimize. "
            "Use find_stationary, or DampedNewton()."
        )
    manifold, args = inputs.take_manifold(manifold), inputs.take_args(args)
    max_steps = min(as_count("max_steps", max_steps, least=0), MOST_STEPS)
    history_length = max_steps + 1 if inputs.take_flag("history", history) else None
    verbose = inputs.take_flag("verbose", verbose)
    x0, start_valid = inputs.take_point("x0", manifold, x0)
    tol, tol_valid = inputs.take_tolerance(tol, real_dtype(x0))

    staged, constants = stage(fun, x0, *args)
    inputs.check_output(staged.output, x0, is_field=goal == "zero")
    settings = (goal, manifold, solver, history_length, verbose)
    run = staged.cached(
        settings_key(settings), lambda: jax.jit(functools.partial(_run, staged, *settings))
    )
    parameters = [*constants, *jax.tree.leaves(args)]
    return run(parameters, x0, tol, np.int32(max_steps), start_valid, tol_valid)


def _run(
    staged: Staged,
    goal: Goal,
    manifold: Manifold,
    solver: Solver,
    history_length: int | None,
    verbose: bool,
    parameters: list[Array],
    x0: Any,
    tol: Array,
    max_steps: Array,
    start_valid: Array,
    tol_valid: Array,
) -> Solution:
    coordinates, closed_over = manifold._coordinates(), len(staged.jaxpr.constvars)

    def pose(values: list[Array]) -> Problem:
        def function(x: Any) -> Any:
            return staged(values[:closed_over], x, values[closed_over:])

        return Problem(
            function,
            coordinates,
            goal,
            sum(value.size for value in values),
            getattr(solver, "linear_solver", "auto"),
        )

    with jax.default_matmul_precision("highest"):
        method = solver._method(pose(lax.stop_gradient(parameters)), tol)
        valid = start_valid & tol_valid
        found = loop.run(method, lax.stop_gradient(x0), valid, max_steps, history_length, verbose)
    value = jnp.zeros_like(tol) if found.value is None else found.value
    regular = found._cause == Cause.CONVERGED
    point, value = implicit.attach(pose, parameters, found.point, value, found.success, regular)
    return dataclasses.replace(found, point=point, value=None if found.value is None else value)
