"""Products, norms and factorisations. The shape picks a small kernel or LAPACK."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.control import own_settings
from jaxdnm.linalg import batched, small, small_product

# Up to this size the unrolled kernels beat LAPACK on a batch and still compile quickly.
SMALL = 4
# A single running sum of more terms than this loses too many digits.
ONE_PASS_LIMIT = 2**12


def epsilon(a: Array | np.ndarray) -> float:
    """The spacing of floats near 1, in the precision of `a`."""
    return float(jnp.finfo(a.dtype).eps)


def transpose(a: Array) -> Array:
    return jnp.swapaxes(a, -1, -2)


def adjoint(a: Array) -> Array:
    return transpose(a).conj()


def hermitian_part(a: Array) -> Array:
    return 0.5 * a + 0.5 * adjoint(a)


def skew_part(a: Array) -> Array:
    return 0.5 * a - 0.5 * adjoint(a)


def diagonal(a: Array) -> Array:
    return (
        jnp.stack([a[..., i, i] for i in range(a.shape[-1])], -1)
        if _is_small(a)
        else (jnp.diagonal(a, axis1=-2, axis2=-1))
    )


def identity_like(a: Array) -> Array:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def _is_small(*matrices: Array) -> bool:
    return all(max(a.shape[-2:]) <= SMALL for a in matrices)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for matrices, never in the reduced precision that accelerators default to."""
    if _is_small(a, b):
        return small_product.matmul(a, b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(a: Array, v: Array) -> Array:
    """`a @ v`, as a reduction that fuses with its neighbours and vectorises over a batch."""
    return jnp.sum(a * v, axis=-1)


def congruence(a: Array, middle: Array) -> Array:
    """`a middle aᴴ`."""
    return matmul(matmul(a, middle), adjoint(a))


def compose(values: Array, vectors: Array) -> Array:
    """The exactly Hermitian matrix with this spectrum."""
    return hermitian_part(matmul(vectors * values[..., None, :], adjoint(vectors)))


def dot(u: Array, v: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The real Frobenius inner product."""
    if axis is None and jnp.size(u) > SMALL**2:
        return jnp.vdot(u, v, precision=lax.Precision.HIGHEST).real
    return jnp.sum((u.conj() * v).real, axis=axis)


def norm(v: Array) -> Array:
    """The Frobenius norm, without overflow or underflow in the squares. Not differentiable."""
    return norms(v)[0]


@jax.jit
def norms(*arrays: Array) -> list[Array]:
    """The `norm` of each of several arrays of one size, in a single pass.

    Blue's method: it sums the squares at three scales, and one of them is in range.
    """
    sizes = [jnp.abs(lax.stop_gradient(v)).ravel() for v in arrays]
    if sizes[0].size == 1:
        return [size[0] for size in sizes]
    shift = jnp.finfo(sizes[0].dtype).maxexp * 5 // 8
    down, up = 2.0**-shift, 2.0**shift
    totals = sums(*((size * scale) ** 2 for size in sizes for scale in (down, 1.0, up)))

    def root(shrunk: Array, plain: Array, grown: Array) -> Array:
        is_small, is_large = grown < jnp.inf, ~(plain < jnp.inf)
        square = jnp.where(is_small, grown, jnp.where(is_large, shrunk, plain))
        one = jnp.ones_like(square)
        return jnp.sqrt(square) * jnp.where(is_small, down, jnp.where(is_large, up, one))

    return [root(*totals[i : i + 3]) for i in range(0, len(totals), 3)]


def sums(*vectors: Array) -> Sequence[Array]:
    """The sum of each vector."""
    return reduce_together(totals=vectors)


def reduce_together(maxima: Sequence[Array] = (), totals: Sequence[Array] = ()) -> list[Array]:
    """The largest entry of each of `maxima`, then the sum of each of `totals`, all of one length.

    One kernel for all of them compiles as quickly as one for each.
    """
    vectors = [*maxima, *totals]
    if vectors[0].size > ONE_PASS_LIMIT:
        return [*map(jnp.max, maxima), *map(jnp.sum, totals)]
    return reduce_along_first(maxima, totals)


def reduce_along_first(maxima: Sequence[Array] = (), totals: Sequence[Array] = ()) -> list[Array]:
    """`reduce_together` for arrays of one shape, in a single pass however long."""
    vectors = [*maxima, *totals]
    starts = [-np.inf] * len(maxima) + [0] * len(totals)
    joins = [lax.max] * len(maxima) + [lax.add] * len(totals)
    return lax.reduce(
        vectors,
        [np.asarray(start, vector.dtype) for start, vector in zip(starts, vectors, strict=True)],
        lambda a, b: [join(*pair) for join, *pair in zip(joins, a, b, strict=True)],
        (0,),
    )


def nonzero(divisor: Array) -> Array:
    """`divisor` with its zeros replaced by ones."""
    return jnp.where(divisor == 0, 1, divisor)


def safe_sqrt(square: Array) -> Array:
    """The square root, with a derivative of zero at zero instead of NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(nonzero(square)))


def finite_or_zero(a: Array) -> tuple[Array, Array]:
    """Iterative LAPACK routines can spin on infinities, so they get zeros instead."""
    finite = jnp.all(jnp.isfinite(a), axis=(-2, -1))[..., None]
    return jnp.where(finite[..., None], a, 0), finite


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition `u, values, vᴴ`. Not differentiable."""
    a, finite = finite_or_zero(lax.stop_gradient(a))
    left, values, right = batched.svd(a)
    return jnp.where(finite[..., None], left, jnp.nan), jnp.where(finite, values, jnp.nan), right


def cholesky(a: Array) -> Array:
    """The lower Cholesky factor, which holds NaN unless `a` is positive definite."""
    a = hermitian_part(a)
    return small.cholesky(a) if _is_small(a) else lax.linalg.cholesky(a, symmetrize_input=False)


def invert_lower(a: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if _is_small(a):
        return small.invert_lower(a)
    identity = jnp.broadcast_to(identity_like(a), a.shape)
    return lax.linalg.triangular_solve(a, identity, left_side=True, lower=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse(a: Array, is_definite: bool = False) -> Array:
    """The inverse of any square matrix. That of a real definite one needs no pivots."""
    if _is_small(a):
        return small.inverse(a)
    if not is_definite:
        return jnp.linalg.inv(a)
    inverse_factor = invert_lower(lax.linalg.cholesky(a, symmetrize_input=False))
    return jnp.einsum(
        "...ki,...kj->...ij", inverse_factor, inverse_factor, precision=lax.Precision.HIGHEST
    )


@inverse.defjvp
@own_settings
def _inverse_jvp(
    is_definite: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    result = inverse(primals[0], is_definite)
    return result, -matmul(matmul(result, tangents[0]), result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def slogdet(a: Array, is_definite: bool = False) -> tuple[Array, Array]:
    """As `jnp.linalg.slogdet`, for real matrices."""
    if is_definite and not _is_small(a):
        factor = lax.linalg.cholesky(a, symmetrize_input=False)
        logs = jnp.log(jnp.sum(factor * identity_like(a), axis=-1))
        return jnp.ones_like(logs[..., 0]), 2 * jnp.sum(logs, axis=-1)
    sign, logarithm = small.slogdet(a) if _is_small(a) else jnp.linalg.slogdet(a)
    return sign, logarithm


@slogdet.defjvp
@own_settings
def _slogdet_jvp(
    is_definite: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sign, logarithm = slogdet(primals[0], is_definite)
    inverted = inverse(primals[0], is_definite)
    change = dot(inverted if is_definite else transpose(inverted), tangents[0], axis=(-2, -1))
    return (sign, logarithm), (jnp.zeros_like(sign), change)
