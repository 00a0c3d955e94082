"""Equivalents of `jnp.linalg.inv` and `slogdet` that suit Newton's method.

JAX differentiates both through triangular solves, and a Hessian product then makes eight
LAPACK calls. The equivalents invert once and multiply. They use the kernels for tiny matrices,
and a Cholesky factor for the point itself on `SPD`. A call is recognised by the identity of its
trace, so a miss only costs speed.
"""

import os
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdnm.linalg import basic
from jaxdnm.meshes import placed_by_compiler
from jaxdnm.tracing.keys import JAX_SOURCE, source_file

_HOME = os.path.join(JAX_SOURCE, "_src", "numpy", "linalg.py")
_EQUIVALENTS = {
    name: jax.jit(placed_by_compiler(equivalent, keeps_batch=True), static_argnums=1)
    for name, equivalent in {
        "inv": lambda a, is_definite: [basic.inverse(a, is_definite)],
        "slogdet": lambda a, is_definite: list(basic.slogdet(a, is_definite)),
    }.items()
}
_recognised: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def cheaper_equivalent(equation: Any) -> Callable[..., list[Any]] | None:
    """What to call in place of this `jit` equation, if anything."""
    called = equation.params["jaxpr"].jaxpr
    if equation.params["name"] not in _EQUIVALENTS or source_file(called.debug_info) != _HOME:
        return None
    if called not in _recognised:
        _recognised[called] = _is_plain_call(getattr(jnp.linalg, equation.params["name"]), called)
    return _EQUIVALENTS[equation.params["name"]] if _recognised[called] else None


def _is_plain_call(original: Any, called: Any) -> bool:
    """A derivative or a batch that the user took of the call has its name and place too."""
    types = [variable.aval for variable in called.invars]
    if len(types) != 1 or not _is_real_square(types[0]):
        return False
    return jax.make_jaxpr(lambda a: original(a))(*types).eqns[0].params["jaxpr"].jaxpr is called


def _is_real_square(operand: Any) -> bool:
    square = operand.ndim >= 2 and operand.shape[-1] == operand.shape[-2] > 0
    return square and jnp.issubdtype(operand.dtype, jnp.floating)
