"""A positive definite matrix, with the two functions of it that most objectives read."""

from typing import NamedTuple

from jax import Array

from jaxdnm.linalg import basic


class Definite(NamedTuple):
    matrix: Array
    inverse: Array
    logdet: Array

    @classmethod
    def of(cls, matrix: Array) -> "Definite":
        """For a real matrix. The two share a Cholesky factor, and cost nothing unless read."""
        return cls(matrix, basic.inverse(matrix, True), basic.slogdet(matrix, True)[1])
