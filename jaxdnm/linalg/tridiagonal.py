"""Eigenvalues alone, for matrices that are too large for the Jacobi method.

LAPACK reduces each matrix to tridiagonal form. The QL iteration then runs across the stack as one
kernel, in the form that needs no square roots (Parlett, The Symmetric Eigenvalue Problem, 8.15).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.control import while_loop
from jaxdnm._jax.meshes import vary_like
from jaxdnm._kernel.jacobi import power_of_two_below
from jaxdnm.linalg.basic import epsilon, nonzero
from jaxdnm.linalg.stacks import as_kernel

# An eigenvalue takes about two sweeps.
MOST_SWEEPS_EACH = 30


class _Tridiagonal(NamedTuple):
    diagonal: Array
    couplings: Array  # The squares of the entries below it, and a zero at the end.
    sweeps: Array


class _Rotation(NamedTuple):
    squared_cosine: Array
    squared_sine: Array
    gamma: Array  # The diagonal entry that is being chased, less the shift.
    pivot: Array  # Squared.


def eigenvalues(a: Array) -> Array:
    """Of a stack of Hermitian matrices, in no order. They are accurate relative to the largest."""
    a = lax.stop_gradient(a)
    largest = jnp.max(jnp.abs(a), axis=(-2, -1))[..., None]
    unit = nonzero(power_of_two_below(largest)) + 0 * largest
    _, diagonal, below, _ = lax.linalg.tridiagonal(a / unit[..., None])
    below = jnp.concatenate([below, jnp.zeros_like(below[..., :1])], axis=-1)
    return unit * jnp.vectorize(_of_tridiagonal, signature="(n),(n)->(n)")(diagonal, below)


@as_kernel
def _of_tridiagonal(diagonal: Array, below: Array) -> Array:
    def goes_on(t: _Tridiagonal) -> Array:
        return jnp.any(t.couplings > 0) & (t.sweeps < MOST_SWEEPS_EACH * len(diagonal))

    start = _Tridiagonal(diagonal, _deflated(below * below), jnp.int32(0))
    return while_loop(goes_on, _sweep, start).diagonal


def _deflated(couplings: Array) -> Array:
    """The matrix has been scaled to about one."""
    return jnp.where(couplings > (epsilon(couplings) / 2) ** 2, couplings, 0)


def _wilkinson_shift(t: _Tridiagonal) -> Array:
    """The eigenvalue of the first coupled 2 × 2 block that is nearer to its first entry."""
    first = jnp.argmax(t.couplings > 0)
    gap, coupling = (t.diagonal[first + 1] - t.diagonal[first]) / 2, t.couplings[first]
    radius = jnp.sqrt(gap * gap + coupling)
    return t.diagonal[first] - coupling / (gap + jnp.where(gap < 0, -radius, radius))


def _sweep(t: _Tridiagonal) -> _Tridiagonal:
    """One QL step, from the last row to the first. Every lane takes all rows, split or not."""
    shift = _wilkinson_shift(t)

    def rotate(last: _Rotation, row: Any) -> tuple[_Rotation, Any]:
        """It also gives the new entries of the row below."""
        entry, coupling = row
        total, is_coupled = last.pivot + coupling, coupling > 0
        cosine = jnp.where(is_coupled, last.pivot / total, 1)
        sine = jnp.where(is_coupled, coupling / total, 0)
        gamma = cosine * (entry - shift) - sine * last.gamma
        # This divides beside the cosine, not after it, which shortens the chain of operations.
        secant = jnp.where(is_coupled, total / last.pivot, 1)
        pivot = jnp.where(cosine > 0, gamma * gamma * secant, last.squared_cosine * coupling)
        below = last.gamma + (entry - gamma), last.squared_sine * total
        return _Rotation(cosine, sine, gamma, pivot), below

    zero = jnp.zeros_like(shift)
    start = vary_like(_Rotation(zero + 1, zero, zero, zero), t)
    end, (diagonal, couplings) = lax.scan(rotate, start, (t.diagonal, t.couplings), reverse=True)
    diagonal = jnp.concatenate([(end.gamma + shift)[None], diagonal[:-1]])
    couplings = jnp.concatenate([(end.squared_sine * end.pivot)[None], couplings[:-1]])
    # An eigenvalue that has converged would only gather rounding errors.
    is_done = (t.couplings == 0) & (jnp.roll(t.couplings, 1) == 0)
    return _Tridiagonal(
        jnp.where(is_done, t.diagonal, diagonal), _deflated(couplings), t.sweeps + 1
    )
