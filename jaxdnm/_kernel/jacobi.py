"""The one-sided Jacobi method, written in JAX for one small matrix.

It rotates pairs of rows until all are orthogonal. If A = Bᴴ B, the rotated rows of B are then the
eigenvectors of A, and their squared lengths its eigenvalues. Small eigenvalues of a graded matrix
keep their relative accuracy (Demmel and Veselić, 1992), and rows that are nearly orthogonal need
only one sweep.

The compiler's rules for `eigh` and `svd` use it, and so does `linalg`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import repeat, when, while_loop

# Convergence is quadratic, and takes about six sweeps.
MOST_SWEEPS = 30


class _Sweep(NamedTuple):
    """Row j stands for `rows[j]` times √`weights[j]`, which halves the work of a rotation."""

    rows: Array
    weights: Array
    # The largest so far: of the angle between two rows, and of a rotation.
    squared_cosine: Array
    squared_sine: Array


def orthogonalise(
    rows: Array, allowed: Array | float = 0.0, width: int | None = None, noise: float = 0.0
) -> tuple[Array, Array]:
    """`rows` after a unitary map that makes them orthogonal; and a bound on the cosines left.

    Args:
        rows: A matrix with at most as many rows as columns.
        allowed: The cosine at which it may stop early. The bound is zero if only rounding is left.
        width: How many columns count. The others are only rotated along.
        noise: A length below which a row need not be orthogonal to the others.
    """
    n, limits = len(rows), jnp.finfo(rows.dtype)
    zero = jnp.zeros((), limits.dtype)
    if n == 1:
        return rows, zero
    rotate = functools.partial(_rotate_pairs, width=width, floor=noise**2 + limits.tiny)

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rows, weights, _, count = state
        end = repeat(n - 1 + n % 2, rotate, _Sweep(rows, weights, zero, zero))
        # A rotation passes a share of each cosine on to other pairs, and that is all it leaves.
        left = jnp.sqrt(end.squared_cosine * jnp.maximum(end.squared_cosine, end.squared_sine))
        return end.rows, end.weights, jnp.where(left > (n + 2) * limits.eps, left, 0), count + 1

    def goes_on(state: tuple[Array, Array, Array, Array]) -> Array:
        _, _, left, count = state
        return (left > allowed) & (count < MOST_SWEEPS)

    start = rows, jnp.ones(n, limits.dtype), zero + jnp.inf, jnp.int32(0)
    rows, weights, left, _ = while_loop(goes_on, sweep, start)
    return _scaled(jnp.sqrt(weights), rows), left


def _rotate_pairs(state: _Sweep, width: int | None, floor: float) -> _Sweep:
    """Row j meets row j + half. Then they move on, as the players of a round robin do."""
    half, limits = len(state.rows) // 2, jnp.finfo(state.rows.dtype)
    x, y, idle_row = jnp.split(state.rows, (half, 2 * half))
    p, q, idle_weight = jnp.split(state.weights, (half, 2 * half))

    # The pair's Gram matrix, scaled to a trace of one so that no square below is out of range.
    first = p * squared_lengths(x[:, :width]) + floor
    second = q * squared_lengths(y[:, :width]) + floor
    scale = 1 / (first + second)
    first, second = first * scale, second * scale
    cross = jnp.sum(x[:, :width].conj() * y[:, :width], axis=1) * scale
    coupling = p * q * _squared(cross)

    # The smaller of the two rotations that make it diagonal.
    gap = jnp.abs(second - first) / 2 + limits.eps**2
    radius = jnp.sqrt(gap * gap + coupling)
    reciprocal = 1 / (radius * (radius + gap))
    tangent = cross * (jnp.where(second < first, -radius, radius) * reciprocal)
    squared_sines = coupling * reciprocal / 2

    x, y = x - (q * tangent.conj())[:, None] * y, y + (p * tangent)[:, None] * x
    return _Sweep(
        _next_round(x, y, idle_row),
        _next_round(p - p * squared_sines, q - q * squared_sines, idle_weight),
        jnp.maximum(state.squared_cosine, jnp.max(coupling / (first * second + limits.tiny))),
        jnp.maximum(state.squared_sine, jnp.max(squared_sines)),
    )


def _next_round(top: Array, bottom: Array, idle: Array) -> Array:
    """With an odd count, one sits out in each round. A whole sweep restores the order."""
    if len(idle):
        return jnp.concatenate([bottom[:1], top[:-1], bottom[1:], idle, top[-1:]])
    if len(top) == 1:
        return jnp.concatenate([top, bottom])
    return jnp.concatenate([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])


def squared_lengths(rows: Array) -> Array:
    return jnp.sum(_squared(rows), axis=-1)


def _squared(a: Array) -> Array:
    return a.real * a.real + a.imag * a.imag if jnp.iscomplexobj(a) else a * a


def _scaled(factors: Array, rows: Array) -> Array:
    return factors[:, None] * rows


def spectrum_of_gram(rows: Array, allowed: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """λ and V with rowsᴴ rows = Vᴴ diag(λ) V, for independent rows; and the cosine left."""
    rows, left = orthogonalise(rows, allowed)
    values = squared_lengths(rows)
    return values, _scaled(1 / jnp.sqrt(values), rows), left


def eigh(a: Array) -> tuple[Array, Array]:
    """The eigenvalues of a Hermitian matrix, in no order, and its eigenvectors as columns.

    A matrix that has no Cholesky factor is shifted until it has one. Its eigenvalues are then
    Rayleigh quotients, which are accurate relative to the largest.
    """
    unit = _unit_of(a)
    a = a * (1 / unit)
    factor = lax.linalg.cholesky(a, symmetrize_input=False)
    is_shifted = ~(factor[-1, -1].real > 0)

    def shifted_factor() -> Array:
        # No eigenvalue exceeds the largest sum of a row, by Gershgorin's theorem.
        bound = jnp.max(jnp.sum(jnp.abs(a.real) + jnp.abs(a.imag), axis=1))
        shift = jnp.maximum(1.0625 * bound, 1) * jnp.eye(len(a), dtype=a.dtype)
        return lax.linalg.cholesky(a + shift, symmetrize_input=False)

    values, rows, _ = spectrum_of_gram(when(is_shifted, shifted_factor, factor).conj().T)

    def quotient(row: Array) -> Array:
        return jnp.sum(row * jnp.sum(a * row.conj(), axis=1)).real / squared_lengths(row)

    return unit * when(is_shifted, lambda: lax.map(quotient, rows), values), rows.conj().T


def _unit_of(a: Array) -> Array:
    """A power of two that brings a small matrix up to one, and a huge one a little down.

    Scaling down further would lose the least entries of a graded matrix. NaN unless `a` is finite.
    """
    largest, limits = jnp.max(jnp.maximum(jnp.abs(a.real), jnp.abs(a.imag))), jnp.finfo(a.dtype)
    ratio = largest / jnp.clip(largest, 1, limits.max * limits.eps)
    return jnp.where(largest < limits.tiny, 1, power_of_two_below(ratio)) + 0 * largest


def power_of_two_below(x: Array) -> Array:
    """Of a positive float. Scaling by it makes no rounding error."""
    bits, digits = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, bits) >> digits << digits, x.dtype)
