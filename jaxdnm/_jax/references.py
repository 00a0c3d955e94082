"""Turns a function that uses mutable references, from `jax.new_ref`, into a pure one.

The solvers batch, transpose and rewrite a function's derivative. JAX does only some of that for
references, and a rewrite that follows values from result to operand would miss each write.
"""

from typing import Any

import jax
from jax.extend.core import ClosedJaxpr


def without_references(closed: Any) -> Any:
    """The jaxpr with values in place of references. Those that it closes over are read now."""
    # A jaxpr has the effects of all that it calls, but not those on references that it makes.
    effects = {type(effect).__name__ for effect in closed.effects}
    if effects & {"WriteEffect", "AccumEffect"}:
        raise TypeError(
            "The function writes to a reference that was made outside it. A solver evaluates it "
            "at trial points, and differentiates it, so it must keep no state. Make the reference "
            "inside the function, or return the value as aux."
        )
    if "ReadEffect" in effects:
        closed = _with_own_copies(closed)
    elif "InternalMutableArrayEffect" not in effects:
        return closed
    # JAX has no public name for this, so only a function that needs it depends on it.
    from jax._src.state import discharge

    discharge_state: Any = discharge.discharge_state
    try:
        if jax.__version_info__ >= (0, 10):
            return discharge_state(closed, should_discharge=False)
        return ClosedJaxpr(*discharge_state(closed.jaxpr, closed.consts, should_discharge=False))
    except NotImplementedError:
        # JAX cannot look inside a function with a custom derivative, but its rule may replace it.
        return closed


def _with_own_copies(closed: Any) -> Any:
    """The jaxpr, made to copy each reference that it closes over into a new one."""
    values = {
        i: constant[...]
        for i, constant in enumerate(closed.consts)
        if isinstance(jax.typeof(constant), jax.ref.AbstractRef)
    }

    def evaluate(*inputs: Any) -> list[Any]:
        copies = {i: jax.new_ref(value) for i, value in values.items()}
        constants = [copies.get(*pair) for pair in enumerate(closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    return jax.make_jaxpr(evaluate)(*closed.in_avals)
