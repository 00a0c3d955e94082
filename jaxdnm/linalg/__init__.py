"""Functions of symmetric or Hermitian matrices, with any leading batch axes.

Their derivatives, of any order and in either mode, are right at repeated eigenvalues.
"""

from jaxdnm.linalg.functions import (
    expm,
    inv,
    invsqrtm,
    logdet,
    logm,
    powm,
    solve_sylvester,
    sqrtm,
)

__all__ = ["expm", "inv", "invsqrtm", "logdet", "logm", "powm", "solve_sylvester", "sqrtm"]
