"""A checked call, as one compiled program: state the problem, run, attach the derivative."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flat_size, flatten, split, unflatten
from jaxdnm._jax.meshes import vary, varying_axes
from jaxdnm._jax.traced import Traced
from jaxdnm.derivatives import active_set, implicit
from jaxdnm.inputs.options import Limits, Settings
from jaxdnm.linalg.definite import Definite
from jaxdnm.manifolds import SPD, Manifold
from jaxdnm.manifolds.semidefinite import has_closed_cone, moved_inside
from jaxdnm.messages import Context
from jaxdnm.optimality.invariance import demand_invariance
from jaxdnm.problem import losses, modes
from jaxdnm.problem.field import Goal
from jaxdnm.problem.sparsity_cache import SparsityCache
from jaxdnm.problem.statement import Statement
from jaxdnm.programs import stages
from jaxdnm.solution import Solution
from jaxdnm.status import is_differentiable

CONSTRAINTS = ("equality", "inequality")
# Its `Shield` keeps a failed instance's NaN out of the derivatives of arrays that instances share.
StatementMaker = Callable[[implicit.Shield], Statement]


class Task(NamedTuple):
    """All of a solve that is compiled in."""

    goal: Goal
    # "fun", which returns its result and `aux`; any `CONSTRAINTS`; any "preconditioner".
    functions: dict[str, Traced]
    loss: str | None  # If "fun" gives residuals.
    manifold: Manifold
    settings: Settings
    sparsity_cache: SparsityCache | None = None  # For the sparse solver.

    @property
    def key(self) -> Hashable:
        """But for the manifold, the settings and the sparsity cache."""
        return self.goal, self.loss, *((name, f.key) for name, f in self.functions.items())


class Parameters(NamedTuple):
    """All that a solution depends on, and can be differentiated in."""

    values: dict[str, list[Array]]  # What each function closes over.
    args: list[Array]
    loss_scale: Array | None
    bounds: tuple[Any, Any] | None


def run_task(
    latest: Callable[[], Task], given: Parameters, x0: Any, valid: Array, limits: Limits
) -> Solution:
    task, (parameters, structure) = latest(), jax.tree.flatten(given)
    if has_closed_cone(task.manifold):
        x0 = moved_inside(task.manifold, lax.stop_gradient(x0))

    def attempt(one_mode_only: bool) -> Solution:
        make_statement = functools.partial(_statement, latest, structure, one_mode_only)
        return _run(make_statement, parameters, x0, valid, task.settings, limits, is_users=True)

    found = modes.in_whichever_mode(attempt, *task.functions.values())
    found = with_context(found, _context_of(task), task.settings)
    outputs = {name: task.functions[name].output for name in CONSTRAINTS if name in task.functions}
    if outputs:
        found = dataclasses.replace(found, multipliers=_shaped(found, outputs))
    if task.functions["fun"].output[1] is None:
        return found
    aux = task.functions["fun"](given.values["fun"], found.point, given.args)[1]
    return dataclasses.replace(found, aux=aux)


def _context_of(task: Task) -> Context:
    used = frozenset().union(*(function.primitives for function in task.functions.values()))
    context = Context.STATIONARY if task.goal == "stationary" else Context(0)
    if used & {"pow", "sqrt", "rsqrt", "cbrt"}:
        context |= Context.ROOTS
    if used & {"eigh", "eig", "svd"}:
        context |= Context.EIGENVECTORS
    return context


def with_context(found: Solution, context: Context, settings: Settings) -> Solution:
    """Record what `message` needs to choose its advice."""
    flags = jnp.full_like(found._cause, context | settings.solver._context)
    return dataclasses.replace(found, _context=flags)


def statement_of(latest: Callable[[], Task], given: Parameters, one_mode_only: bool) -> Statement:
    """Its parameters are the leaves of `given`."""
    return _statement(latest, jax.tree.structure(given), one_mode_only, _unshielded)


def _shaped(found: Solution, outputs: dict[str, Any]) -> dict[str, Any]:
    flat = (
        jnp.zeros(0, found.residual_norm.dtype) if found.multipliers is None else found.multipliers
    )
    pieces = split(flat, map(flat_size, outputs.values()))
    shaped = dict(zip(outputs, map(unflatten, pieces, outputs.values()), strict=True))
    return {name: shaped.get(name) for name in CONSTRAINTS}


def _statement(
    latest: Callable[[], Task], structure: Any, one_mode_only: bool, shield: implicit.Shield
) -> Statement:
    """The functions ask for the `latest` task, since a derivative rule calls them late."""
    task, slots = latest(), jax.tree.leaves(latest().manifold._slots())

    def call(name: str, parameters: list[Array], x: Any, *more: Any, known: Any = None) -> Any:
        given, pairs = structure.unflatten(parameters), zip(jax.tree.leaves(x), slots, strict=True)
        definite = [a for a, slot in pairs if slot.is_definite] if known is None else [known]
        return latest().functions[name](
            given.values[name], x, *more, given.args, on_spread=shield, definite=definite
        )

    def result(x: Any, parameters: list[Array]) -> Any:
        return call("fun", parameters, x)[0]

    def under_loss(measure: Any) -> modes.Function:
        return lambda x, p: measure(result(x, p), task.loss, structure.unflatten(p).loss_scale)

    parts: dict[str, Any] = {"function": result}
    if task.loss is not None:
        parts["function"], parts["residuals"] = map(under_loss, (losses.cost, losses.weighted))
        parts["residual_count"] = flat_size(task.functions["fun"].output[0])
    elif task.goal != "zero" and _is_affine_invariant(task.manifold):
        parts["of_definite"] = lambda p, parameters: call("fun", parameters, p.matrix, known=p)[0]
    counts = {k: flat_size(task.functions[k].output) for k in CONSTRAINTS if k in task.functions}
    if sum(counts.values()):
        parts["constraints"] = lambda x, p: flatten([call(name, p, x) for name in counts])
        parts.update(constraint_count=sum(counts.values()), equalities=counts.get("equality", 0))
    if structure.unflatten(range(structure.num_leaves)).bounds is not None:
        parts["bounds"] = lambda parameters: structure.unflatten(parameters).bounds
    if "preconditioner" in task.functions:
        parts["preconditioner"] = lambda x, v, parameters: call("preconditioner", parameters, x, v)
    if task.sparsity_cache is not None:
        parts["sparsity_cache"] = task.sparsity_cache
    linear_solver = getattr(task.settings.solver, "linear_solver", "auto")
    return Statement(
        task.goal, task.manifold, linear_solver=linear_solver, one_mode_only=one_mode_only, **parts
    )


def _is_affine_invariant(manifold: Manifold) -> bool:
    return type(manifold) is SPD and manifold.metric == "affine-invariant"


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
    read = Definite.of if reads_definite else lambda x: x
    shares_factor = reads_definite and _is_affine_invariant(manifold)
    statement = Statement(
        goal,
        manifold,
        lambda x, parameters: function(read(x), *parameters),
        getattr(settings.solver, "linear_solver", "auto"),
        convex=convex,
        of_definite=(lambda p, parameters: function(p, *parameters)) if shares_factor else None,
    )
    x0, parameters = vary((x0, list(args)), varying_axes((x0, args, limits)))
    if shortcut is not None:
        found = shortcut(*lax.stop_gradient((x0, *parameters)))
        return _with_derivative(lambda _: statement, parameters, found)
    valid = jnp.all(manifold.contains(lax.stop_gradient(x0)))
    return _run(lambda _: statement, parameters, x0, valid, settings, limits)


def _run(
    make_statement: StatementMaker,
    parameters: list[Array],
    x0: Any,
    valid: Array,
    settings: Settings,
    limits: Limits,
    is_users: bool = False,
) -> Solution:
    statement, operands = (
        make_statement(_unshielded),
        lax.stop_gradient((parameters, x0, valid & limits.valid, limits)),
    )
    found = stages.run_part(statement, settings, *operands)
    if is_users:
        found = demand_invariance(statement, operands[0], found)
    is_free = statement.constraints is None and statement.bounds is None
    return (_with_derivative if is_free else active_set.with_derivative)(
        make_statement, parameters, found
    )


def _unshielded(array: Any) -> Any:
    return array


def _with_derivative(
    make_statement: StatementMaker, parameters: list[Array], found: Solution
) -> Solution:
    value = jnp.zeros_like(found.residual_norm) if found.value is None else found.value
    point, value = implicit.attach(
        lambda parameters, shield: make_statement(shield).pose(parameters),
        parameters,
        found.point,
        value,
        found.success,
        is_differentiable(found._cause),
    )
    return dataclasses.replace(found, point=point, value=None if found.value is None else value)
