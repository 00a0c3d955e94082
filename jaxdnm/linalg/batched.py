"""Factorisations that suit a batch, on each platform. None can be differentiated.

CUDA takes a batch one matrix at a time for an SVD above 32 × 32, and for the Q of any QR.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import alone_or_batched, for_each, own_settings, repeat, while_loop
from jaxdnm._jax.primitives import custom_vmap
from jaxdnm.linalg import small

Factors = tuple[Array, Array, Array]
Result = TypeVar("Result")

# The largest matrices that CUDA batches, and the largest that solvers make dense unasked.
BATCHED_BY_CUDA, LARGEST = 32, 100
# cuSOLVER pads each matrix in a workspace that XLA does not see, and counts it in 32 bits.
MOST_IN_ONE_CALL = 2**14
# Convergence is quadratic, and takes about ten sweeps.
MOST_SWEEPS = 40


def in_bounded_calls(kernel: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """For a library's function of any stack of matrices."""

    @small.on_one_batch_axis
    def bounded(a: Array) -> Result:
        is_few = len(a) <= MOST_IN_ONE_CALL
        return kernel(a) if is_few else lax.map(kernel, a, batch_size=MOST_IN_ONE_CALL)

    return lambda a: kernel(a) if backend.takes_cpu_path() else bounded(a)


def qr(a: Array) -> tuple[Array, Array]:
    """The thin factors of one matrix that is not wide."""
    if backend.takes_cpu_path():
        return _library_qr(a)
    return alone_or_batched(_library_qr, jax.vmap(_reflected_qr))(a)


def _library_qr(a: Array) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(a)
    return basis, triangle


def _reflected_qr(a: Array) -> tuple[Array, Array]:
    (reflectors, scales), (m, n) = jnp.linalg.qr(a, mode="raw"), a.shape
    vectors = jnp.triu(reflectors, 1) + jnp.eye(n, m, dtype=a.dtype)

    def reflect(i: Array, basis: Array) -> Array:
        v = vectors[n - 1 - i]
        return basis - scales[n - 1 - i] * v[:, None] * jnp.sum(v.conj()[:, None] * basis, axis=0)

    return for_each(n, reflect, jnp.eye(m, n, dtype=a.dtype)), jnp.triu(reflectors.T[:n])


def library_svd(a: Array) -> Factors:
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    return left, values, right


_bounded_svd = in_bounded_calls(library_svd)
eigh = in_bounded_calls(functools.partial(lax.linalg.eigh, symmetrize_input=False))


def svd(a: Array) -> Factors:
    """`library_svd`, but for a batch that the platform would handle badly."""
    if a.ndim == 2:
        return _svd_of_one(a)
    return library_svd(a) if backend.takes_cpu_path() else jax.vmap(svd)(a)


@custom_vmap
def _svd_of_one(a: Array) -> Factors:
    return library_svd(a)


@_svd_of_one.def_vmap
@own_settings
def _svd_of_many(size: int, batched: list[bool], a: Array) -> tuple[Factors, tuple[bool, ...]]:
    """On a CPU a batched call waits for a second thread, and hangs if every core does the same."""
    factors = backend.by_platform(
        a, cpu=lambda a: lax.map(_svd_of_one, a), gpu=jax.vmap(_svd_for_cuda), tpu=library_svd
    )
    return factors, (True, True, True)


def _svd_for_cuda(a: Array) -> Factors:
    (m, n), most = a.shape, BATCHED_BY_CUDA if jnp.iscomplexobj(a) else LARGEST
    if max(m, n) <= BATCHED_BY_CUDA or min(m, n) > most:
        return _bounded_svd(a)
    if m < n:
        left, values, right = _svd_for_cuda(a.T)
        return right.T, values, left.T
    if m == n:
        return jacobi_svd(a)
    basis, triangle = _reflected_qr(a)
    left, values, right = _svd_for_cuda(triangle)
    return basis @ left, values, right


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
    left, triangle = _reflected_qr(rows[order, :n].T)
    return left * jnp.where(jnp.diag(triangle) < 0, -1, 1), scale * values[order], rows[order, n:]
