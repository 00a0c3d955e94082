"""The random sweep again, for `least_squares` and for bounds and constraints."""

from benchmarks.problems.fit_families import FAMILIES
from benchmarks.runners import sweep


def main(options) -> None:
    sweep.report(FAMILIES)
