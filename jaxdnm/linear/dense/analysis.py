"""The suspect directions of a dense derivative, from its spectrum."""

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg import basic, spectra
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear.analysis import Analysis, Doubt, Suspects
from jaxdnm.linear.basis import Basis
from jaxdnm.linear.dense.matrices import form
from jaxdnm.linear.direct.equation import SHARPEST_VALLEY
from jaxdnm.linear.equilibration import symmetric_scales
from jaxdnm.linear.model import Model
from jaxdnm.linear.scaling import Scaling


class FromSpectrum(Analysis):
    """The scaled matrix is `left` diag(`values`) `right`ᵀ."""

    def __init__(self, model: Model, scaling: Scaling, doubt: Doubt) -> None:
        super().__init__(model, scaling, doubt)
        precision, matrices = self.precision, form(model, jnp.asarray(True))
        self.basis = basis = Basis(model.problem.coordinates, model.iterate.frame, matrices.basis)
        self.column_norms = basis.spread(matrices.column_norms)
        self.typical = basis.gather(model.norm.typical)
        terms = matrices.sensitivity(basis, model.norm.typical)
        self.sensitivity, matrix = basis.spread(terms), matrices.scaled
        if model.derivative.free is not None:
            matrix += jnp.diag(1 - basis.gather(model.derivative.free.astype(matrix.dtype)))
        rows, self.columns = matrices.rows, matrices.columns
        if self.is_minimum:
            scales = symmetric_scales(matrix, basis.pool)
            rows = self.columns = rows * scales
            self.values, left = spectra.rare_eigh(matrix / (scales[:, None] * scales))
            self.right = left
        else:
            left, self.values, transposed = basic.svd(matrix)
            self.right = transposed.T
        residual = basis.components(model.iterate.residual)
        sizes, self.parts = jnp.abs(self.values), basic.matvec(left.T, residual / rows)
        self.largest = jnp.max(sizes)
        self.is_faint = sizes <= precision.sqrt_eps * self.largest
        stiff_part, length = basic.norms(
            jnp.where(self.is_faint, 0, self.parts), self.typical * self.columns
        )
        least = precision.noise * self.largest + SHARPEST_VALLEY * stiff_part / length
        self.null = self.is_faint & (sizes <= least)
        noise = precision.noise * terms + precision.rounding * jnp.abs(residual)
        self.is_noise = jnp.abs(self.parts) <= basic.matvec(jnp.abs(left.T), noise / rows)

    def suspects(self) -> Suspects:
        """A mixture of the null directions, or else the weakest; then the faintest eigenvectors.

        In flat space a second mixture leads to the origin, near which nothing has saturated.
        """
        directions, null, basis = self.right.T / self.columns, self.null, self.basis
        lengths, count = jnp.max(jnp.abs(directions) / self.typical, axis=1), jnp.sum(null)
        order = jnp.argsort(jnp.where(null, 0, self.values / lengths**self.order))
        weights = [generic_array(Probe.FLAT_MIXTURE, null.shape, directions.dtype) / lengths]
        if self.model.norm.flat.any():
            weights.append(self._parts_of(self.position))
        mixtures = jnp.where(null & (count > 1), jnp.stack(weights), 0) @ directions
        is_weakest = (jnp.arange(len(weights)) == 0) & (count == 0) & (len(order) > 1)
        mixtures = jnp.where(is_weakest[:, None], basis.components(self.weakest), mixtures)
        directions = jnp.vstack([mixtures, directions[order]])
        # Scaling can make a vanishing curvature look real, so the faintest other is a suspect too.
        used = len(weights) + jnp.minimum(count + 1, len(order))
        # The last step may have left out a direction that only now shows its curvature.
        settled = ~null & (jnp.abs(self.parts / self.values) * lengths <= self.precision.small)
        # The weakest direction may be level too, but unlike a mixture it can be settled.
        mixed = jnp.ones(len(weights), bool)
        return Suspects(
            directions if basis.is_identity else directions @ basis.rows,
            used.astype(jnp.int32),
            jnp.append(mixed, null[order]),
            jnp.append(mixed & jnp.all(settled), settled[order]),
        )

    def is_null(self, step: Array) -> Array:
        parts = self._parts_of(step)
        faint, stiff = basic.norms(parts * self.is_faint, parts * ~self.is_faint)
        return faint >= stiff

    def polish(self, rounding: Array) -> Array:
        is_used = (self.values > self.precision.rounding * self.largest) & ~(
            self.null & self.is_noise
        )
        lengths = jnp.where(is_used, -self.parts / self.values, 0)
        return self.basis.vector(basic.matvec(self.right, lengths) / self.columns)

    def _parts_of(self, step: Array) -> Array:
        return basic.matvec(self.right.T, self.basis.components(step) * self.columns)
