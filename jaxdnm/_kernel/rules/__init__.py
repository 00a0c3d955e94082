"""The rule for each primitive. Importing this package registers them all."""

from jaxdnm._kernel.rules import (
    arithmetic,
    complex_numbers,
    control,
    factorisations,
    indexing,
    reductions,
    scatters,
    special,
)

__all__ = [
    "arithmetic",
    "complex_numbers",
    "control",
    "factorisations",
    "indexing",
    "reductions",
    "scatters",
    "special",
]
