"""Functions of symmetric or Hermitian matrices, with any leading batch axes.

The matrix functions' derivatives, of any order and in either mode, are right at repeated
eigenvalues.
"""

from jaxdnm.linalg.functions import (
    eigvalsh,
    expm,
    funm,
    inv,
    invsqrtm,
    logdet,
    logm,
    powm,
    solve_sylvester,
    sqrtm,
)

__all__ = [
    "eigvalsh",
    "expm",
    "funm",
    "inv",
    "invsqrtm",
    "logdet",
    "logm",
    "powm",
    "solve_sylvester",
    "sqrtm",
]
