"""Custom derivative and batching rules, which a trace of the function alone does not show."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdnm._jax.keys import JAX_SOURCE, OWN_SOURCE, source_file
from jaxdnm._jax.retyping import bind

# For each primitive: the parameter that holds the function, then those that hold its rule.
PARAMETERS = {
    "custom_jvp_call": ("call_jaxpr", "jvp_jaxpr_fun"),
    "custom_vjp_call": ("call_jaxpr", "bwd", "fwd_jaxpr_thunk", "out_trees"),
    "custom_vmap_call": ("call", "rule"),
}
# Rules from these places read nothing that their function does not.
_FIXED = (
    OWN_SOURCE,
    os.path.join(JAX_SOURCE, "experimental", "ode.py"),
    *(os.path.join(JAX_SOURCE, "_src", part, "") for part in ("nn", "numpy", "ops", "scipy")),
)


def origin(equation: Any) -> str:
    """The name of the equation's rule, and where it is defined."""
    return _debug_info(equation).func_src_info


def is_fixed(equation: Any) -> bool:
    name = equation.primitive.name
    return name != "custom_vmap_call" and source_file(_debug_info(equation)).startswith(_FIXED)


def _debug_info(equation: Any) -> Any:
    function, rule = (equation.params[name] for name in PARAMETERS[equation.primitive.name][:2])
    return getattr(rule, "debug_info", function.jaxpr.debug_info)


def trace_rule(equation: Any) -> Any:
    """The jaxpr of the rule, with every operand that can vary varying."""
    types = [variable.aval for variable in equation.invars]
    closed_over, name = equation.params.get("num_consts", 0), equation.primitive.name
    moving = [
        i for i, t in enumerate(types) if i >= closed_over and jnp.issubdtype(t.dtype, jnp.inexact)
    ]

    def apply_rule(*operands: Any) -> Any:
        def function(*moved: Any) -> list[Any]:
            replaced = dict(zip(moving, moved, strict=True))
            filled = [replaced.get(i, operand) for i, operand in enumerate(operands)]
            results = bind(equation.primitive, equation.params, filled)
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        return _TRANSFORMS[name](function, tuple(operands[i] for i in moving))

    with equation.ctx.manager:
        return jax.make_jaxpr(apply_rule)(*types)


def _pull_back(function: Callable[..., Any], at: tuple[Any, ...]) -> Any:
    results, pullback = jax.vjp(function, *at)
    return results, pullback(results)


_TRANSFORMS: dict[str, Callable[[Callable[..., Any], tuple[Any, ...]], Any]] = {
    "custom_jvp_call": lambda function, at: jax.jvp(function, at, at),
    "custom_vjp_call": _pull_back,
    "custom_vmap_call": lambda function, at: jax.vmap(function)(*(jnp.stack([a, a]) for a in at)),
}
