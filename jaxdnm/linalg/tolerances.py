"""Which relative sizes matter, in any precision."""

from typing import NamedTuple

from jax import Array

from jaxdnm.linalg.basic import epsilon

# A tenth is the least change that counts, in a derivative or in the length of a step.
SLIGHT = 0.1


class Precision:
    """Relative sizes that follow from the precision of an array, from the least to the most.

    | | `rounding` | `noise` | `negligible` | `sqrt_eps` | `small` | `short` |
    | --- | --- | --- | --- | --- | --- | --- |
    | float64 | 4e-15 | 1e-11 | 4e-10 | 1e-8 | 6e-6 | 2e-3 |
    | float32 | 2e-6 | 1e-5 | 7e-5 | 3e-4 | 2e-3 | 7e-2 |
    """

    def __init__(self, like: Array) -> None:
        self.eps = eps = epsilon(like)
        # What a modest amount of arithmetic loses. A step this short is not worth a trial.
        self.rounding = 16 * eps
        # What an ill-conditioned function loses.
        self.noise = eps**0.7
        # Newton's method squares the error, so a step this short leaves only rounding.
        self.negligible = eps**0.6
        # Half the digits.
        self.sqrt_eps = eps**0.5
        # The largest error that a solution may have, where rounding allows no less.
        self.small = min(eps ** (1 / 3), 2e-3)
        # Along a step this short, rounding can hide the change in an ill-conditioned merit.
        self.short = eps ** (1 / 6)

    def rounding_at(self, rounding_error: Array) -> Array:
        """What `rounding` becomes at a point that has this relative error in place of eps."""
        return self.rounding / self.eps * rounding_error


class Tolerance(NamedTuple):
    """The user's bound on the residual. `given` is traced, so giving one compiles nothing."""

    value: Array  # Zero if none is given.
    given: Array
