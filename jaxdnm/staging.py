"""Traces a user's function once, and keeps the result for as long as it stays true.

Tracing makes the values that a function closes over explicit, so that they can be
differentiated. The cache is keyed on the function and on the identity of every value that
it names, so rebinding a variable gives a new trace.
"""

import contextlib
import functools
import sys
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdnm.control import is_traced
from jaxdnm.rewriting import with_cheap_derivatives

# Each entry holds compiled code, so their number is bounded.
MAX_ENTRIES = 128
# Longer lists and dicts are data, and are not searched for functions.
MAX_SEARCHED_ITEMS = 64
# Users do not rebind the globals of these packages, and searching them would be slow.
LIBRARIES = frozenset({"jax", "jaxlib", "jaxdnm", "numpy", "scipy", "optax"}) | frozenset(
    sys.stdlib_module_names
)
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)


@dataclass(frozen=True, eq=False)
class Staged:
    """A traced function, called as `staged(constants, *arguments)`."""

    jaxpr: Any
    output: Any  # A pytree of `ShapeDtypeStruct`.
    compiled: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def cached(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """What `build` compiles, kept under `key` and freed along with this trace."""
        if key not in self.compiled:
            if len(self.compiled) >= MAX_ENTRIES:
                self.compiled.pop(next(iter(self.compiled)), None)
            self.compiled[key] = build()
        return self.compiled[key]


class _Identity:
    """Equal only for the very same live object, which it keeps alive only if it must."""

    def __init__(self, target: Any) -> None:
        self.address = id(target)
        self.get: Callable[[], Any]
        try:
            self.get = weakref.ref(target)
        except TypeError:
            self.get = lambda: target

    def __hash__(self) -> int:
        return self.address

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Identity) and self.get() is other.get())


_entries: dict[tuple[Any, ...], tuple[Staged, list[Any]]] = {}
_lock = threading.RLock()


def stage(function: Callable[..., Any], *arguments: Any) -> tuple[Staged, list[Any]]:
    """Trace `function` for arguments like these. Returns it and the arrays it closes over."""
    leaves, structure = jax.tree.flatten(arguments)
    types_of_arguments = (
        structure,
        tuple((t.shape, t.dtype, t.weak_type) for t in map(_type_of, leaves)),
        jnp.result_type(float),
    )
    key = (types_of_arguments, *_named_values(function))
    with _lock:
        if key in _entries:
            return _entries.setdefault(key, _entries.pop(key))

    specs = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in types_of_arguments[1]]
    )
    # The fresh lambda gets past JAX's own cache, which knows nothing of rebinding.
    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*specs)
        jaxpr = with_cheap_derivatives(closed.jaxpr)
    with jax.ensure_compile_time_eval():
        constants = [c if isinstance(c, jax.Array) else jnp.array(c) for c in closed.consts]
    entry = Staged(jaxpr, output), constants

    if not is_traced(constants):
        # Tracing may itself rebind a name, as a counter of calls does, so look again.
        key = (types_of_arguments, *_named_values(function))
        with _lock:
            for old in list(_entries):
                dead = any(isinstance(part, _Identity) and part.get() is None for part in old)
                if dead or len(_entries) >= MAX_ENTRIES:
                    del _entries[old]
            _entries[key] = entry
    return entry


def _type_of(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def settings_key(settings: Any) -> Any:
    """A key for a manifold or a solver, from the present values of its fields."""
    if isinstance(settings, tuple | list):
        return type(settings), *map(settings_key, settings)
    if isinstance(settings, _PLAIN):
        return type(settings), settings
    if hasattr(settings, "_coordinates") or hasattr(settings, "_method"):
        return type(settings), settings_key(list(vars(settings).items()))
    return _Identity(settings)


def _named_values(function: Any) -> list[Any]:
    """Keys for `function`, the values it names, those that they name, and so on."""
    keys: list[Any] = []
    seen: dict[tuple[int, frozenset[str]], Any] = {}
    pending: list[tuple[Any, frozenset[str]]] = [(function, frozenset())]
    while pending:
        value, names = pending.pop()
        if isinstance(value, _PLAIN):
            keys.append((type(value), repr(value)))
            continue
        # Python makes a new bound method at each look-up, so only its parts have identity.
        if not isinstance(value, types.MethodType):
            keys.append(_Identity(value))
        if (id(value), names) not in seen:
            seen[id(value), names] = value
            pending.extend(_references(value, names))
    return keys


def _references(value: Any, names: frozenset[str]) -> Iterator[tuple[Any, frozenset[str]]]:
    """What `value` refers to, where `names` are the attributes that its reader mentions."""
    found: list[Any] = []
    if isinstance(value, types.FunctionType):
        names = _names_in(value.__code__)
        found += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable is not bound yet.
                found.append(cell.cell_contents)
        if not _is_library(value.__globals__.get("__name__")):
            found += _look_up(value.__globals__, names)
    elif isinstance(value, types.MethodType):
        found += [value.__func__, value.__self__]
        names = _names_in(value.__func__.__code__) if hasattr(value.__func__, "__code__") else names
    elif isinstance(value, functools.partial):
        found += [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, property | staticmethod | classmethod):
        found.append(value.fget if isinstance(value, property) else value.__func__)
    elif isinstance(value, tuple | list | dict):
        if len(value) <= MAX_SEARCHED_ITEMS:
            found += filter(callable, value.values() if isinstance(value, dict) else value)
    elif isinstance(value, types.ModuleType | type):
        home = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
        if not _is_library(home):
            found += _look_up(vars(value), names | {"__call__"})
            found += getattr(value, "__bases__", ())
    elif not isinstance(value, jax.Array | np.ndarray):
        attributes = getattr(value, "__dict__", {})
        found += [type(value), *_look_up(attributes, names | {"__wrapped__"})]
    return ((item, names) for item in found)


def _look_up(namespace: Any, names: frozenset[str]) -> list[Any]:
    return [namespace[name] for name in sorted(names) if name in namespace]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    nested = (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*nested)
