"""Everything that is needed to load the pickles of earlier releases.

Most changes need nothing here. A field that is added to a solution, a history or a solver has a
default, which an older pickle falls back on.
"""

from typing import Any

import jax

# The old and the new names of classes, within one module.
_RENAMED = {"HistoryWithPoints": "History"}


def renamed_class(module: dict[str, Any], name: str) -> Any:
    """For a module's `__getattr__`: the class that a pickle means by an old name."""
    if _RENAMED.get(name) not in module:
        raise AttributeError(f"module {module['__name__']!r} has no attribute {name!r}")
    return module[_RENAMED[name]]


def product_state(state: dict[str, Any]) -> dict[str, Any]:
    """A `Product` once stored a dict's keys, or None for a tuple, in place of a tree structure."""
    if "_keys" not in state:
        return state
    state = dict(state)
    keys, factors = state.pop("_keys"), state["_factors"]
    places = range(len(factors))
    order, structure = jax.tree.flatten(
        tuple(places) if keys is None else dict(zip(keys, places, strict=True))
    )
    return state | {"_factors": tuple(factors[i] for i in order), "_structure": structure}
