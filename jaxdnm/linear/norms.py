"""The scaled norm, in which a step is short or long whatever the units.

A step is divided by a typical size for each coordinate. Flat coordinates come in any units, so each
counts alone, as in the maximum norm. Curved ones are measured together, by the metric.

For a flat coordinate x whose largest magnitude so far is its `extent` e, a step s is divided by:

| Divisor | Name | Its norm | Use |
| --- | --- | --- | --- |
| abs(x) + 1 | `coarse` | `mixed` | steps that may be rounding |
| abs(x) + min(e, 1) | `typical` | | the scale on which derivatives are compared |
| abs(x) + floor · min(max(e, abs(s)), 1) | `ratios` | `relative` | the test of convergence |
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.linalg.basic import reduce_together
from jaxdnm.linalg.tolerances import SLIGHT, Precision
from jaxdnm.manifolds.coordinates import Coordinates, Frame


@dataclass(frozen=True)
class ScaledNorm:
    magnitudes: Array
    flat: np.ndarray
    # The most that each magnitude has been. Only flat coordinates need one, as they may vanish.
    extent: Array | None

    @staticmethod
    def at(coordinates: Coordinates, frame: Frame, extent: Array | None = None) -> "ScaledNorm":
        """`extent` is that of the last point's norm."""
        magnitudes, flat = coordinates.magnitudes(frame), coordinates.flat(frame)
        extent = magnitudes if extent is None else jnp.maximum(extent, magnitudes)
        return ScaledNorm(magnitudes, flat, extent if flat.any() else None)

    @property
    def typical(self) -> Array:
        """A flat coordinate's magnitude plus 1, or plus less if it has lived on a finer scale."""
        if self.extent is None:
            return self.magnitudes
        return self._plus(jnp.where(self.extent > 0, jnp.minimum(self.extent, 1), 1))

    @property
    def coarse(self) -> Array:
        """A flat coordinate's magnitude plus 1."""
        return self.magnitudes if self.extent is None else self._plus(1)

    @property
    def _extremes(self) -> list[Array]:
        return reduce_together(maxima=[self.typical, self.magnitudes / self.typical])

    @property
    def largest(self) -> Array:
        return self._extremes[0]

    @property
    def shrinkage(self) -> Array | float:
        """A point that has shrunk far below its start is rounded that much more finely."""
        return 1.0 if self.extent is None else self._extremes[1]

    @property
    def collapse(self) -> Array | float:
        """The `floor` for a point that has shrunk as a whole: it may be tiny, and yet not zero."""
        if self.extent is None:
            return 1.0
        # Without a least value, a solution at the origin would be followed into underflow.
        precision, shrinkage = Precision(self.magnitudes), self.shrinkage
        return jnp.where(shrinkage < precision.short, jnp.maximum(shrinkage, precision.eps**2), 1)

    def mixed(self, step: Array) -> Array:
        """‖sᵢ / (|xᵢ| + 1)‖, for a step that may be rounding, which also moves a zero."""
        return self.lengths(step / self.coarse)[0]

    def relative(self, step: Array) -> Array:
        """The norm of the `ratios`."""
        return self.lengths(self.ratios(step))[0]

    def ratios(self, step: Array, floor: Array | float = 1.0) -> Array:
        """sᵢ / (|xᵢ| + floor · min(max(extentᵢ, |sᵢ|), 1)), so that xᵢ can converge to zero."""
        if self.extent is None:
            return step / self.magnitudes
        sizes = self._plus(floor * jnp.minimum(jnp.maximum(self.extent, jnp.abs(step)), 1))
        return jnp.where(step == 0, 0, step / sizes)

    def lengths(self, *ratios: Array) -> list[Array]:
        """The norms of several steps that are already scaled, in one pass."""
        flat = [jnp.where(self.flat, jnp.abs(r), 0) for r in ratios if self.flat.any()]
        curved = [jnp.where(self.flat, 0, r**2) for r in ratios if not self.flat.all()]
        found = reduce_together(maxima=flat, totals=curved)
        flat, curved = found[: len(flat)], found[len(flat) :]
        curved = list(map(jnp.sqrt, curved))
        return list(map(jnp.maximum, flat, curved)) if flat and curved else flat or curved

    def refined(self, value: Array, last_value: Array, natural: Array) -> "ScaledNorm":
        """After the cost has plunged, no coordinate keeps more than its `natural` size.

        Else the amplitude of a huge exponential looks like zero long before it is small enough.
        Fits of decays from distant starts meet such amplitudes.
        """
        assert self.extent is not None
        # A fit to zeros plunges for ever.
        is_above_underflow = value > jnp.finfo(value.dtype).tiny ** 0.5
        has_plunged = is_above_underflow & (value < SLIGHT**2 * last_value)
        is_finer = has_plunged & (natural < self.extent)
        return replace(self, extent=jnp.where(is_finer, natural, self.extent))

    def _plus(self, offset: Array | int) -> Array:
        return self.magnitudes + jnp.where(self.flat, offset, 0)
