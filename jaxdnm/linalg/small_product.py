"""The product of tiny matrices, as a reduction that fuses with its neighbours.

It is a primitive so that its derivatives and its transpose are such products too.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import primitives
from jaxdnm._jax.meshes import vary_like


def matmul(a: Array, b: Array) -> Array:
    dtype, rank = jnp.result_type(a, b), max(a.ndim, b.ndim)
    operands = [lax.broadcast_to_rank(jnp.asarray(x, dtype), rank) for x in (a, b)]
    # The transpose of this cast sums the gradient of an operand that the devices share.
    return _product.bind(*vary_like(operands, operands))


def _evaluate(a: Array, b: Array) -> Array:
    terms = a[..., :, :, None] * b[..., None, :, :]
    # Spelt as a plain sum, this would go to a CPU library that is slow on such short axes.
    return lax.reduce(terms, jnp.zeros((), terms.dtype), lambda x, y: x - (-y), (terms.ndim - 2,))


def _result_type(a: Any, b: Any) -> Any:
    shape = (*jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    return (a if a.size >= b.size else b).update(shape=shape, weak_type=False)


def _sum_to(cotangent: Array, operand: Any) -> Array:
    sizes = zip(operand.aval.shape, cotangent.shape, strict=True)
    spread = tuple(axis for axis, (own, full) in enumerate(sizes) if own != full)
    return jnp.sum(cotangent, spread, keepdims=True) if spread else cotangent


def _batch(batch: Any, operands: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    return _product.bind(*(x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs)), 0


# The operands have one dtype and rank, and vary over the same devices. Their batch axes broadcast.
_product = primitives.primitive("small_matmul", _evaluate, _result_type)
primitives.EXPANSIONS[_product] = jnp.matmul
primitives.define_bilinear(
    _product,
    lambda cotangent, a, b: _sum_to(_product.bind(cotangent, b.mT), a),
    lambda cotangent, a, b: _sum_to(_product.bind(a.mT, cotangent), b),
)
primitives.define_batching(_product, _batch)
