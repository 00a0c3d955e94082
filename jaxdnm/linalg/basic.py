"""Products, norms and factorisations. The shape picks a small kernel or LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm.control import own_settings
from jaxdnm.linalg import jacobi_svd, small, small_product

# Up to this size the unrolled kernels beat LAPACK on a batch and still compile quickly.
SMALL = 4
# A single running sum of more terms than this loses too many digits.
ONE_PASS_LIMIT = 2**12


def epsilon(a: Array) -> float:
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


@jax.jit
def norm(v: Array) -> Array:
    """The Frobenius norm, without overflow or underflow in the squares. Not differentiable.

    Blue's method: one pass sums the squares at three scales, and one of them is in range.
    """
    sizes = jnp.abs(lax.stop_gradient(v)).ravel()
    shift = jnp.finfo(sizes.dtype).maxexp * 5 // 8
    scales = (2.0**-shift, 1.0, 2.0**shift)
    squares = tuple((sizes * scale) ** 2 for scale in scales)
    if sizes.size > ONE_PASS_LIMIT:
        shrunk, plain, grown = map(jnp.sum, squares)
    else:
        zeros = (jnp.zeros((), sizes.dtype),) * 3
        shrunk, plain, grown = lax.reduce(
            squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,)
        )
    fallback = jnp.where(plain < jnp.inf, jnp.sqrt(plain), jnp.sqrt(shrunk) / scales[0])
    return jnp.where(grown < jnp.inf, jnp.sqrt(grown) / scales[2], fallback)


def nonzero(divisor: Array) -> Array:
    """`divisor` with its zeros replaced by ones."""
    return jnp.where(divisor == 0, 1, divisor)


def safe_sqrt(square: Array) -> Array:
    """The square root, with a derivative of zero at zero instead of NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(nonzero(square)))


def generic_array(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """A fixed array with no structure, so that no problem's symmetry can hide from it."""
    array = jnp.asarray(np.random.default_rng(0).standard_normal(shape), dtype)
    # XLA would spend seconds folding the arithmetic on a large constant.
    return lax.optimization_barrier(array)


def _finite_or_zero(a: Array) -> tuple[Array, Array]:
    """Iterative LAPACK routines can spin on infinities, so they get zeros instead."""
    finite = jnp.all(jnp.isfinite(a), axis=(-2, -1))[..., None]
    return jnp.where(finite[..., None], a, 0), finite


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors of a Hermitian matrix. Not differentiable."""
    a = lax.stop_gradient(a)
    if _is_small(a):
        return small.eigh(a)
    a, finite = _finite_or_zero(a)
    vectors, values = lax.linalg.eigh(a, symmetrize_input=False)
    return jnp.where(finite, values, jnp.nan), vectors


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition `u, values, vᴴ`. Not differentiable."""
    a, finite = _finite_or_zero(lax.stop_gradient(a))
    left, values, right = jacobi_svd.svd(a)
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


@jax.custom_jvp
def inverse(a: Array) -> Array:
    """The inverse of any square matrix."""
    return small.inverse(a) if _is_small(a) else jnp.linalg.inv(a)


@inverse.defjvp
@own_settings
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -matmul(matmul(result, tangents[0]), result)


@jax.custom_jvp
def slogdet(a: Array) -> tuple[Array, Array]:
    """As `jnp.linalg.slogdet`, for real matrices."""
    sign, logarithm = small.slogdet(a) if _is_small(a) else jnp.linalg.slogdet(a)
    return sign, logarithm


@slogdet.defjvp
@own_settings
def _slogdet_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sign, logarithm = slogdet(primals[0])
    change = dot(transpose(inverse(primals[0])), tangents[0], axis=(-2, -1))
    return (sign, logarithm), (jnp.zeros_like(sign), change)
