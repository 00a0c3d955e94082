"""Factorisations that suit a batch, on each platform. None can be differentiated.

CUDA takes a batch one matrix at a time for an SVD above 32 × 32, and for the Q of any QR.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.control import alone_or_batched, for_each, own_settings
from jaxdnm._jax.primitives import custom_vmap
from jaxdnm._kernel.jacobi import orthogonalise

Factors = tuple[Array, Array, Array]
Result = TypeVar("Result")

# The largest matrices that CUDA batches, and the largest that solvers make dense unasked.
BATCHED_BY_CUDA, LARGEST = 32, 100
# cuSOLVER pads each matrix in a workspace that XLA does not see, and counts it in 32 bits.
MOST_IN_ONE_CALL = 2**14


def _on_one_batch_axis(kernel: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """Merge all batch axes, those of `vmap` too. The result must not be differentiated."""

    @custom_vmap
    def merged(a: Array) -> Result:
        result = kernel(a.reshape(-1, *a.shape[-2:]))
        return jax.tree.map(lambda leaf: leaf.reshape(*a.shape[:-2], *leaf.shape[1:]), result)

    @merged.def_vmap
    @own_settings
    def merge_another(size: int, batched: list[bool], a: Array) -> tuple[Result, Any]:
        result = merged(a)
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(merged)


def in_bounded_calls(kernel: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """For a library's function of any stack of matrices."""

    @_on_one_batch_axis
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
    scale = jnp.maximum(jnp.max(jnp.abs(a)), jnp.finfo(a.dtype).tiny)
    # Each row holds a column of a V, then that of V.
    rows = jnp.hstack([a.T / scale, jnp.eye(n, dtype=a.dtype)])
    rows, _ = orthogonalise(rows, width=n, noise=float(eps))
    values = jnp.linalg.norm(rows[:, :n], axis=1)
    order = jnp.argsort(-values)
    # Normalising would not do: the columns of a lost rank are noise, or zero.
    left, triangle = _reflected_qr(rows[order, :n].T)
    return left * jnp.where(jnp.diag(triangle) < 0, -1, 1), scale * values[order], rows[order, n:]
