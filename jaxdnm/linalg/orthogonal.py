"""Orthogonal factors and exponentials of real or complex matrices, differentiable to any order."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import own_settings
from jaxdnm._kernel import jacobi
from jaxdnm.linalg.basic import (
    adjoint,
    cholesky,
    congruence,
    dot,
    epsilon,
    hermitian_part,
    identity_like,
    invert_lower,
    matmul,
    nonzero,
    norm,
    skew_part,
    svd,
)
from jaxdnm.linalg.functions import solve_sylvester
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linalg.stacks import as_kernel, suits_a_kernel

# Enough for a norm of 2⁴⁰, beyond which an angle has no digits left.
MAX_SQUARINGS = 40


def orthonormalise(a: Array) -> Array:
    """The Q of a = QR with a positive diagonal in R, for a well-conditioned tall `a`.

    Cholesky QR is far cheaper than Householder's, and done twice it is as accurate.
    """
    for _ in range(2):
        a = matmul(a, adjoint(invert_lower(cholesky(matmul(adjoint(a), a)))))
    return a


def skew_expm(a: Array) -> Array:
    """The exponential of a skew-Hermitian matrix."""
    with jax.default_matmul_precision("highest"):
        return jax.scipy.linalg.expm(a, max_squarings=MAX_SQUARINGS)


def _nearest_orthogonal(a: Array) -> Array:
    left, _, right = svd(a)
    return matmul(left, right)


def _polar_tangent(factor: Array, a: Array, da: Array) -> Array:
    """With a = U S, dU = U Ω where S Ω + Ω S = Uᴴ da − daᴴ U."""
    stretch = matmul(adjoint(factor), a)
    # At a cut locus the equation is singular; the shift picks a finite solution.
    stretch = stretch + epsilon(a) * identity_like(a)
    return matmul(
        factor, solve_sylvester(stretch, stretch, 2 * skew_part(matmul(adjoint(factor), da)))
    )


@as_kernel
def _orthogonalised_rows(a: Array) -> tuple[Array, Array]:
    """Vᴴ and Uᴴ, where the regular matrix `a` is U Σ Vᴴ."""
    rows, _ = jacobi.orthogonalise(jnp.hstack([a, identity_like(a)]), width=len(a))
    scaled, turn = jnp.split(rows, 2, axis=1)
    return scaled / jnp.sqrt(jacobi.squared_lengths(scaled))[:, None], turn


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def polar(a: Array, is_regular: bool = False) -> Array:
    """An orthogonal matrix nearest to the square matrix `a`."""
    if not (is_regular and suits_a_kernel(a)):
        return _nearest_orthogonal(a)
    right, turn = _orthogonalised_rows(a)
    return matmul(adjoint(turn), right)


@polar.defjvp
@own_settings
def _polar_jvp(
    is_regular: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    factor = polar(primals[0], is_regular)
    return factor, _polar_tangent(factor, primals[0], tangents[0])


def alignment(a: Array, b: Array, is_regular: bool = False) -> Array:
    """The orthogonal Q that brings b Q nearest to `a`. `is_regular` promises that bᴴ a is."""
    return polar(matmul(adjoint(b / nonzero(norm(b))), a / nonzero(norm(a))), is_regular)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def squared_misfit(a: Array, b: Array, is_regular: bool = False) -> Array:
    """The least ‖b Q − a‖² for an orthogonal Q."""
    gap = matmul(b, alignment(a, b, is_regular)) - a
    return dot(gap, gap)


@squared_misfit.defjvp
@own_settings
def _squared_misfit_jvp(
    is_regular: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Q is at an optimum, so its change does not count."""
    (a, b), (da, db) = primals, tangents
    turn = alignment(a, b, is_regular)
    gap = matmul(b, turn) - a
    return dot(gap, gap), 2 * dot(gap, matmul(db, turn) - da)


@jax.custom_jvp
def half_rotation(rotation: Array) -> Array:
    """A rotation by half the angles: the polar factor of I + R, mended near half turns."""
    left, values, right = svd(identity_like(rotation) + rotation)
    # Near a half turn the singular vectors lose the cosines, but the values keep them.
    cosine = hermitian_part(matmul(adjoint(right) * values / 2, right))
    sine = skew_part(matmul(left, right))
    # At a half turn either way round is right, and the sines are noise. Choose one.
    turned = matmul(adjoint(right) * (values < 16 * len(values) * epsilon(values)), right)
    if jnp.iscomplexobj(rotation):
        choice = 2j * turned
    else:
        choice = congruence(
            turned, skew_part(generic_array(Probe.HALF_TURN, turned.shape, turned.dtype))
        )
    # Sines of any size become unit ones, and then lose the rounding that this magnified.
    sine = skew_part(_nearest_orthogonal(cosine + sine + choice))
    return _nearest_orthogonal(cosine + sine)


@half_rotation.defjvp
@own_settings
def _half_rotation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = half_rotation(primals[0])
    return half, _polar_tangent(half, identity_like(half) + primals[0], tangents[0])


def orthonormality_error(x: Array) -> Array:
    """The largest entry of |xᴴx − I|."""
    gram = matmul(adjoint(x), x)
    return jnp.max(jnp.abs(gram - identity_like(gram)))
