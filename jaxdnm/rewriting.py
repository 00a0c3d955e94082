"""Swaps `jnp.linalg.inv` and `slogdet` in a traced function for equivalents that suit Newton.

JAX differentiates both through triangular solves, and a Hessian product then makes eight
LAPACK calls. The equivalents invert once and multiply, and use the kernels for tiny
matrices. A call is recognised by the identity of its trace, so a miss only costs speed.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdnm.linalg import basic

_EQUIVALENTS = {
    "inv": (jnp.linalg.inv, jax.jit(lambda a: basic.inverse(a))),
    "slogdet": (jnp.linalg.slogdet, jax.jit(lambda a: basic.slogdet(a))),
}


def with_cheap_derivatives(jaxpr: Any) -> Any:
    return jaxpr.replace(eqns=[_rewrite(equation) for equation in jaxpr.eqns])


def _rewrite(equation: Any) -> Any:
    if equation.primitive.name != "jit":
        return equation
    called, operands = equation.params["jaxpr"], [variable.aval for variable in equation.invars]
    original, equivalent = _EQUIVALENTS.get(equation.params["name"], (None, None))
    is_match = (
        original is not None
        and len(operands) == 1
        and _is_real_square(operands[0])
        and called is _trace(original, operands[0])
    )
    inner = (
        _trace(equivalent, operands[0]) if is_match else called.map_jaxpr(with_cheap_derivatives)
    )
    return equation.replace(params={**equation.params, "jaxpr": inner})


def _is_real_square(operand: Any) -> bool:
    square = operand.ndim >= 2 and operand.shape[-1] == operand.shape[-2] > 0
    return square and jnp.issubdtype(operand.dtype, jnp.floating)


def _trace(jitted: Any, operand: Any) -> Any:
    spec = jax.ShapeDtypeStruct(operand.shape, operand.dtype, weak_type=operand.weak_type)
    return jax.make_jaxpr(lambda a: jitted(a))(spec).eqns[0].params.get("jaxpr")
