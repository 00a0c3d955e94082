"""Ascending eigenvalues, with derivatives that stay finite where some are equal."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import own_settings
from jaxdnm.linalg import spectra
from jaxdnm.linalg.basic import adjoint, congruence, diagonal, dot, epsilon, matmul


@jax.custom_jvp
def ascending_eigenvalues(a: Array) -> Array:
    """Of Hermitian matrices. Only their derivative needs the eigenvectors."""
    return jnp.sort(spectra.eigenvalues(a))


@ascending_eigenvalues.defjvp
@own_settings
def _eigenvalues_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = _ascending_spectrum(primals[0])
    return values, dot(vectors, matmul(tangents[0], vectors), axis=-2)


@jax.custom_jvp
def _ascending_spectrum(a: Array) -> tuple[Array, Array]:
    values, vectors = spectra.eigh(a)
    order = jnp.argsort(values)
    vectors = jnp.take_along_axis(vectors, order[..., None, :], axis=-1)
    return jnp.take_along_axis(values, order, axis=-1), vectors


@_ascending_spectrum.defjvp
@own_settings
def _spectrum_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The vectors of equal eigenvalues have no derivative, and are not turned toward each other."""
    values, vectors = _ascending_spectrum(primals[0])
    rotated = congruence(adjoint(vectors), tangents[0])
    gaps = values[..., None, :] - values[..., :, None]
    is_tied = abs(gaps) <= 4 * values.shape[-1] * epsilon(values) * abs(values[..., None, :])
    rates = jnp.where(is_tied, 0, 1 / jnp.where(is_tied, 1, gaps))
    return (values, vectors), (diagonal(rotated).real, matmul(vectors, rates * rotated))
