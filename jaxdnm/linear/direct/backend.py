"""The operations of the direct solvers, twice: for JAX to trace, and for NumPy on the host."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax import control
from jaxdnm.linalg import basic

# A JAX array, or on the host a NumPy array.
Numbers = Any


class Backend(NamedTuple):
    xp: ModuleType
    norms: Callable[..., Sequence[Numbers]]
    sums: Callable[..., Sequence[Numbers]]
    maxima: Callable[[Sequence[Numbers]], Sequence[Numbers]]
    select: Callable[..., Any]
    when: Callable[..., Any]
    while_loop: Callable[..., Any]
    fold: Callable[..., Any]  # As `functools.reduce`.


def _traced_loop(goes_on: Callable[..., Any], advance: Callable[..., Any], start: Any) -> Any:
    return control.while_loop(goes_on, advance, control.batched_alike(start))


def _traced_fold(join: Callable[..., Array], items: Array, start: Array) -> Array:
    return lax.scan(lambda total, item: (join(total, item), None), start, items)[0]


def _host_loop(goes_on: Callable[..., Any], advance: Callable[..., Any], state: Any) -> Any:
    while goes_on(state):
        state = advance(state)
    return state


TRACED = Backend(
    xp=jnp,
    norms=basic.norms,
    sums=basic.sums,
    maxima=basic.reduce_together,
    select=control.select,
    when=control.when,
    while_loop=_traced_loop,
    fold=_traced_fold,
)
HOST = Backend(
    xp=np,
    norms=lambda *vectors: [np.linalg.norm(vector) for vector in vectors],
    sums=lambda *vectors: [np.sum(vector) for vector in vectors],
    maxima=lambda vectors: [np.max(vector) for vector in vectors],
    select=lambda condition, if_true, if_false: if_true if condition else if_false,
    when=lambda condition, compute, otherwise: compute() if condition else otherwise,
    while_loop=_host_loop,
    fold=functools.reduce,
)
