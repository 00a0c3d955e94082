"""Primitives and rules of our own, by the parts of JAX that may change between versions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.extend.core import Primitive, mapped_aval
from jax.interpreters import ad, batching, mlir

Literal = core.Literal
custom_vmap = jax.custom_batching.custom_vmap
is_linear_operand = ad.is_undefined_primal
define_bilinear = ad.defbilinear

# For our own primitives: a function of the operands and parameters that the kernel compiler runs.
EXPANSIONS: dict[Primitive, Callable[..., Any]] = {}


def is_zero(tangent: Any) -> bool:
    """Whether a rule was handed a tangent that is known to be zero."""
    return isinstance(tangent, SymbolicZero | ad.Zero)


def primitive(
    name: str, evaluate: Callable[..., Array], result_type: Callable[..., Any], *static: str
) -> Primitive:
    """A primitive with one result, which compiles to `evaluate`. It has no other rules yet."""
    new = Primitive(name)
    new.def_impl(jax.jit(evaluate, static_argnames=static))
    new.def_abstract_eval(result_type)
    mlir.register_lowering(new, mlir.lower_fun(evaluate, multiple_results=False))
    return new


def define_derivatives(
    of: Primitive, jvp: Callable[..., Any], transpose: Callable[..., Any]
) -> None:
    ad.primitive_jvps[of], ad.primitive_transposes[of] = jvp, transpose


def define_batching(of: Primitive, rule: Callable[..., Any]) -> None:
    """`rule(batch, operands, axes, **parameters)` is called if any operand is batched."""

    def unless_shared(batch: Any, operands: Sequence[Array], axes: Any, **params: Any) -> Any:
        if all(axis is None for axis in axes):
            results = of.bind(*operands, **params)
            return results, [None] * len(results) if of.multiple_results else None
        return rule(batch, operands, axes, **params)

    batching.fancy_primitive_batchers[of] = unless_shared


def batch_in_front(batch: Any, operand: Array, axis: int | None) -> Array:
    """In a batching rule, `operand` with the batch as its first axis."""
    return batching.bdim_at_front(operand, axis, batch.size, batch.explicit_mesh_axis)


def scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a scan are constant, and how many are carried."""
    if "ft_in" in params:
        constants, carried, _ = map(len, params["ft_in"].unpack())
        return constants, carried
    return params["num_consts"], params["num_carry"]


def type_of_row(kind: Any, length: int) -> Any:
    """The type of one of the `length` rows of an array, whole on every device."""
    return mapped_aval(length, 0, kind.update(sharding=kind.sharding.update(spec=jax.P())))
