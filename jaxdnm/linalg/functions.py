"""The public matrix functions. Each reads only the Hermitian part of its matrix."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import as_float_array
from jaxdnm._jax.cache import checks, own_jit
from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm._jax.meshes import placed_by_compiler, vary_like, varying_axes
from jaxdnm._jax.traced import Traced, trace
from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import adjoint, hermitian_part, matmul
from jaxdnm.linalg.divided_differences import LOGARITHM, Exponential, MatrixPower, ScalarFunction
from jaxdnm.linalg.eigenvalues import ascending_eigenvalues
from jaxdnm.linalg.frechet import matrix_function, user_matrix_function
from jaxdnm.linalg.user_function import UserFunction

_on_any_mesh = functools.partial(placed_by_compiler, keeps_batch=True)


def _as_square(name: str, value: ArrayLike) -> Array:
    a = as_float_array(name, value)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2] or a.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {a.shape}, but its last two axes must form a square matrix."
        )
    return a


@functools.partial(own_jit, static_argnums=0)
@_on_any_mesh
def _apply(function: ScalarFunction, a: Array) -> Array:
    a = hermitian_part(a)
    is_exponential = isinstance(function, Exponential)
    values, vectors = spectra.eigh(a) if is_exponential else spectra.definite_eigh(a)[:2]
    if is_exponential:
        mapped = jnp.exp(values)
    elif function == LOGARITHM:
        mapped = jnp.log(values)
    else:
        # A semidefinite matrix has roots, though rounding makes its zeros slightly negative.
        rounding = a.shape[-1] * basic.epsilon(a) * jnp.max(values, axis=-1, keepdims=True)
        values = jnp.where(values >= -rounding, jnp.maximum(values, 0), values)
        mapped = values**function.degree
    return matrix_function(function, a, values, vectors, mapped)


@own_settings
def expm(a: ArrayLike) -> Array:
    """The exponential of a symmetric or Hermitian matrix."""
    return _apply(Exponential(), _as_square("a", a))


@own_settings
def logm(a: ArrayLike) -> Array:
    """The logarithm of a positive definite matrix; NaN if an eigenvalue is negative."""
    return _apply(LOGARITHM, _as_square("a", a))


@own_settings
def sqrtm(a: ArrayLike) -> Array:
    """The positive square root of a positive semidefinite matrix."""
    return _apply(MatrixPower(0.5), _as_square("a", a))


@own_settings
def invsqrtm(a: ArrayLike) -> Array:
    """The inverse of the positive square root of a positive definite matrix."""
    return _apply(MatrixPower(-0.5), _as_square("a", a))


@own_settings
def powm(a: ArrayLike, p: ArrayLike) -> Array:
    """A positive definite matrix to the real power `p`, which may be traced.

    A whole power that is not traced also takes an indefinite matrix.
    """
    matrix = _as_square("a", a)
    if np.ndim(p) != 0 or jnp.iscomplexobj(p):
        raise ValueError(f"p must be a real scalar, not {p!r}.")
    if is_traced(p):
        return expm(jnp.asarray(p, matrix.real.dtype) * logm(matrix))
    power = float(p if isinstance(p, numbers.Real) else np.asarray(p))
    if not power.is_integer():
        return _apply(MatrixPower(power), matrix)
    base = inv(matrix) if power < 0 else hermitian_part(matrix)
    return hermitian_part(jnp.linalg.matrix_power(base, abs(int(power))))


@own_settings
def funm(a: ArrayLike, function: Callable[[Array], Any]) -> Array:
    """A function of a symmetric or Hermitian matrix: V f(Λ) Vᴴ, where `a` is V Λ Vᴴ.

    `function` is a JAX function from one real number to one real or complex number. The result
    can be differentiated in `a`, and in any array that the function closes over.
    """
    matrix = _as_square("a", a)
    if not callable(function):
        raise TypeError(f"function must be a function of one number, not {function!r}.")
    traced, values = _trace_at_an_eigenvalue(function, matrix)
    if not varying_axes(values) <= varying_axes(matrix):
        matrix = vary_like(matrix, values)
        traced, values = _trace_at_an_eigenvalue(function, matrix)
    if getattr(traced.output, "shape", None) != ():
        raise ValueError(
            "function must return one number for one eigenvalue, but it returned shape "
            f"{jax.tree.map(lambda kind: kind.shape, traced.output)}."
        )
    return checks.run(traced.key, _funm, traced, matrix, values)


def _trace_at_an_eigenvalue(function: Callable[[Array], Any], a: Array) -> tuple[Traced, list[Any]]:
    try:
        return trace(function, vary_like(np.zeros((), jnp.finfo(a.dtype).dtype), a))
    except jax.errors.JAXTypeError as error:
        error.add_note("funm traces function: use jax.numpy in it, not NumPy, float() or `if`.")
        raise


def _funm(latest: Callable[[], Traced], a: Array, values: list[Array]) -> Array:
    traced, a = latest(), hermitian_part(a)
    spectrum, ranks = spectra.eigh(a), tuple(value.ndim for value in values)
    parameters = [lax.broadcast_to_rank(value, value.ndim + a.ndim - 2) for value in values]

    def of(part: Callable[[Array], Array]) -> Array:
        function = UserFunction(traced, traced.key, part, ranks)
        return user_matrix_function(function, a, *spectrum, parameters)

    is_complex = jnp.issubdtype(traced.output.dtype, jnp.complexfloating)
    return of(jnp.real) + 1j * of(jnp.imag) if is_complex else of(jnp.real)


@own_settings
def eigvalsh(a: ArrayLike) -> Array:
    """The eigenvalues of a symmetric or Hermitian matrix, in ascending order.

    Equal eigenvalues have no second derivative. For a sum of f(λ) over all of them, the trace of
    `funm(a, f)` has the right one.
    """
    return _eigvalsh(_as_square("a", a))


@own_jit
@_on_any_mesh
def _eigvalsh(a: Array) -> Array:
    return ascending_eigenvalues(hermitian_part(a))


@own_settings
def inv(a: ArrayLike) -> Array:
    """The inverse of a symmetric or Hermitian matrix, which need not be definite."""
    return _inv(_as_square("a", a))


@own_jit
@_on_any_mesh
def _inv(a: Array) -> Array:
    return hermitian_part(basic.inverse(hermitian_part(a)))


@own_settings
def logdet(a: ArrayLike) -> Array:
    """ln det of a positive definite matrix; NaN for any other."""
    return _jitted_logdet(_as_square("a", a))


@jax.custom_jvp
def _logdet(a: Array) -> Array:
    return 2 * jnp.sum(jnp.log(basic.diagonal(basic.cholesky(a)).real), axis=-1)


@_logdet.defjvp
@own_settings
def _logdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _logdet(primals[0]), basic.dot(_inv(primals[0]), tangents[0], axis=(-2, -1))


@own_jit
@_on_any_mesh
def _jitted_logdet(a: Array) -> Array:
    return _logdet(a)


@own_settings
def solve_sylvester(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """Solve `a x + x b = q` for symmetric or Hermitian `a` and `b`, and any `q`.

    The result is not finite where an eigenvalue of `a` is minus one of `b`.
    """
    left, right, target = _as_square("a", a), _as_square("b", b), as_float_array("q", q)
    if target.shape[-2:] != (left.shape[-1], right.shape[-1]):
        raise ValueError(
            f"q has shape {target.shape}, but a and b need its last two axes to be "
            f"{(left.shape[-1], right.shape[-1])}."
        )
    return _solve_sylvester(left, right, target)


@own_jit
@_on_any_mesh
def _solve_sylvester(a: Array, b: Array, q: Array) -> Array:
    dtype = jnp.result_type(a, b, q)
    a, b, q = vary_like((a, b, q), (a, b, q))
    a, b = hermitian_part(a.astype(dtype)), hermitian_part(b.astype(dtype))
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2], q.shape[:-2])
    (a_values, a_vectors), (b_values, b_vectors) = spectra.eigh(a), spectra.eigh(b)

    def solve(c: Array) -> Array:
        rotated = matmul(matmul(adjoint(a_vectors), c), b_vectors)
        divided = rotated / (a_values[..., :, None] + b_values[..., None, :])
        return matmul(matmul(a_vectors, divided), adjoint(b_vectors))

    return lax.custom_linear_solve(
        lambda x: matmul(a, x) + matmul(x, b),
        jnp.broadcast_to(q.astype(dtype), (*batch, *q.shape[-2:])),
        solve=lambda _, c: solve(c),
        transpose_solve=lambda _, c: solve(c.conj()).conj(),
    )
