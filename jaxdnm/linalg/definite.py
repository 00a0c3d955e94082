"""A positive definite matrix, with the two functions of it that most objectives read."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm.linalg import basic, functions


class Definite(NamedTuple):
    matrix: Array
    inverse: Array
    logdet: Array

    @classmethod
    def of(cls, matrix: Array) -> "Definite":
        """The two cost nothing unless read, and if real they share a Cholesky factor."""
        if jnp.iscomplexobj(matrix):
            return cls(matrix, functions.inv(matrix), functions.logdet(matrix))
        return cls(matrix, basic.inverse(matrix, True), basic.slogdet(matrix, True)[1])
