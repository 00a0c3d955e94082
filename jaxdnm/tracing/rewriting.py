"""Equivalents of `jnp.linalg.inv` and `slogdet` that suit Newton's method.

JAX differentiates both through triangular solves, and a Hessian product then makes eight
LAPACK calls. The equivalents invert once and multiply. They use the kernels for tiny matrices,
and a Cholesky factor for the point itself on `SPD`. Where the solver already holds the point's
inverse and log-determinant, they and their kin in `jaxdnm.linalg` just read those.

A call is recognised by the identity of its
trace, so a miss only costs speed.
"""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdnm.linalg import basic, functions
from jaxdnm.linalg.definite import Definite
from jaxdnm.meshes import placed_by_compiler
from jaxdnm.tracing.replay import Substitute


def _cheaper(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    return jax.jit(placed_by_compiler(function, keeps_batch=True), static_argnums=1)


def _inverse(known: Definite) -> list[Any]:
    return [known.inverse]


# For the name of a `jit` call: the public function that makes it, and what replaces it.
_EQUIVALENTS: dict[str, tuple[Callable[..., Any], Substitute]] = {
    "inv": (jnp.linalg.inv, Substitute(_cheaper(lambda a, d: [basic.inverse(a, d)]), _inverse)),
    "slogdet": (
        jnp.linalg.slogdet,
        Substitute(
            _cheaper(lambda a, is_definite: list(basic.slogdet(a, is_definite))),
            lambda known: [jnp.ones_like(known.logdet), known.logdet],
        ),
    ),
    "_inv": (functions.inv, Substitute(lambda a, _: [functions.inv(a)], _inverse)),
    "_jitted_logdet": (
        functions.logdet,
        Substitute(lambda a, _: [functions.logdet(a)], lambda known: [known.logdet]),
    ),
}
_recognised: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def cheaper_equivalent(equation: Any) -> Substitute | None:
    """What to call in place of this `jit` equation, if anything."""
    called = equation.params["jaxpr"].jaxpr
    if equation.params["name"] not in _EQUIVALENTS:
        return None
    original, equivalent = _EQUIVALENTS[equation.params["name"]]
    if called not in _recognised:
        _recognised[called] = _is_plain_call(original, called)
    return equivalent if _recognised[called] else None


def _is_plain_call(original: Any, called: Any) -> bool:
    """A derivative or a batch that the user took of the call has its name and place too."""
    types = [variable.aval for variable in called.invars]
    if len(types) != 1 or not _is_real_square(types[0]):
        return False
    return jax.make_jaxpr(lambda a: original(a))(*types).eqns[-1].params["jaxpr"].jaxpr is called


def _is_real_square(operand: Any) -> bool:
    square = operand.ndim >= 2 and operand.shape[-1] == operand.shape[-2] > 0
    return square and jnp.issubdtype(operand.dtype, jnp.floating)
