"""When a solve takes the sparse solver, and what it then keeps.

Iteration is the better for a well-conditioned problem, and only a try can show that. So a plain
call starts with it, and turns to a sparse factor if it has spent what compiling one would cost.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdnm._jax.arrays import flat_size
from jaxdnm._jax.cache import Cache, checks
from jaxdnm._jax.control import is_traced
from jaxdnm._jax.dependence import indexes_by, looks_sparse
from jaxdnm._jax.keys import Identity, key_of
from jaxdnm.inputs.options import MOST_STEPS, Limits, Part, Settings
from jaxdnm.numerics.sparse.served import has_small_blocks
from jaxdnm.problem.shelf import Shelf
from jaxdnm.programs.stages import is_plain, on_demand
from jaxdnm.programs.task import Parameters, Task
from jaxdnm.solution import Cause, Solution, explanation_of

# Below this dimension a dense factor is cheap.
LEAST_DIM = 500
# Iteration gets so many products, or more if that many take less than so many operations.
LEAST_PATIENCE, PATIENT_WORK = 1000, 2e7
# Up to this dimension, a dense QR is tried where the normal equations have too few digits.
SECOND_OPINION = 2000
REFUSALS = (Cause.NOT_SPARSE, Cause.TOO_MUCH_FILL)

# Called with the task, a key for all of it but its functions and settings, and the limits.
Run = Callable[[Task, Hashable, Limits], Solution]

_shelves = Cache(32)


def solved(
    run: Run, task: Task, key: Hashable, given: Parameters, x0: Any, limits: Limits
) -> Solution:
    """`key` stands for the task's functions and its manifold."""
    solver: Any = task.settings.solver
    choice, operands = getattr(solver, "linear_solver", None), (given, x0)

    def in_parts(task: Task, more: Hashable, limits: Limits, first: Any = None) -> Solution:
        def part(settings: Settings, limits: Limits) -> Solution:
            return run(task._replace(settings=settings), more, limits)

        return on_demand(part, task.settings, limits, operands, first)

    def sparsely(is_thrifty: bool) -> Solution:
        # Under a transformation the program runs later, when the shelf may hold another graph.
        more = is_thrifty, None if is_plain((operands, limits)) else indices
        shelf = _shelves.get((key, more), lambda: Shelf(is_thrifty))
        shelf.adopt(indices)
        settings = task.settings._replace(
            solver=dataclasses.replace(solver, linear_solver="sparse")
        )
        return in_parts(task._replace(settings=settings, shelf=shelf), more, limits)

    if choice == "sparse":
        indices = _key_of_indices(task, given, x0)
        found = sparsely(False)
        if is_plain((operands, limits)) and (cause := int(found._cause)) in REFUSALS:
            raise ValueError(explanation_of(Cause(cause)))
        return found
    may_pay = choice == "auto" and task.manifold.dim >= LEAST_DIM and is_plain((operands, limits))
    if not (may_pay and checks.get((looks_sparse, key), lambda: _looks_sparse(task, given, x0))):
        return in_parts(task, None, limits)

    indices, first = _key_of_indices(task, given, x0), None
    known: dict[str, bool] = checks.get((solved, key, indices), dict)
    if not known:
        work = flat_size(x0) + sum(flat_size(f.output) for f in task.functions.values())
        hurried = limits._replace(products=np.int32(max(LEAST_PATIENCE, PATIENT_WORK / work)))
        first = run(task._replace(settings=task.settings._replace(part=Part.FIRST)), None, hurried)
    if known.get(
        "pays", first is not None and int(first._cause) in (Cause.MAX_TRIPS, Cause.PAUSED)
    ):
        cause = int((found := sparsely(True))._cause)
        known["pays"] = cause not in REFUSALS
        if known["pays"] and (cause != Cause.ILL_CONDITIONED or task.manifold.dim > SECOND_OPINION):
            return found
    first = None if first is None or int(first._cause) == Cause.MAX_TRIPS else first
    return in_parts(task, None, limits._replace(products=np.int32(MOST_STEPS)), first)


def _results(task: Task, given: Parameters, x: Any) -> Any:
    """Those that the solver differentiates."""
    results = {name: f(given.values[name], x, given.args) for name, f in task.functions.items()}
    return results | {"fun": results["fun"][0]}


def _looks_sparse(task: Task, given: Parameters, x0: Any) -> bool:
    coordinates = task.manifold._coordinates()
    is_divided: list[bool] = []
    jax.eval_shape(
        lambda x: is_divided.append(has_small_blocks(coordinates, coordinates.frame(x))), x0
    )
    return is_divided[0] and looks_sparse(lambda x: _results(task, given, x), x0)


def _key_of_indices(task: Task, given: Parameters, x0: Any) -> Hashable:
    """Counts and labels may be traced, but what says which unknowns meet may not."""
    leaves, structure = jax.tree.flatten(given)
    integers = {i: a for i, a in enumerate(leaves) if _is_integer(a)}
    traced = {i: a for i, a in integers.items() if is_traced(a)}

    def results(moved: dict[int, Any]) -> Any:
        return _results(task, structure.unflatten(moved.get(*p) for p in enumerate(leaves)), x0)

    if traced and indexes_by(results, traced):
        raise ValueError(
            'linear_solver="sparse" keeps the pattern of the derivative, so index arrays must be '
            "concrete, but fun indexes by one that is traced. Under jit or vmap, close over the "
            'indices or pass them in args as NumPy arrays. For indices that vary, use "krylov".'
        )
    return key_of([a for i, a in integers.items() if i not in traced], Identity)


def _is_integer(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.integer)
