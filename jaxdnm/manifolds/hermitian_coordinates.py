"""What the metrics on positive definite matrices share: Hermitian matrices as coordinates."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import flat_size, flatten, real_dtype, unflatten
from jaxdnm._jax.control import own_settings
from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.basic import adjoint, congruence, hermitian_part, identity_like, matmul
from jaxdnm.linalg.probes import Probe, stream
from jaxdnm.manifolds.coordinates import Coordinates, Frame, guard_curvatures

MATRIX_AXES = (-2, -1)
# A first trial multiplies no eigenvalue by more than about e⁴.
SPECTRAL_REACH = 4.0


@jax.custom_jvp
def gram(factor: Array) -> Array:
    """L Lᴴ, exactly Hermitian. Its rule takes one product, where autodiff would take two."""
    return hermitian_part(matmul(factor, adjoint(factor)))


@gram.defjvp
@own_settings
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return gram(primals[0]), 2 * hermitian_part(matmul(tangents[0], adjoint(primals[0])))


def rounding_error_of_gram(factor: Array) -> Array:
    """From the diagonals of L Lᴴ and its inverse, so that the units of its rows do not count."""
    sizes = jnp.linalg.norm(factor, axis=1)
    inverse_factor = basic.invert_lower(basic.cholesky(gram(factor)))
    inflations = jnp.sum(jnp.abs(inverse_factor * sizes) ** 2, axis=0)
    # A matrix that rounding has left indefinite has no factor.
    return jnp.fmin(basic.epsilon(sizes) * jnp.linalg.norm(inflations), 1)


class HermitianCoordinates(Coordinates):
    """The defaults suit frames that `walk` keeps parallel, with steps in the logarithm's units."""

    preconditioned = True

    def size(self, frame: Frame) -> int:
        return flat_size(_like(frame))

    def tangent_part(self, frame: Frame, s: Array) -> Array:
        return flatten(as_matrix(s, frame))

    def basis(self, frame: Frame) -> Array:
        n = _like(frame).shape[-1]
        phases = (1, 1j) if jnp.iscomplexobj(_like(frame)) else (1,)
        rows = []
        for i, j in itertools.combinations_with_replacement(range(n), 2):
            for phase in phases[: 1 if i == j else 2]:
                element = np.zeros((n, n), complex)
                element[i, j], element[j, i] = phase, np.conj(phase)
                parts = np.stack([element.real, element.imag][: len(phases)])
                rows.append(parts.ravel() / np.linalg.norm(element))
        return jnp.asarray(np.stack(rows), real_dtype(frame))

    def carry(self, origin: Frame, target: Frame, s: Array, parallel: bool) -> Array:
        return s

    def clearances(self, start: Frame, frame: Frame) -> dict[str, Array]:
        """By the traces of the inverses. NaN if rounding has left the point indefinite."""
        inverse_factors = (
            basic.invert_lower(basic.cholesky(self.point(f))) for f in (start, frame)
        )
        return {"cone": jnp.divide(*(jnp.sum(jnp.abs(w) ** 2) for w in inverse_factors))}

    def overreach(self, frame: Frame, s: Array) -> Array:
        """Estimates ‖S‖₂ by (tr S⁸ / tr S⁴)^¼, which needs no eigendecomposition."""
        length = basic.norm(s)
        unit = as_matrix(s, frame) / basic.nonzero(length)
        second = matmul(unit, unit)
        fourth = matmul(second, second)
        ratio = basic.dot(fourth, fourth) / basic.nonzero(basic.dot(second, second))
        return length * jnp.sqrt(jnp.sqrt(ratio)) / SPECTRAL_REACH

    def generic_tangent(self, purpose: Probe, frame: Frame) -> Array:
        # Made symmetric in NumPy, it leaves nothing to compile.
        noise = stream(purpose).standard_normal((2, *_like(frame).shape))
        parts = [noise[0] + noise[0].T, noise[1] - noise[1].T][: 1 + jnp.iscomplexobj(_like(frame))]
        return jax.lax.optimization_barrier(jnp.asarray(np.ravel(parts) / 2, real_dtype(frame)))

    def probes(self, frame: Frame) -> list[Array]:
        return [flatten(identity_like(_like(frame)))]

    def spectrum(
        self, frame: Frame, responses: Sequence[Array], typical: Array
    ) -> tuple[Array, Array]:
        values, vectors = spectra.rare_eigh(as_matrix(responses[0], frame))
        return guard_curvatures(values, typical), vectors

    def precondition(self, frame: Frame, spectrum: tuple[Array, Array], s: Array) -> Array:
        """Solve (|A| X + X |A|)/2 = S, where A is the derivative along the identity."""
        values, vectors = spectrum
        rotated = congruence(adjoint(vectors), unflatten(s, _like(frame)))
        solved = congruence(vectors, rotated / (values[:, None] / 2 + values / 2))
        return flatten(hermitian_part(solved))


def as_matrix(s: Array, frame: Frame) -> Array:
    return hermitian_part(unflatten(s, _like(frame)))


def _like(frame: Frame) -> Array:
    """The first array of a frame has the shape and type of the point."""
    return jax.tree.leaves(frame)[0]
