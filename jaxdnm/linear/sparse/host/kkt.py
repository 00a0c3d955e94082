"""One attempt at the KKT equation. The Jacobian that is served has a fit's rows, and then A."""

import numpy as np
from numpy.linalg import norm

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.sparse.host.equation import LEAST_SHIFT
from jaxdnm.linear.sparse.host.reading import Source
from jaxdnm.linear.sparse.host.symmetric import Hessian
from jaxdnm.linear.sparse.messages import KKTAnswer, KKTRequest

# In the factor no constraint is stiffer than this, or it would swamp H in rounding.
STIFFEST = 1e9
# The rest of its stiffness comes from refining the solution.
MOST_REFINEMENTS = 12


def attempt(source: Source, request: KKTRequest) -> Routine[KKTAnswer]:
    scales, diagonal, gradient, residuals, weights, row_norms = request
    first, count = (yield from source.first()), len(residuals)
    eased, own = np.minimum(weights, STIFFEST / row_norms**2), np.zeros_like(scales)
    if first is not None:
        is_own = np.arange(first.layout.shape[0]) < first.layout.shape[0] - count
        own = first.scaled(is_own, np.ones_like(scales)).column_norms
    second = (yield from source.second(first, own)).scaled(scales, scales)
    roots = np.sqrt(eased)
    if first is not None:
        first = first.scaled(np.append(is_own[is_own], roots), scales)
    hessian = Hessian(source, first, second)
    inverse = hessian.inverse(diagonal)
    if inverse is None and first is not None and count:
        # The rounding of stiff rows can make a Hessian that is zero look indefinite.
        rounding = LEAST_SHIFT / 16 * first.column_norms**2
        inverse = hessian.inverse(diagonal + rounding) if np.any(rounding > diagonal) else None
    if inverse is None:
        return KKTAnswer(0.0, 0.0, False)
    if first is None or not count:
        return KKTAnswer(-inverse(gradient), 0.0, True)

    # With u = `roots` · y, a constraint's row is scaled as a fit's is, and y is its residual.
    targets = np.append(np.zeros(len(is_own) - count), roots * residuals)
    softness = np.append(is_own[is_own], np.where(weights > 0, eased / weights, 1))
    x, y, last = np.zeros_like(scales), np.zeros_like(targets), np.inf
    for _ in range(1 + MOST_REFINEMENTS):
        unmet = first.apply(x) + targets - softness * y
        dx = -inverse(gradient + second.apply(x) + diagonal * x + first.adjoint(y + unmet))
        x, y = x + dx, y + first.apply(dx) + unmet
        if not source.precision.noise * norm(x) < norm(dx) < last:
            break
        last = float(norm(dx))
    return KKTAnswer(x, roots * y[~is_own], True)
