"""The stages of a solve: in one program under a transformation, and otherwise on demand."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.cache import is_plain
from jaxdnm._jax.control import batched_alike, is_traced
from jaxdnm._jax.late import Late, traced_once
from jaxdnm._jax.meshes import vary_like
from jaxdnm._kernel import Request, in_one_kernel
from jaxdnm.batch.in_kernel import ENDLESS
from jaxdnm.batch.schedule import Schedule
from jaxdnm.batch.stragglers import Operands, Stages
from jaxdnm.constraints.rounds import Rounds
from jaxdnm.inputs.options import Limits, Part, Settings
from jaxdnm.problem.modes import in_whichever_mode
from jaxdnm.problem.statement import Statement
from jaxdnm.programs.compiler import kernel_request
from jaxdnm.solution import Solution
from jaxdnm.solvers.loop import NO_STRAGGLERS, Loop, State
from jaxdnm.solvers.results import read_cause
from jaxdnm.status import Cause, status_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Resumable(Solution):
    state: State | None = None


def on_demand(
    run: Callable[[Settings, Limits], Solution],
    settings: Settings,
    limits: Limits,
    operands: Any,
    first: Solution | None = None,
) -> Solution:
    """`run` a solve part by part. Each goes on from where the last one stopped, or the `first`."""
    if not is_plain((operands, limits)):
        return run(settings, limits)
    found: Any = first or run(settings._replace(part=Part.FIRST), limits)
    diagnoses = getattr(settings.solver, "diagnose", True)
    if not isinstance(found, _Resumable):
        # A small solve keeps no state, and hands over by starting again.
        cause = read_cause(found)
        is_open = cause == Cause.NEEDS_FALLBACK or (cause == Cause.DOUBTFUL and diagnoses)
        return run(settings, limits) if is_open else found
    while (cause := read_cause(found)) < 0 or (cause == Cause.DOUBTFUL and diagnoses):
        part = Part.DIAGNOSE if cause == Cause.DOUBTFUL else Part.RESUME
        found = run(settings._replace(part=part), limits._replace(state=found.state))
    return Solution(*(getattr(found, field.name) for field in dataclasses.fields(Solution)))


def run_part(
    statement: Statement,
    settings: Settings,
    parameters: list[Array],
    x0: Any,
    valid: Array,
    limits: Limits,
) -> Solution:
    request = kernel_request(statement, settings, parameters)
    operands, structure = jax.tree.flatten(
        (ENDLESS, valid, parameters, x0, limits._replace(state=None))
    )
    loop, is_whole = _loop(statement, settings, parameters, limits), settings.part == Part.WHOLE
    stages = _stages(statement, settings, structure, loop.diagnoses and is_whole, bool(request))
    if is_whole or request:
        return _whole(stages, operands, request)
    if limits.state is None:
        state = loop.iterate(loop.start(x0, valid, settings.history))
    elif settings.part == Part.DIAGNOSE:
        state = loop.diagnose(limits.state, x0)
    else:
        state = loop.iterate(loop.resume(limits.state))
    return _Resumable(**vars(stages.report(state, operands)), state=state)


def _loop(
    statement: Statement, settings: Settings, parameters: list[Array], limits: Limits
) -> Loop | Rounds:
    has_fallbacks = settings.part != Part.FIRST
    settings = settings._replace(solver=settings.solver._with_sigma(limits.sigma))
    if statement.constraints is not None or statement.bounds is not None:
        return Rounds(statement, parameters, settings, limits, has_fallbacks)
    method = settings.solver._method(statement.pose(parameters), limits.tol, has_fallbacks)
    return Loop(method, limits.max_steps, settings.verbose, None, limits.products, limits.patience)


def _stages(
    statement: Statement, settings: Settings, structure: Any, diagnoses: bool, may_defer: bool
) -> Stages:
    def opened(operands: Operands, statement: Statement = statement) -> tuple[Any, Any, Array]:
        patience, valid, parameters, x0, limits = structure.unflatten(operands)
        limits = limits._replace(patience=patience if may_defer else None)
        return _loop(statement, settings, parameters, limits), x0, valid

    def start(operands: Operands) -> State:
        loop, x0, valid = opened(operands)
        state, _ = batched_alike((loop.start(x0, valid, settings.history), operands))
        return vary_like(state, state)

    def iterate(state: State, few: Array, operands: Operands) -> State:
        return opened(operands)[0].iterate(state, few)

    def diagnose(state: State, operands: Operands) -> State:
        def attempt(one_mode_only: bool) -> State:
            posed = dataclasses.replace(
                statement, one_mode_only=one_mode_only or statement.one_mode_only
            )
            loop, x0, _ = opened(operands, posed)
            return loop.diagnose(state, x0)

        return in_whichever_mode(attempt)

    def report(state: State, operands: Operands) -> Solution:
        loop, x0, valid = opened(operands)
        found = loop.solution(state, x0, valid)
        return found if getattr(settings.solver, "diagnose", True) else _only_if_regular(found)

    return Stages(traced_once(start), traced_once(iterate), diagnose if diagnoses else None, report)


def _whole(stages: Stages, operands: Operands, request: Request | None) -> Solution:
    """The diagnosis is traced only if it comes to be compiled."""

    def first(operands: Operands) -> tuple[Solution, State]:
        start = stages.start(operands)
        state = stages.iterate(start, vary_like(NO_STRAGGLERS, start), operands)
        return stages.report(state, operands), state

    traced, (found, state) = jax.make_jaxpr(first, return_shape=True)(operands)
    if traced.effects or is_traced(traced.consts) or jax.sharding.get_abstract_mesh().auto_axes:
        return in_one_kernel(lambda: stages.alone(operands), request, bool(traced.effects))
    leaves, structure = jax.tree.flatten(found)
    late = Late(
        Schedule(stages, state, found, request), traced.out_avals[: len(leaves)], bool(request)
    )
    return jax.tree.unflatten(structure, late(operands))


def _only_if_regular(found: Solution) -> Solution:
    cause = jnp.where(found.success & ~found.regular, Cause.DOUBTFUL, found._cause).astype(
        jnp.int32
    )
    return dataclasses.replace(found, status=status_of(cause), success=found.regular, _cause=cause)
