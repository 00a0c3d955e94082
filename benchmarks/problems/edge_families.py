"""Problems at the limits of the diagnosis: singular, collapsing, or built to mislead."""

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems import families
from benchmarks.problems.families import Family

TIMES = np.linspace(-1, 2, 9)


def vanishing_amplitude(shape) -> Family:
    """The data is a constant, so the exact fit leaves the second unknown free."""

    def misfit(xp, w):
        return w[0] * getattr(xp, shape)(-w[1] * TIMES.astype(w.dtype)) + w[2] - 1

    return Family(
        lambda w: jnp.sum(misfit(jnp, w) ** 2),
        dnm.Euclidean(3),
        lambda rng, eps: (rng.normal(size=3), (), True),
        lambda w, tolerance: np.linalg.norm(misfit(np, w)) <= tolerance**2,
        count=200,
    )


def by_estimator(estimator, dof) -> Family:
    family = families.scatter_family(None, dof, 6)
    return family._replace(entry=lambda _, __, start, data: estimator(*data), count=400)


SINGULAR = {
    "A sine whose amplitude vanishes": vanishing_amplitude("sin"),
    "A decay whose amplitude vanishes": vanishing_amplitude("exp"),
    "`tyler_scatter`, often without one": by_estimator(dnm.tyler_scatter, 0),
    "`student_t_scatter`, often without one": by_estimator(
        lambda x: dnm.student_t_scatter(x, 1), 1
    ),
}


def oblique_axes(rng):
    """Stretched, and turned by a little or a lot."""
    turn = np.linalg.qr(np.eye(4) + 10 ** rng.uniform(-4, 1) * rng.normal(size=(4, 4)))[0]
    return turn * 10 ** rng.uniform(-1, 1, 4)


def trap(shape, first=None) -> Family:
    """It has no minimum, yet looks like one along every axis, since the way on runs askew."""

    def objective(x, axes):
        v = axes @ x
        return shape(v) + jnp.sum((v[2:] - 1) ** 2)

    def draw(rng, eps):
        axes, start = oblique_axes(rng), 3 * rng.normal(size=4)
        start[0] = start[0] if first is None else first
        return np.linalg.solve(axes, start), (axes,), False

    return Family(objective, dnm.Euclidean(4), draw, lambda *_: False, count=400)


MISLEADING = {
    "A winding valley": trap(lambda v: 3 + jnp.exp(-v[0]) + (v[1] - jnp.sin(v[0])) ** 2),
    "An inflection": trap(lambda v: v[0] ** 3 + (v[1] - 1) ** 2, first=1.5),
    "A Gaussian tail": trap(lambda v: jnp.exp(-(v[0] ** 2)) + (v[1] - 1) ** 2),
    "A saturated sigmoid": trap(lambda v: jnp.tanh(v[0]) + (v[1] - 1) ** 2),
}
