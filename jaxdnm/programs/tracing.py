"""The user's functions, checked and traced at one point."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdnm._jax.meshes import vary, varying_axes
from jaxdnm._jax.traced import Traced, trace
from jaxdnm.inputs.faults import explaining_the_call
from jaxdnm.inputs.fits import take_constraints, take_function
from jaxdnm.programs.task import CONSTRAINTS

Users = dict[str, Callable[..., Any]]


def checked_constraints(equality: Any, inequality: Any, dtype: Any) -> Users:
    def checked(name: str, given: Any) -> Callable[..., Any]:
        function = take_function(name, given)
        return lambda *arguments: take_constraints(name, function(*arguments), dtype)

    pairs = zip(CONSTRAINTS, (equality, inequality), strict=True)
    return {name: checked(name, given) for name, given in pairs if given is not None}


def trace_functions(
    users: Users, x: Any, args: tuple[Any, ...], settings: Any
) -> tuple[dict[str, Traced], dict[str, list[Any]], Any]:
    """The traces, what each closes over, and the point. "fun" returns its result and `aux`.

    Under `shard_map` the point differs between devices wherever a function or a setting does.
    Where the function sums over them instead, they share one point, and its gradient is summed too.
    """
    functions, values = _trace_all(users, x, args)
    results = [f.output[0] if name == "fun" else f.output for name, f in functions.items()]
    axes = varying_axes((x, results, settings))
    if any(varying_axes(leaf) != axes for leaf in jax.tree.leaves(x)):
        x = vary(x, axes)
        functions, values = _trace_all(users, x, args)
    return functions, values, x


def _trace_all(
    users: Users, x: Any, args: tuple[Any, ...]
) -> tuple[dict[str, Traced], dict[str, list[Any]]]:
    functions, values = {}, {}
    for name, function in users.items():
        leading = (x, x) if name == "preconditioner" else (x,)
        with explaining_the_call(name, len(args)):
            functions[name], values[name] = trace(function, *leading, *args)
    return functions, values
