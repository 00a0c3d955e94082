"""The three entry points: check the input, pose the problem, run, attach the derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm import implicit
from jaxdnm.arrays import real_dtype
from jaxdnm.control import is_traced
from jaxdnm.definite_problem import DefiniteProblem
from jaxdnm.inputs.data import take_args
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import (
    DEFAULT_SOLVER,
    DEFAULT_STEPS,
    Limits,
    Settings,
    take_flag,
    take_options,
)
from jaxdnm.inputs.points import split_aux, take_field, take_point, take_value
from jaxdnm.linalg.definite import Definite
from jaxdnm.manifolds import SPD, Manifold
from jaxdnm.meshes import is_staging, vary, varying_axes
from jaxdnm.problem import Goal, Problem, evaluator
from jaxdnm.solution import Cause, Solution
from jaxdnm.solvers import loop
from jaxdnm.solvers.loop import Solver
from jaxdnm.tracing import modes
from jaxdnm.tracing.cache import solves
from jaxdnm.tracing.keys import Identity, key_of
from jaxdnm.tracing.traced import Traced, trace


def find_zero(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool = False,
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
        history: Whether to record every step in `Solution.history`.
        verbose: Whether to print every step.
        has_aux: Whether `fun` returns a pair `(result, aux)`. `Solution.aux` then holds `aux`
            at the point returned.

    Returns:
        A `Solution`. Failing to converge is a status, never an exception.

    Raises:
        ValueError: If the start or an option cannot be used and is not traced.
        TypeError: If an argument, or what `fun` returns, is of the wrong kind.
    """
    return _solve(
        "zero", fun, manifold, x0, args, has_aux, solver, tol, max_steps, history, verbose
    )


def find_stationary(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool = False,
    verbose: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find any critical point of the real scalar `fun`: a minimum, a saddle or a maximum.

    This is `find_zero` on the Riemannian gradient, and takes the same arguments.
    """
    return _solve(
        "stationary", fun, manifold, x0, args, has_aux, solver, tol, max_steps, history, verbose
    )


def minimize(
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    tol: ArrayLike | None = None,
    max_steps: int = DEFAULT_STEPS,
    history: bool = False,
    verbose: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Find a local minimum of the real scalar `fun`, leaving saddles and maxima.

    The arguments are those of `find_zero`.
    """
    return _solve(
        "minimum", fun, manifold, x0, args, has_aux, solver, tol, max_steps, history, verbose
    )


class _Task(NamedTuple):
    """All of a solve that is compiled in."""

    goal: Goal
    function: Traced  # Returns the result and `aux`.
    manifold: Manifold
    settings: Settings


@warns_once_of_narrowing
def _solve(
    goal: Goal,
    fun: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Any, ...],
    has_aux: bool,
    solver: Solver,
    tol: ArrayLike | None,
    max_steps: int,
    history: bool,
    verbose: bool,
) -> Solution:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not a {type(fun).__name__}.")
    if goal == "minimum" and isinstance(solver, Solver) and not solver._minimizes:
        raise ValueError(
            f"solver={solver!r} seeks any zero of the gradient, so it cannot minimize. "
            "Use find_stationary, or DampedNewton()."
        )
    args, has_aux = take_args(args), take_flag("has_aux", has_aux)
    manifold, manifold_key, x0, valid = take_point("x0", manifold, x0)
    settings, limits = take_options(
        real_dtype(x0),
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        history=history,
        verbose=verbose,
    )

    def checked(x: Any, *args: Any) -> tuple[Any, Any]:
        result, aux = split_aux(fun(x, *args)) if has_aux else (fun(x, *args), None)
        return take_field(result, x) if goal == "zero" else take_value(result), aux

    function, values = trace(checked, x0, *args)
    # Under `shard_map` the point differs between devices wherever the function does. Where
    # the function sums over them instead, they share one point, and its gradient is summed too.
    axes = varying_axes((x0, function.output[0], limits))
    if any(varying_axes(leaf) != axes for leaf in jax.tree.leaves(x0)):
        x0 = vary(x0, axes)
        function, values = trace(checked, x0, *args)

    def run(settings: Settings) -> Solution:
        key = goal, function.key, manifold_key, key_of(settings, Identity)
        task = _Task(goal, function, manifold, settings)
        return solves.run(key, _run_task, task, values, jax.tree.leaves(args), x0, valid, limits)

    return with_rescues_on_demand(run, settings, (values, args, x0, limits))


def is_plain(operands: Any) -> bool:
    """Whether a call runs at once, under no transformation."""
    return not (is_traced(operands) or is_staging())


def with_rescues_on_demand(
    run: Callable[[Settings], Solution], settings: Settings, operands: Any
) -> Solution:
    """`run` the lean loop, and the full one only if that ends unsure or cannot be looked at.

    The lean loop takes the full one's steps for as long as it goes, so the answer is the same.
    """
    if settings.rescues and is_plain(operands) and not settings.verbose:
        found = run(settings._replace(rescues=False))
        if int(found._cause) != Cause.UNSURE:
            return found
    return run(settings)


def _run_task(
    latest: Callable[[], _Task],
    values: list[Array],
    args: list[Array],
    x0: Any,
    valid: Array,
    limits: Limits,
) -> Solution:
    task, count, parameters = latest(), len(values), [*values, *args]
    goal, settings, slots = task.goal, task.settings, jax.tree.leaves(task.manifold._slots())

    is_spd = type(task.manifold) is SPD

    def pose(any_mode: bool, parameters: list[Array], shield: implicit.Shield) -> Problem:
        def function(x: Any, parameters: list[Array]) -> Any:
            definite = [
                a for a, slot in zip(jax.tree.leaves(x), slots, strict=True) if slot.is_definite
            ]
            return call(x, parameters, definite)

        def call(x: Any, parameters: list[Array], definite: list[Any]) -> Any:
            values, args = parameters[:count], parameters[count:]
            return latest().function(values, x, args, on_spread=shield, definite=definite)[0]

        if any_mode:
            general = modes.evaluate_in_any_mode(function, goal == "zero")
            evaluate = lambda x: general(x, parameters)  # noqa: E731
        else:
            evaluate = evaluator(lambda x: function(x, parameters), goal == "zero")
        problem = _problem(goal, evaluate, latest().manifold, parameters, settings)
        if any_mode or goal == "zero" or not is_spd:
            return problem
        return DefiniteProblem(**vars(problem), objective=lambda p: call(p.matrix, parameters, [p]))

    def attempt(any_mode: bool) -> Solution:
        return _run(functools.partial(pose, any_mode), parameters, x0, valid, settings, limits)

    if task.function.primitives & modes.ONE_MODE:
        found = attempt(any_mode=True)
    else:
        try:
            found = attempt(any_mode=False)
        except (NotImplementedError, TypeError, ValueError):
            # If a derivative is what is missing, this finds another or explains the lack.
            found = attempt(any_mode=True)
    if task.function.output[1] is None:
        return found
    return dataclasses.replace(found, aux=task.function(values, found.point, args)[1])


def solve_own(
    goal: Goal,
    function: Callable[..., Any],
    manifold: Manifold,
    x0: Any,
    args: tuple[Array, ...],
    settings: Settings,
    limits: Limits,
    convex: bool = False,
    shortcut: Callable[..., Solution] | None = None,
    reads_definite: bool = False,
) -> Solution:
    """Solve with one of the library's own functions, inside a program that is being compiled.

    A `shortcut(x0, *args)` takes the place of the loop. If the function `reads_definite`, its
    first argument is the point as a `Definite`.
    """

    def pose(parameters: list[Array], shield: implicit.Shield) -> Problem:
        read = Definite.of if reads_definite else lambda x: x
        evaluate = evaluator(lambda x: function(read(x), *parameters), goal == "zero")
        problem = _problem(goal, evaluate, manifold, parameters, settings)
        if reads_definite:
            return DefiniteProblem(**vars(problem), objective=lambda p: function(p, *parameters))
        return dataclasses.replace(problem, convex=convex)

    x0, parameters = vary((x0, list(args)), varying_axes((x0, args, limits)))
    if shortcut is not None:
        return _with_derivative(pose, parameters, shortcut(*lax.stop_gradient((x0, *parameters))))
    valid = jnp.all(manifold.contains(lax.stop_gradient(x0)))
    return _run(pose, parameters, x0, valid, settings, limits)


def _problem(
    goal: Goal, evaluate: Any, manifold: Manifold, parameters: list[Array], settings: Settings
) -> Problem:
    data_size = sum(parameter.size for parameter in parameters)
    linear_solver = getattr(settings.solver, "linear_solver", "auto")
    return Problem(evaluate, manifold._coordinates(), goal, data_size, linear_solver)


def _run(
    pose: implicit.Pose,
    parameters: list[Array],
    x0: Any,
    valid: Array,
    settings: Settings,
    limits: Limits,
) -> Solution:
    problem = pose(lax.stop_gradient(parameters), lambda array: array)
    found = loop.run(
        settings.solver._method(problem, limits.tol, settings.rescues),
        lax.stop_gradient(x0),
        valid & limits.valid,
        limits.max_steps,
        settings.history_length,
        settings.verbose,
    )
    return _with_derivative(pose, parameters, found)


def _with_derivative(pose: implicit.Pose, parameters: list[Array], found: Solution) -> Solution:
    value = jnp.zeros_like(found.residual_norm) if found.value is None else found.value
    regular = found._cause == Cause.CONVERGED
    point, value = implicit.attach(pose, parameters, found.point, value, found.success, regular)
    return dataclasses.replace(found, point=point, value=None if found.value is None else value)
