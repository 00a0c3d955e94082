"""Triangular factors: by LAPACK for one matrix, and by loops for a batch of small ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax import backend
from jaxdnm._jax.compilers import by_compiler
from jaxdnm._jax.control import alone_or_batched
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import basic, lanes, small, small_product
from jaxdnm.linalg.basic import nonzero

# Up to this many columns, a loop over a whole batch beats a call of LAPACK for each matrix.
FEW_COLUMNS = 12
# Up to this many, the entries of a factor fit in the registers of a GPU's thread.
UNROLLED_COLUMNS = 7

Factoriser = Callable[[Array], Array]


def _either(a: Array, lapack: Factoriser, batched: Factoriser) -> Array:
    """The batching rule picks the kernel, since our own are slower to compile."""
    return alone_or_batched(lapack, batched)(a) if len(a) <= FEW_COLUMNS + 1 else lapack(a)


def _in_lanes(kernel: Factoriser) -> Factoriser:
    return lambda batch: jnp.moveaxis(kernel(jnp.moveaxis(batch, 0, -1)), -1, 0)


def triangularise(columns: Array) -> tuple[Array, Array]:
    """Rᵀ and Qᵀb, where QR has all these `columns` but the last, which is b.

    Both are backward stable, whatever the rank. The columns of QR must have sizes near one.
    """
    upper = by_compiler(columns, (len(columns) - 1, len(columns)), _for_xla, _gram_schmidt)
    return jnp.triu(upper[:, :-1]).T, upper[:, -1]


def _for_xla(columns: Array) -> Array:
    return _either(columns, _householder, jax.vmap(_gram_schmidt))


def _householder(columns: Array) -> Array:
    tall = jnp.pad(columns.T, ((0, max(0, len(columns) - columns.shape[1])), (0, 0)))
    return jnp.linalg.qr(tall, mode="raw")[0].T[: len(columns) - 1]


def _gram_schmidt(columns: Array) -> Array:
    """The modified method, which with b as a last column is as stable as Householder's.

    Unrolled, it never stores what is left of a column, and so moves a fifth as many bytes.
    """
    rest, rows = list(columns), list[Array]()
    while len(rest) > 1:
        products = basic.sums(*(rest[0] * column for column in rest))
        square = nonzero(products[0])
        rest = [a - p / square * rest[0] for a, p in zip(rest[1:], products[1:], strict=True)]
        rows.append(jnp.pad(jnp.stack(products) / jnp.sqrt(square), (len(rows), 0)))
    return jnp.stack(rows)


def product(a: Array, b: Array) -> Array:
    """Of two square matrices."""
    return small_product.matmul(a, b) if len(a) <= FEW_COLUMNS else basic.matmul(a, b)


def row_norms(rows: Array) -> Array:
    return jax.vmap(basic.norm)(rows)


def invert(lower: Array) -> Array:
    return _either(
        lower,
        _solve_for_identity,
        small.invert_lower if _unrolls(lower) else _in_lanes(lanes.invert_lower),
    )


def _solve_for_identity(lower: Array) -> Array:
    return lax.linalg.triangular_solve(lower, _identity(lower), left_side=True, lower=True)


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of Cholesky's factor, which holds NaN unless the matrix is definite."""

    def alone(matrix: Array) -> Array:
        return _solve_for_identity(lax.linalg.cholesky(matrix, symmetrize_input=False))

    return _either(
        matrix, alone, _whiten_entries if _unrolls(matrix) else _in_lanes(lanes.inverse_cholesky)
    )


def _unrolls(matrix: Array) -> bool:
    """An accelerator makes one kernel of it all. A CPU's compiler makes one for each entry."""
    return not backend.takes_cpu_path() and len(matrix) <= UNROLLED_COLUMNS


def _whiten_entries(matrix: Array) -> Array:
    return small.join(small.inverse_of_lower(small.factorise(small.split(matrix))))


def _identity(like: Array) -> Array:
    return vary_like(basic.identity_like(like), like)
