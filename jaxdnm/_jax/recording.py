"""Splits a jaxpr into a body, the values that it reads, and a key that says what it does.

Two jaxprs with equal keys differ only in their values, so one compiled program serves both.
Control flow and the user's own `jit` calls are *opened*, so that their values come out too.
Anything else that holds a jaxpr stays *sealed*, and the numbers in it join the key.
"""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdnm._jax import replay, rules
from jaxdnm._jax.keys import JAX_SOURCE, OWN_SOURCE, Identity, Key, key_of, source_file
from jaxdnm._jax.meshes import varying_axes
from jaxdnm._jax.primitives import scan_sizes
from jaxdnm._jax.replay import Body, Operation
from jaxdnm._jax.rewriting import cheaper_equivalent

# A solution's second derivative is the function's third.
RULE_DEPTH = 3


class Recording(NamedTuple):
    body: Body
    values: list[Any]
    key: Key
    primitives: frozenset[str]  # The names of all that it uses, at any depth.

    def sealed_key(self) -> Key:
        """A key that holds the values too."""
        return Key(self.key, key_of(self.values, Identity))


def record(jaxpr: Any, *, without_reverse_rules: bool = False) -> Recording:
    """`without_reverse_rules` replaces each `custom_vjp` by the function that it wraps."""
    return _Recorder((), without_reverse_rules).record(jaxpr)


# `jit` returns the same jaxpr for as long as it holds it true, so each is read only once.
_jitted: weakref.WeakKeyDictionary[Any, Recording] = weakref.WeakKeyDictionary()


class _Recorder:
    def __init__(self, enclosing_rules: tuple[Hashable, ...], bare: bool) -> None:
        self.enclosing_rules, self.bare = enclosing_rules, bare
        self.values: list[Any] = []
        self.places: dict[int, int] = {}
        self.primitives: set[str] = set()

    def record(self, closed: Any) -> Recording:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = list(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
        # Another library's primitive may hold a jaxpr whose constants come as operands.
        inputs = [*jaxpr.constvars[len(constants) :], *jaxpr.invars]
        slots = {variable: self.lift(_as_array(c, variable.aval)) for variable, c in constants}
        slots.update((variable, i) for i, variable in enumerate(inputs))
        count, steps, keys = len(inputs), [], []

        def read(atoms: Any) -> tuple[int, ...]:
            return tuple(
                self.lift(_as_array(a.val, a.aval)) if isinstance(a, Literal) else slots[a]
                for a in atoms
            )

        for equation in jaxpr.eqns:
            self.primitives.add(equation.primitive.name)
            operands = read(equation.invars)
            action, inner, key = self.interpret(equation)
            bodies = tuple((r.body, tuple(map(self.lift, r.values))) for r in inner)
            steps.append(Operation(action, operands, bodies, equation.ctx, equation.source_info))
            reads = tuple((r.key, body[1]) for r, body in zip(inner, bodies, strict=True))
            keys.append((key, operands, reads, equation.ctx))
            slots.update((variable, count + i) for i, variable in enumerate(equation.outvars))
            count += len(equation.outvars)

        body = Body(tuple(steps), read(jaxpr.outvars))
        types = (*(variable.aval for variable in inputs), *map(jax.typeof, self.values))
        key = Key(types, tuple(keys), body.outputs)
        return Recording(body, self.values, key, frozenset(self.primitives))

    def lift(self, value: Any) -> int:
        """The index of a value. An array that is read many times is passed once."""
        if id(value) not in self.places:
            self.places[id(value)] = ~len(self.values)
            self.values.append(value)
        return self.places[id(value)]

    def interpret(self, equation: Any) -> tuple[Any, list[Recording], Hashable]:
        """The equation's action, the bodies that the action calls, and a key for the action."""
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self.interpret_jit(equation)
        if name == "custom_vjp_call" and self.bare:
            return replay.call, [self.nested(params["call_jaxpr"])], name
        if opened := _control_flow(name, params):
            return opened[0], list(map(self.nested, opened[1])), (name, opened[0])
        # A reduction holds its function twice: traced, and as a Python object that is ever new.
        hidden = (*rules.PARAMETERS.get(name, ())[1:], "computation")
        key = key_of({k: v for k, v in params.items() if k not in hidden}, self.sealed_key)
        if name in rules.PARAMETERS:
            key = key, self.key_of_rule(equation, (rules.origin(equation), key))
        return replay.Bind(equation.primitive, params), [], (equation.primitive, key)

    def interpret_jit(self, equation: Any) -> tuple[Any, list[Recording], Hashable]:
        called, bind = equation.params["jaxpr"], replay.Bind(equation.primitive, equation.params)
        home = source_file(called.jaxpr.debug_info)
        if equivalent := cheaper_equivalent(equation):
            return equivalent, [], Identity(equivalent)
        if home.startswith(OWN_SOURCE) and not self.bare:
            return bind, [], Identity(called)
        if self.enclosing_rules or self.bare:
            inner = self.nested(called)
        else:
            if (known := _jitted.get(called)) is None:
                known = _jitted[called] = self.nested(called)
            inner = known
            self.primitives |= inner.primitives
        shardings = (*equation.params["in_shardings"], *equation.params["out_shardings"])
        placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
        spreads = "pvary" in inner.primitives and len(set(map(varying_axes, called.in_avals))) > 1
        if not placed and (self.bare or spreads or not home.startswith(JAX_SOURCE)):
            return replay.call, [inner], "jit"
        return bind, [], (inner.sealed_key(), shardings if placed else None)

    def nested(self, jaxpr: Any, *rule: Hashable) -> Recording:
        inner = _Recorder((*self.enclosing_rules, *rule), self.bare).record(jaxpr)
        self.primitives |= inner.primitives
        return inner

    def sealed_key(self, jaxpr: Any) -> Key:
        return self.nested(jaxpr).sealed_key()

    def key_of_rule(self, equation: Any, name: Hashable) -> Hashable:
        """Most rules call their own function, so the descent stops at one that it is inside."""
        seen = name in self.enclosing_rules or len(self.enclosing_rules) >= RULE_DEPTH
        if seen or self.bare or rules.is_fixed(equation):
            return name
        try:
            rule = rules.trace_rule(equation)
        except Exception as error:
            # Such a rule may yet work when fewer of its operands vary, and then it is unknown.
            return object() if equation.params.get("symbolic_zeros") else (name, type(error))
        return self.nested(rule, name).sealed_key()


def _control_flow(name: str, params: dict[str, Any]) -> tuple[Any, Any] | None:
    """An action and its jaxprs, for control flow that JAX's public functions can build again."""
    if name == "cond" and params.get("branches_platforms") is None:
        return replay.switch, params["branches"]
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
        action = replay.While(params["cond_nconsts"], params["body_nconsts"])
        return action, (params["cond_jaxpr"], params["body_jaxpr"])
    if name == "scan":
        options = (params[option] for option in ("length", "reverse", "unroll"))
        return replay.Scan(*scan_sizes(params), *options), (params["jaxpr"],)
    if name == "remat2" and not params["differentiated"] and params["prevent_cse"] in (True, False):
        return replay.Checkpoint(params["prevent_cse"], params["policy"]), (params["jaxpr"],)
    return None


def _as_array(value: Any, kind: Any) -> Any:
    on_device = isinstance(value, jax.Array | jax.Ref)
    # A new object for each number keeps equal numbers from being taken for one value.
    return value if on_device else (np.asarray if kind.ndim else np.array)(value, kind.dtype)
