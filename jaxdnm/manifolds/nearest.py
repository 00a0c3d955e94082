"""Moves a point that was rounded, in a file or to a lower precision, back onto its manifold.

These functions serve NumPy and JAX arrays alike, so that a concrete point compiles nothing, and
they take stacks of points. A point that is on the manifold to rounding, or is farther off than
`NEAR`, is left as it is.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdnm.linalg import basic

# A point within this distance was rounded. One that is farther off is more likely a mistake.
# The margin keeps a distance of exactly 1e-3 inside, whichever way it is itself rounded.
NEAR = 1.001e-3
# Arithmetic alone leaves a point this many times eps off its manifold.
ROUNDING = 16


def namespace(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


def if_rounded(x: Any, offset: Any, correct: Callable[[], Any]) -> Any:
    """`correct()` where the distance `offset` shows that `x` was rounded, and `x` elsewhere."""
    is_rounded = (offset > ROUNDING * basic.epsilon(x)) & (offset <= NEAR)
    if isinstance(x, np.ndarray) and not is_rounded.any():
        return x
    return namespace(x).where(is_rounded, correct(), x)


def lengths(x: Any) -> Any:
    """The norms along the last axis, which is kept."""
    return namespace(x).sqrt((x.conj() * x).real.sum(axis=-1, keepdims=True))


def unit_vectors(x: Any) -> Any:
    length = lengths(x)
    return if_rounded(x, abs(length - 1), lambda: x / length)


def orthonormal_columns(x: Any) -> Any:
    """The polar factor, by the Newton–Schulz iteration x ← x − x (xᴴx − I) / 2."""
    matmul = np.matmul if isinstance(x, np.ndarray) else basic.matmul
    columns = x.shape[-1]

    def excess(y: Any) -> Any:
        return (matmul(y.mT.conj(), y) - np.eye(columns, dtype=x.dtype)) / 2

    def polar_factor() -> Any:
        # Each step squares the spectral norm of the excess, which is at most `columns * NEAR`.
        y, error = x, min(columns * NEAR, 0.25)
        while error > basic.epsilon(x):
            y, error = y - matmul(y, excess(y)), 2 * error**2
        return y

    return if_rounded(x, abs(excess(x)).max(axis=(-2, -1), keepdims=True), polar_factor)


def hermitian(x: Any) -> Any:
    """Each entry is measured against the diagonal, so the units of a channel do not matter."""
    xp, mirrored = namespace(x), x.mT.conj()
    diagonal = np.einsum("...ii->...i", x) if xp is np else basic.diagonal(x)
    scales = xp.sqrt(abs(diagonal))
    offset = abs(x - mirrored) / (2 * scales[..., :, None] * scales[..., None, :])
    return if_rounded(x, offset, lambda: x / 2 + mirrored / 2)
