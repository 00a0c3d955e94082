"""Small real matrices with the batch on the last axis, so that each fills a lane of a vector.

An array is n × n × lanes. One without lanes is a single matrix, real or complex, of any size.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import for_each, repeat, while_loop
from jaxdnm.linalg import basic, small

# Convergence is quadratic, and takes about six sweeps.
MOST_SWEEPS = 30


def adjoint(a: Array) -> Array:
    return a.swapaxes(0, 1).conj()


def hermitian_part(a: Array) -> Array:
    return 0.5 * a + 0.5 * adjoint(a)


def identity_like(a: Array) -> Array:
    return jnp.eye(len(a), dtype=a.dtype).reshape(a.shape[:2] + (1,) * (a.ndim - 2))


def dot(a: Array, b: Array) -> Array:
    return jnp.sum((a.conj() * b).real, axis=(0, 1))


def matmul(a: Array, b: Array) -> Array:
    if a.ndim == 2:
        return basic.matmul(a, b)
    return jnp.sum(a[:, :, None] * b, axis=1)


def cholesky(a: Array) -> Array:
    """The lower factor, which holds NaN unless `a` is positive definite."""
    if a.ndim == 2:
        return basic.cholesky(a)
    return jnp.where(_lower(a), _eliminate(a, inverts=False).swapaxes(0, 1), 0)


def whitener(a: Array) -> Array:
    """The inverse of `cholesky`, for no more work."""
    return jnp.where(_lower(a), _eliminate(a, inverts=True), 0)


def _lower(a: Array) -> np.ndarray:
    return np.tri(len(a), dtype=bool)[..., None]


def _eliminate(a: Array, inverts: bool) -> Array:
    """Lᵀ in the upper triangle. If it `inverts`, L⁻¹ in the lower one, and on the diagonal.

    Unrolled, as in `small.py`, seven columns would take a CPU's compiler many seconds.
    """
    index = np.arange(len(a), dtype=np.int32)[:, None]

    def eliminate(j: Array, rest: Array) -> Array:
        row = _row(rest, j)
        root = jnp.sqrt(jnp.where(_row(row, j) > 0, _row(row, j), jnp.nan))
        row = (jnp.where(index == j, 1, row) if inverts else row) / root
        left = jnp.where(index == j, 0, rest) - row[:, None] * row
        return jnp.where(index[:, None] > j, left, jnp.where(index[:, None] == j, row, rest))

    return for_each(len(a), eliminate, a)


def invert_lower(a: Array) -> Array:
    if a.ndim == 2:
        return basic.invert_lower(a)
    index = np.arange(len(a), dtype=np.int32)[:, None, None]

    def substitute(j: Array, rest: Array) -> Array:
        column = _row(a, j, axis=1)
        row = _row(rest, j) / _row(column, j)
        return jnp.where(index == j, row, rest - column[:, None] * row)

    return for_each(len(a), substitute, identity_like(a) + 0 * a)


def _row(a: Array, j: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(a, j, axis, keepdims=False, allow_negative_indices=False)


def orthogonalise(b: Array, allowed: Array) -> tuple[Array, Array]:
    """`b` times a rotation that makes its columns orthogonal, by one-sided Jacobi sweeps.

    The columns are then the eigenvectors of b bᵀ, and their squared lengths its eigenvalues.
    Small ones keep their relative accuracy, and a nearly orthogonal `b` needs one sweep.
    Cosines up to `allowed` may be left. Also returns each lane's largest, or zero if rounding.
    """
    n, none_left = len(b), jnp.zeros(b.shape[2], b.dtype)
    if n == 1:
        return b, none_left
    zeros = jnp.zeros((n // 2, b.shape[2]), b.dtype)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        b, cosines, tangents = repeat(n - 1 + n % 2, _rotate_pairs, (state[0], zeros, zeros))
        # Each rotation passes its share of one cosine on to others, and that is all it leaves.
        left = jnp.sqrt(jnp.max(cosines, axis=0) * jnp.max(tangents, axis=0))
        return b, jnp.where(left > (n + 2) * basic.epsilon(b), left, 0), state[2] + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(state[1] > allowed) & (state[2] < MOST_SWEEPS)

    return while_loop(goes_on, sweep, (b, none_left + jnp.inf, jnp.int32(0)))[:2]


def _rotate_pairs(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """One round of a round robin, and the largest squared cosines and tangents so far."""
    b, cosines, tangents = state
    n, half = len(b), len(b) // 2
    top, bottom, bye = b[:, :half], b[:, half : 2 * half], b[:, 2 * half :]
    zeros = (np.zeros((), b.dtype),) * 3
    products = top * top, bottom * bottom, top * bottom
    first, second, cross = lax.reduce(products, zeros, lambda x, y: (*map(lax.add, x, y),), (0,))
    cosine, tangent = small.rotation(first, second, cross)
    scale = 1 / (first + second)
    first, second, cross = first * scale, second * scale, cross * scale
    top, bottom = cosine * (top - tangent * bottom), cosine * (bottom + tangent * top)
    if n % 2:
        seats = [bottom[:, :1], top[:, :-1], bottom[:, 1:], bye, top[:, -1:]]
    elif n > 2:
        seats = [top[:, :1], bottom[:, :1], top[:, 1:-1], bottom[:, 1:], top[:, -1:]]
    else:
        seats = [top, bottom]
    return (
        jnp.concatenate(seats, axis=1),
        jnp.maximum(cosines, cross * cross / (first * second)),
        jnp.maximum(tangents, tangent * tangent),
    )
