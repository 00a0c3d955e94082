"""A singular value decomposition that suits a batch, on each platform.

CUDA batches its own only up to 32 × 32, and takes larger matrices one at a time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import own_settings, repeat, while_loop
from jaxdnm._jax.primitives import custom_vmap
from jaxdnm.linalg import small

Factors = tuple[Array, Array, Array]

# The largest matrices that CUDA batches, and the largest that solvers make dense unasked.
BATCHED_BY_CUDA, LARGEST = 32, 100
# Convergence is quadratic, and takes about ten sweeps.
MOST_SWEEPS = 40


def library_svd(a: Array) -> Factors:
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    return left, values, right


def svd(a: Array) -> Factors:
    """`library_svd`, but for a batch that the platform would handle badly."""
    return _svd_of_one(a) if a.ndim == 2 else library_svd(a)


@custom_vmap
def _svd_of_one(a: Array) -> Factors:
    return library_svd(a)


@_svd_of_one.def_vmap
@own_settings
def _svd_of_many(size: int, batched: list[bool], a: Array) -> tuple[Factors, tuple[bool, ...]]:
    """On a CPU a batched call waits for a second thread, and hangs if every core does the same."""
    suits = BATCHED_BY_CUDA < a.shape[-2] == a.shape[-1] <= LARGEST and not jnp.iscomplexobj(a)
    on_gpu = jax.vmap(jacobi_svd) if suits else library_svd
    factors = backend.by_platform(
        a, cpu=lambda a: lax.map(_svd_of_one, a), gpu=on_gpu, tpu=library_svd
    )
    return factors, (True, True, True)


def jacobi_svd(a: Array) -> Factors:
    """Of a real square matrix, by Hestenes's method: rotate its columns until orthogonal."""
    n, eps = len(a), jnp.finfo(a.dtype).eps
    half, scale = (n + 1) // 2, jnp.maximum(jnp.max(jnp.abs(a)), jnp.finfo(a.dtype).tiny)
    # Each row holds a column of a V, then that of V. An odd count gets a row of zeros.
    rows = jnp.pad(jnp.hstack([a.T / scale, jnp.eye(n, dtype=a.dtype)]), ((0, n % 2), (0, 0)))

    def rotate_pairs(state: tuple[Array, Array]) -> tuple[Array, Array]:
        top, bottom = state[0][:half], state[0][half:]
        pairs = ((top, top), (bottom, bottom), (top, bottom))
        first, second, cross = (jnp.sum(u[:, :n] * v[:, :n], 1, keepdims=True) for u, v in pairs)
        skewed = jnp.abs(cross) > n**0.5 * eps * jnp.sqrt(first) * jnp.sqrt(second) + eps**2
        cosine, tangent = small.rotation(first, second, jnp.where(skewed, cross, 0))
        top, bottom = cosine * (top - tangent * bottom), cosine * (bottom + tangent * top)
        # The next seating of a round robin, which is back at the first after a sweep.
        seats = [top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]]
        return jnp.concatenate(seats), state[1] | jnp.any(skewed)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *repeat(2 * half - 1, rotate_pairs, (state[0], jnp.asarray(False))), state[2] + 1

    start = rows, jnp.asarray(True), jnp.int32(0)
    rows = while_loop(lambda state: state[1] & (state[2] < MOST_SWEEPS), sweep, start)[0][:n]
    values = jnp.linalg.norm(rows[:, :n], axis=1)
    order = jnp.argsort(-values)
    # Normalising would not do: the columns of a lost rank are noise, or zero.
    left, triangle = jnp.linalg.qr(rows[order, :n].T)
    return left * jnp.where(jnp.diag(triangle) < 0, -1, 1), scale * values[order], rows[order, n:]
