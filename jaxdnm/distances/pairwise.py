"""`pairwise_dist`, which checks the points and picks a method by the manifold."""

from typing import Any

import jax
from jax import Array

from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm.distances import flat, runs
from jaxdnm.estimators.padding import count_of
from jaxdnm.inputs.data import take_stack
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.points import take_point
from jaxdnm.manifolds import Manifold, Power


@warns_once_of_narrowing
@own_settings
def pairwise_dist(manifold: Manifold, xs: Any, ys: Any = None) -> Array:
    """The matrix whose entry (i, j) is `manifold.dist(xs[i], ys[j])`.

    It needs little more memory than the points and the result, also when it is differentiated.
    On a curved manifold, a call of over three seconds shows a progress bar, as `batch_map` does.

    Args:
        manifold: Any manifold that has `dist`.
        xs: Points, stacked on a leading axis. For a `Product`, stack each array.
        ys: Other points. Without them, the result is the symmetric matrix of distances in `xs`.
    """
    manifold, xs = _take_points("xs", manifold, xs)
    if ys is not None:
        leaves = jax.tree.leaves(_take_points("ys", manifold, ys)[1])
        ys = jax.tree.unflatten(jax.tree.structure(xs), leaves)
    if flat.is_flat(manifold):
        return flat.distances(manifold, xs, ys)
    found = runs.within(manifold, xs) if ys is None else runs.between(manifold, xs, ys)
    return jax.device_put(found)  # `jnp.asarray` would compile for each shape.


def _take_points(name: str, manifold: Any, value: Any) -> tuple[Manifold, Any]:
    """Traced points are not checked, as in `dist`."""
    manifold, points = take_stack(name, manifold, value)
    if not is_traced(points):
        points = take_point(name, Power(manifold, count_of(points)), points).point
    return manifold, points
