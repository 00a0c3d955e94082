"""Runs a jaxpr on arrays of nodes, by a table with one rule for each primitive.

A primitive, a parameter or a type that has no rule raises `Unsupported`. Nothing is guessed.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdnm._jax.primitives import EXPANSIONS, Literal
from jaxdnm._kernel.arrays import Builder, Complex, Value, from_parts, parts_of
from jaxdnm._kernel.graph import Unsupported

Function = TypeVar("Function", bound=Callable[..., Any])

REAL_TYPES = frozenset(
    map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"])
)
COMPLEX_TYPES = frozenset(map(np.dtype, ("c8", "c16")))
MOST_PAIRS = 2**16
# These parameters concern devices, memory or derivatives, or are promises. None changes a result.
IGNORED = frozenset({
    "sharding", "out_sharding", "weak_type", "precision", "preferred_element_type", "new_dtype",
    "indices_are_sorted", "unique_indices", "update_jaxpr", "update_consts", "is_stable",
    "use_magma", "algorithm",
})  # fmt: skip


class Rule:
    """`function(graph, types, *operands, **params)`, which gives one result or a list of them.

    `types` is that of the result, or a list for a primitive that may have several.
    """

    def __init__(self, function: Callable[..., Any], signature_of: Callable[..., Any]) -> None:
        parameters = inspect.signature(signature_of).parameters.values()
        self.function = function
        self.takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
        self.names = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY}
        self.needs = {p.name for p in parameters if p.name in self.names and p.default is p.empty}

    def known_params(self, name: str, params: dict[str, Any]) -> dict[str, Any]:
        if not self.needs <= params.keys():
            raise Unsupported(f"it uses `{name}` without {min(self.needs - params.keys())}")
        if self.takes_any or not params:
            return params
        for key, value in params.items():
            if key not in self.names and key not in IGNORED and value is not None:
                raise Unsupported(f"it uses `{name}` with {key}={value!r}")
        return {key: value for key, value in params.items() if key in self.names}


# By the primitive's name: the rules for real arrays, and those for when an array is complex.
RULES: dict[str, Rule] = {}
COMPLEX_RULES: dict[str, Rule] = {}


def rule(*names: str, complex: str | None = None) -> Callable[[Function], Function]:
    """Register a rule. It may serve complex arrays too: "as they are", or "by parts"."""

    def register(function: Function) -> Function:
        for name in names:
            RULES[name] = Rule(function, function)
            if complex is not None:
                on_complex = _by_parts(function) if complex == "by parts" else function
                COMPLEX_RULES[name] = Rule(on_complex, function)
        return function

    return register


def _by_parts(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(graph: Builder, types: Any, *operands: Value, **params: Any) -> Any:
        real = jax.tree.map(lambda t: jax.ShapeDtypeStruct(t.shape, np.finfo(t.dtype).dtype), types)
        halves = [
            function(
                graph, real, *(a[k] if isinstance(a, Complex) else a for a in operands), **params
            )
            for k in range(2)
        ]
        return list(map(Complex, *halves)) if isinstance(types, list) else Complex(*halves)

    return apply


def in_jax(
    *names: str, tables: Sequence[dict[str, Rule]] = (RULES, COMPLEX_RULES)
) -> Callable[[Function], Function]:
    """Register a JAX function that computes a primitive from simpler ones."""

    def register(function: Function) -> Function:
        def apply(graph: Builder, types: Any, *operands: Value, **params: Any) -> Any:
            given = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands]
            results = expand(graph, function, given, operands, params)
            return results if isinstance(types, list) else results[0]

        for table in tables:
            table.update(dict.fromkeys(names, Rule(apply, function)))
        return function

    return register


def expand(
    graph: Builder,
    function: Callable[..., Any],
    types: Sequence[Any],
    operands: Sequence[Value],
    params: dict[str, Any],
) -> list[Value]:
    key = function, *types, *(item if _is_hashable(item) else object() for item in params.items())
    if key not in graph.expansions:
        graph.expansions[key] = jax.make_jaxpr(lambda *a: function(*a, **params))(*types)
    return run(graph, graph.expansions[key], operands)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def check_pairs(name: str, count: int) -> None:
    """For a rule that compares every entry with every other, where XLA need not."""
    if count > MOST_PAIRS:
        raise Unsupported(f"it uses `{name}` on too many entries")


def check_type(kind: Any) -> None:
    if getattr(kind, "dtype", None) not in REAL_TYPES | COMPLEX_TYPES:
        raise Unsupported(f"it computes on the type {getattr(kind, 'dtype', kind)}")


def constant(graph: Builder, value: Any, kind: Any) -> Value:
    check_type(kind)
    values = np.asarray(value, kind.dtype)
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    return from_parts([graph.from_numpy(part) for part in parts])


def run(graph: Builder, closed: Any, inputs: Sequence[Value]) -> list[Value]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    given = [constant(graph, c, v.aval) for c, v in zip(consts, jaxpr.constvars, strict=False)]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*given, *inputs], strict=True))

    def read(atoms: Any) -> list[Value]:
        return [constant(graph, a.val, a.aval) if type(a) is Literal else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        results = _apply(graph, equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(graph: Builder, equation: Any, operands: list[Value]) -> list[Value]:
    primitive, types = equation.primitive, [variable.aval for variable in equation.outvars]
    name, is_complex = primitive.name, Complex in map(type, operands)
    for kind in types:
        if getattr(kind, "dtype", None) not in REAL_TYPES:
            check_type(kind)
            is_complex = True
    if primitive in EXPANSIONS:
        given = [atom.aval for atom in equation.invars]
        return expand(graph, EXPANSIONS[primitive], given, operands, equation.params)
    found = (COMPLEX_RULES if is_complex else RULES).get(name)
    if found is None:
        raise Unsupported(f"it uses `{name}`" + " on complex numbers" * (name in RULES))
    params = found.known_params(name, equation.params)
    if primitive.multiple_results:
        results = found.function(graph, types, *operands, **params)
    else:
        results = [found.function(graph, types[0], *operands, **params)]
    for result, kind in zip(results, types, strict=True):
        nodes = parts_of(result)[0].entries
        has_type = not nodes.size or nodes.item(0).dtype == parts_of(result)[0].dtype
        if result.shape != kind.shape or result.dtype != kind.dtype or not has_type:
            raise Unsupported(f"it uses `{name}` with a result of type {kind.str_short()}")
    return results
