"""A jaxpr with its calls inlined, and no simple operation done twice or in vain.

The result has lost its custom rules, so it serves only to be read.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal, Var

# For each kind of call, the parameter that holds what it calls.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
# Operations that are done only once if they are repeated.
SIMPLE = frozenset({
    "abs", "add", "add_any", "and", "clamp", "convert_element_type", "copy", "div", "eq", "exp",
    "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "lt", "max", "min", "mul", "ne",
    "neg", "not", "or", "pow", "rem", "rsqrt", "select_n", "sign", "sqrt", "square",
    "stop_gradient", "sub", "xor", "broadcast_in_dim", "dynamic_slice", "iota", "pad", "reshape",
    "rev", "slice", "squeeze", "transpose",
})  # fmt: skip

# In the order of their evaluation, each under what identifies it.
Equations = dict[Hashable, Any]


def flattened(jaxpr: Any) -> tuple[list[Any], list[Any]]:
    """Its equations and its outputs. It must have no effects."""
    equations: Equations = {}
    outputs = inline(jaxpr, [*jaxpr.constvars, *jaxpr.invars], equations)
    live, kept = set(variables(outputs)), []
    for equation in reversed(equations.values()):
        if not live.isdisjoint(equation.outvars):
            live.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1], outputs


def inline(jaxpr: Any, inputs: Sequence[Any], equations: Equations) -> list[Any]:
    """Add to `equations` those that it lacks, and return what stands for the outputs."""
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for equation in jaxpr.eqns:
        operands, name = renamed(equation.invars, names), equation.primitive.name
        if name in CALLS and not (called := equation.params[CALLS[name]]).consts:
            results = inline(called.jaxpr, operands, equations)
        else:
            key: Hashable = object()
            if name in SIMPLE or name.startswith("reduce"):
                key = name, *equation.params.items(), *map(_identity, operands)
            if key not in equations:
                fresh = [Var(result.aval) for result in equation.outvars]
                equations[key] = equation.replace(invars=operands, outvars=fresh)
            results = equations[key].outvars
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars, names)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def renamed(atoms: Sequence[Any], names: dict[Any, Any]) -> list[Any]:
    return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]


def _identity(atom: Any) -> Hashable:
    """Bytes tell 0 from −0."""
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
