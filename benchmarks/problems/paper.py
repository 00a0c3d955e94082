"""The experiment of Bortoloti, Fernandes, Ferreira and Yuan, and the counts that they print."""

import jaxdnm as dnm
from benchmarks.problems.spd import PAPER_PROBLEMS, paper_gradients, paper_problem, paper_start

# For each n and each of PAPER_PROBLEMS, as printed in the paper: the undamped method's
# steps, the damped method's steps, and the damped method's gradient evaluations.
PRINTED = {
    1: [(41, 4, 21), (7, 4, 17), (6, 4, 17), (249, 6, 31), (125, 6, 30), (26, 5, 23)],
    100: [(109, 6, 30), (13, 4, 18), (10, 5, 22), (100, 7, 34), (51, 6, 29), (12, 5, 22)],
    1000: [(110, 6, 30), (13, 4, 18), (10, 6, 27), (100, 7, 34), (51, 6, 29), (12, 5, 22)],
}


def solve(family: str, ratio: float, n: int, solver, tol: float = 1e-8) -> dnm.Solution:
    objective, args = paper_problem(family, ratio)
    return dnm.find_stationary(
        objective, dnm.SPD(n), paper_start(n), args, solver=solver, tol=tol, history=True
    )


def counts(undamped: dnm.Solution, damped: dnm.Solution) -> tuple[int, int, int]:
    return int(undamped.steps), int(damped.steps), paper_gradients(damped)


def evaluations(solver, start) -> int:
    total = 0
    for family, ratio in PAPER_PROBLEMS:
        objective, args = paper_problem(family, ratio)
        found = dnm.find_stationary(
            objective, dnm.SPD(len(start)), start, args, solver=solver, tol=1e-8
        )
        if not found.success:
            raise RuntimeError(f"{solver!r} failed on {family} with b/a = {ratio}.")
        total += int(found.evaluations)
    return total
