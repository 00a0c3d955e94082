"""The seeded random problems, in both precisions."""

import itertools

import numpy as np

import jaxdnm as dnm
from benchmarks.problems.families import FAMILIES, TOLERANCE, Family, run
from benchmarks.runners.timing import Table

PROBLEMS_EACH = 800
FURTHER_SEEDS = range(200, 205)


def main(options) -> None:
    report(FAMILIES)
    if options.large:
        further_seeds()


def report(families: dict[str, Family]) -> None:
    columns = ("plain solved", "others solved", "false successes")
    table = Table(
        f"Sweep: {PROBLEMS_EACH} problems of each family in each precision",
        "Family",
        *(f"{dtype.__name__}: {column}" for dtype in TOLERANCE for column in columns),
    )

    def cells(counts):
        return [
            c for row in counts for c in (f"{row[0]} of {row[1]}", f"{row[2]} of {row[3]}", row[4])
        ]

    totals = np.zeros((len(TOLERANCE), 5), int)
    for name, family in families.items():
        counts = []
        for dtype in TOLERANCE:
            _, plain, false = outcome = run(family, dtype, PROBLEMS_EACH)
            kinds = (outcome.solved & plain, plain, outcome.solved & ~plain, ~plain, false)
            counts.append(np.sum(kinds, axis=1))
        totals += counts
        table.row(name, *cells(counts))
    table.row("All", *cells(totals))


def further_seeds() -> None:
    """The small families, which would otherwise be dense, on both linear solvers."""
    small = [family for family in FAMILIES.values() if family.manifold.dim < 20]
    table = Table("Sweep: further seeds", "Linear solver", "Precision", "Plain solved", "False")
    for linear_solver, dtype in itertools.product(("dense", "krylov"), TOLERANCE):
        solver, counts = dnm.DampedNewton(linear_solver=linear_solver), []
        for family, seed in itertools.product(small, FURTHER_SEEDS):
            _, plain, false = outcome = run(family, dtype, PROBLEMS_EACH, seed, solver=solver)
            counts.append([outcome.solved & plain, plain, false, np.ones_like(false)])
        solved, plain, false, count = np.sum(counts, axis=(0, 2))
        table.row(linear_solver, dtype.__name__, f"{solved} of {plain}", f"{false} of {count}")
