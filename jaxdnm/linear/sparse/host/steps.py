"""The host's routine for a step or a condition estimate."""

import numpy as np

from jaxdnm._jax.hosting import Routine
from jaxdnm.linear.direct.step import Answer, Query, answer
from jaxdnm.linear.sparse.host.models import read
from jaxdnm.linear.sparse.host.reading import Source


def step(source: Source, asked: tuple[Query, bool, bool]) -> Routine[Answer]:
    """A fit's query comes with two flags: S is wanted, and it is even if H is then indefinite."""
    query, needs_second, insists = asked
    equation = yield from read(source, query.residual, needs_second)
    equation.is_optional = ~np.bool_(insists) if source.is_fit else None
    return answer(equation, query, equation.generic())
