"""Plots of a solve, and of 2 × 2 matrices. Needs the extra `plot`."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import as_float_array
from jaxdnm.inputs.data import take_matrices
from jaxdnm.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.patches import Ellipse
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'jaxdnm.plot needs Matplotlib. Install it, or run pip install ".[plot]" in the clone.'
    ) from error

__all__ = ["convergence", "ellipses", "step_sizes"]

# With given centres, the longest semi-axis is this share of their typical spacing.
FILL = 0.48


def convergence(solution: Solution, ax: Axes | None = None, **style: Any) -> Axes:
    """The residual norm at each step, on a log scale. `style` goes to `Axes.plot`.

    The solve must have run with a history. A batch gets a line for each instance, and one label.
    An exact zero is drawn at the rounding of the first residual.
    """
    histories, ax = _histories(solution), _step_axes(ax, "residual norm")
    for norms, *_ in histories:
        floor = np.finfo(norms.dtype).eps * norms[0]
        ax.plot(np.where(norms == 0, floor, norms), **{"marker": ".", **style})
        style.pop("label", None)
    return ax


def step_sizes(solution: Solution, ax: Axes | None = None, **style: Any) -> Axes:
    """The size of each step, on a log scale, with a cross where it was not Newton's."""
    histories, ax = _histories(solution), _step_axes(ax, "step size")
    for *_, sizes, fallback in histories:
        (line,) = ax.plot(np.arange(1, len(sizes)), sizes[1:], **{"marker": ".", **style})
        ax.plot(np.flatnonzero(fallback), sizes[fallback], "x", color=line.get_color(), ms=9)
        style.pop("label", None)
    return ax


def ellipses(
    mats: ArrayLike,
    centers: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    scale: float | None = None,
    **style: Any,
) -> Axes:
    """Draw each 2 × 2 positive definite P as the ellipse xᵀP⁻¹x = scale².

    Args:
        mats: One matrix, or k × 2 × 2.
        centers: k × 2. By default all are at the origin.
        ax: Where to draw. By default a new figure.
        scale: By default 1, or with `centers` such that neighbours do not overlap.
        **style: Passed to `matplotlib.patches.Ellipse`.
    """
    stack = as_float_array("mats", mats)
    if stack.shape[-2:] != (2, 2) or np.iscomplexobj(stack):
        raise ValueError(f"mats must be real and of shape (k, 2, 2), but has shape {stack.shape}.")
    values, vectors = np.linalg.eigh(take_matrices("mats", stack.reshape(-1, 2, 2))[0])
    places = np.zeros((len(values), 2)) if centers is None else np.atleast_2d(np.asarray(centers))
    if places.shape != (len(values), 2):
        raise ValueError(f"centers has shape {places.shape}, but needs shape {(len(values), 2)}.")
    if scale is None:
        scale = FILL * _spacing(places) / np.sqrt(values.max()) if np.ptp(places, 0).any() else 1.0

    ax = ax or pyplot.subplots()[1]
    for place, (minor, major), axes in zip(
        places, 2 * scale * np.sqrt(values), vectors, strict=True
    ):
        angle = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
        ax.add_patch(Ellipse(tuple(place), major, minor, angle=angle, **{"alpha": 0.7, **style}))
    ax.set_aspect("equal")
    ax.autoscale_view()
    return ax


def _spacing(places: np.ndarray) -> float:
    """The median distance to the nearest other centre, judged from a hundred or so."""
    sample = places[:: max(1, len(places) // 100)]
    gaps = np.linalg.norm(sample[:, None] - places, axis=-1)
    return float(np.median(np.min(np.where(gaps > 0, gaps, np.inf), axis=1)))


def _histories(solution: Solution) -> list[list[np.ndarray]]:
    """For each instance, the arrays of a `History` up to its last step."""
    if solution.history is None:
        raise ValueError("solution has no history. Solve with history=True.")
    logs = [np.asarray(log) for log in solution.history[:4]]
    return [[log[i][: steps + 1] for log in logs] for i, steps in np.ndenumerate(solution.steps)]


def _step_axes(ax: Axes | None, label: str) -> Axes:
    ax = ax or pyplot.subplots()[1]
    ax.set(xlabel="step", ylabel=label, yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
