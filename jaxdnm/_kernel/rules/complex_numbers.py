"""Complex arithmetic, in terms of the real and imaginary parts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdnm._kernel.arrays import Array, Builder, Complex, Value, parts_of
from jaxdnm._kernel.interpreter import COMPLEX_RULES, Rule, in_jax
from jaxdnm._kernel.rules.arithmetic import convert

complex_rule = functools.partial(in_jax, tables=(COMPLEX_RULES,))


def _convert(graph: Builder, out: Any, x: Value) -> Value:
    if out.dtype == bool:
        return _is_nonzero(graph, out, x)
    dtype = np.finfo(out.dtype).dtype if out.dtype.kind == "c" else out.dtype
    parts = [convert(graph, jax.ShapeDtypeStruct(out.shape, dtype), a) for a in parts_of(x)]
    if out.dtype.kind != "c":
        return parts[0]
    return Complex(*[*parts, graph.full(out.shape, graph.constant(0, dtype))][:2])


def _is_nonzero(graph: Builder, out: Any, x: Value) -> Array:
    real, imag = (convert(graph, out, part) for part in parts_of(x))
    return graph.build(out.shape, bool, lambda i: real.at(i) | imag.at(i))


def _join(graph: Builder, out: Any, real: Array, imag: Array) -> Complex:
    return Complex(*(a.spread(out.shape, range(len(a.shape))) for a in (real, imag)))


_DIRECT: dict[str, Callable[..., Value]] = {
    "convert_element_type": _convert,
    "complex": _join,
    "real": lambda graph, out, z: z.real,
    "imag": lambda graph, out, z: z.imag,
}
for _name, _function in _DIRECT.items():
    COMPLEX_RULES[_name] = Rule(_function, _function)


@complex_rule("conj")
def _conj(z: jax.Array, *, input_dtype: Any) -> jax.Array:
    return lax.complex(z.real, -z.imag)


@complex_rule("mul")
def _mul(z: jax.Array, w: jax.Array) -> jax.Array:
    a, b, c, d = lax.real(z), lax.imag(z), lax.real(w), lax.imag(w)
    return lax.complex(a * c - b * d, a * d + b * c)


@complex_rule("div")
def _div(z: jax.Array, w: jax.Array) -> jax.Array:
    """The divisor is scaled first, so that its square neither overflows nor underflows."""
    scale = jnp.maximum(abs(w.real), abs(w.imag))
    c, d = jnp.where(scale == 0, 1, w.real / scale), jnp.where(scale == 0, 0, w.imag / scale)
    size = (c * c + d * d) * scale
    return lax.complex((z.real * c + z.imag * d) / size, (z.imag * c - z.real * d) / size)


@complex_rule("dot_general")
def _dot(z: jax.Array, w: jax.Array, *, dimension_numbers: Any) -> jax.Array:
    dot = functools.partial(lax.dot_general, dimension_numbers=dimension_numbers)
    z, w = (a.astype(jnp.result_type(z, w)) for a in (z, w))
    real = dot(z.real, w.real) - dot(z.imag, w.imag)
    return lax.complex(real, dot(z.real, w.imag) + dot(z.imag, w.real))


@complex_rule("reduce_prod")
def _product(z: jax.Array, *, axes: Any) -> jax.Array:
    for axis in sorted(axes, reverse=True):
        rows = jnp.moveaxis(z, axis, 0)
        z = lax.scan(
            lambda total, row: (total * row, None), jnp.ones_like(rows, shape=rows.shape[1:]), rows
        )[0]
    return z


@complex_rule("abs")
def _abs(z: jax.Array) -> jax.Array:
    return jnp.hypot(z.real, z.imag)


@complex_rule("sign")
def _sign(z: jax.Array) -> jax.Array:
    size = jnp.where(z == 0, 1, abs(z))
    return lax.complex(z.real / size, z.imag / size)


@complex_rule("eq")
def _eq(z: jax.Array, w: jax.Array) -> jax.Array:
    return (z.real == w.real) & (z.imag == w.imag)


@complex_rule("ne")
def _ne(z: jax.Array, w: jax.Array) -> jax.Array:
    return ~(z == w)


@complex_rule("square")
def _square(z: jax.Array) -> jax.Array:
    return z * z


@complex_rule("integer_pow")
def _integer_pow(z: jax.Array, *, y: int) -> jax.Array:
    result = z if y else jnp.ones_like(z)
    for bit in f"{abs(y):b}"[1:]:
        result = result * result * z if bit == "1" else result * result
    return 1 / result if y < 0 else result


@complex_rule("exp")
def _exp(z: jax.Array) -> jax.Array:
    size = jnp.exp(z.real)
    return lax.complex(size * jnp.cos(z.imag), jnp.where(z.imag == 0, 0, size * jnp.sin(z.imag)))


@complex_rule("log")
def _log(z: jax.Array) -> jax.Array:
    return lax.complex(jnp.log(abs(z)), jnp.arctan2(z.imag, z.real))


@complex_rule("sqrt")
def _sqrt(z: jax.Array) -> jax.Array:
    """The larger part has no cancellation, and gives the smaller."""
    larger = jnp.sqrt(abs(z) / 2 + abs(z.real) / 2)
    smaller = jnp.where(larger == 0, 0, abs(z.imag) / (2 * larger))
    real, imag = jnp.where(z.real < 0, smaller, larger), jnp.where(z.real < 0, larger, smaller)
    return lax.complex(real, jnp.where(z.imag < 0, -imag, imag))


@complex_rule("rsqrt")
def _rsqrt(z: jax.Array) -> jax.Array:
    return 1 / jnp.sqrt(z)
