"""A jaxpr with its calls inlined, and no simple operation done twice or in vain.

The result has lost its custom rules, so it can be compiled but no longer transformed.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

# For each kind of call, the parameter that holds what it calls.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
# For control flow, and for a call that could not be inlined, the parameters that hold its parts.
CONTROL = {"cond": ["branches"], "while": ["cond_jaxpr", "body_jaxpr"], "scan": ["jaxpr"]}
CONTROL |= {name: [key] for name, key in CALLS.items()}
# Operations on each entry alone. XLA copies the cheap ones into every kernel that needs them.
CHEAP = frozenset({
    "abs", "add", "add_any", "and", "clamp", "convert_element_type", "copy", "eq", "ge", "gt",
    "integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or",
    "select_n", "sign", "square", "stop_gradient", "sub", "xor",
})  # fmt: skip
MOVES = frozenset({
    "broadcast_in_dim", "dynamic_slice", "iota", "pad", "reshape", "rev", "slice", "squeeze",
    "transpose",
})  # fmt: skip
COSTLY = frozenset({"div", "exp", "log", "log1p", "pow", "rem", "rsqrt", "sqrt"})
ENTRYWISE = CHEAP | COSTLY
ELEMENTWISE = ENTRYWISE | MOVES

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
            if name in ELEMENTWISE or name.startswith("reduce"):
                key = name, *equation.params.items(), *map(_identity, operands)
            if key not in equations:
                fresh = [Var(result.aval) for result in equation.outvars]
                equations[key] = equation.replace(invars=operands, outvars=fresh)
            results = equations[key].outvars
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars, names)


def with_parts(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    """The equation, with `rewrite` applied to each jaxpr that it controls."""

    def rewritten(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(map(rewritten, part))
        return part.replace(jaxpr=rewrite(part.jaxpr))

    parts = {k: rewritten(equation.params[k]) for k in CONTROL.get(equation.primitive.name, [])}
    return equation.replace(params=equation.params | parts) if parts else equation


def substituted(jaxpr: Any, in_place_of: Callable[[Any], Any]) -> Any:
    """At any depth, an equation for which `in_place_of` gives a function is replaced by that."""
    equations, outputs = flattened(jaxpr)
    placed: Equations = {}
    names: dict[Any, Any] = {}
    for equation in equations:
        operands = renamed(equation.invars, names)
        if (function := in_place_of(equation)) is None:
            inner = with_parts(equation, lambda part: substituted(part, in_place_of))
            placed[object()] = inner.replace(invars=operands)
            continue
        traced = jax.make_jaxpr(function)(*(atom.aval for atom in operands))
        names.update(zip(equation.outvars, inline(traced.jaxpr, operands, placed), strict=True))
    return jaxpr.replace(eqns=list(placed.values()), outvars=renamed(outputs, names))


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def renamed(atoms: Sequence[Any], names: dict[Any, Any]) -> list[Any]:
    return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]


def _identity(atom: Any) -> Hashable:
    """Bytes tell 0 from −0."""
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
