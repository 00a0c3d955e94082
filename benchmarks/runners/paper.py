"""Table 1 and the two convergence plots of Bortoloti, Fernandes, Ferreira and Yuan."""

import functools

from matplotlib import pyplot

import jaxdnm as dnm
from benchmarks.problems.spd import PAPER_PROBLEMS, paper_gradients, paper_problem, paper_start
from benchmarks.runners.timing import OUTPUT, Table, duration, timed

# For each n and each of PAPER_PROBLEMS, as printed in the paper: the undamped method's
# steps, the damped method's steps, and the damped method's gradient evaluations.
PRINTED = {
    1: [(41, 4, 21), (7, 4, 17), (6, 4, 17), (249, 6, 31), (125, 6, 30), (26, 5, 23)],
    100: [(109, 6, 30), (13, 4, 18), (10, 5, 22), (100, 7, 34), (51, 6, 29), (12, 5, 22)],
    1000: [(110, 6, 30), (13, 4, 18), (10, 6, 27), (100, 7, 34), (51, 6, 29), (12, 5, 22)],
}
PLOTTED = [("f1", 0.1), ("f2", 0.002)]
SOLVERS = {"undamped": dnm.Newton(), "damped": dnm.DampedNewton.published()}


def solve(family: str, ratio: float, n: int, solver, tol: float = 1e-8) -> dnm.Solution:
    objective, args = paper_problem(family, ratio)
    return dnm.find_stationary(
        objective, dnm.SPD(n), paper_start(n), args, solver=solver, tol=tol, history=True
    )


def counts(undamped: dnm.Solution, damped: dnm.Solution) -> tuple[int, int, int]:
    return int(undamped.steps), int(damped.steps), paper_gradients(damped)


def main(options) -> None:
    sizes = (1, 100, 1000) if options.large else (1, 100)
    table = Table(
        "The paper's Table 1",
        *("Objective", "b/a", "n", "Undamped steps", "Damped steps", "Damped gradients"),
        *("Undamped time", "Damped time"),
    )
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for n in sizes:
        for problem, printed in zip(PAPER_PROBLEMS, PRINTED[n], strict=True):
            found, seconds = {}, []
            for name, solver in SOLVERS.items():
                run = functools.partial(solve, *problem, n, solver)
                run(tol=1e30)  # Compiles, and stops at the start.
                found[name], elapsed = timed(run)
                seconds.append(duration(elapsed) if found[name].success else "failed")
            cells = [
                own if own == theirs else f"{own} (paper: {theirs})"
                for own, theirs in zip(counts(*found.values()), printed, strict=True)
            ]
            table.row(*problem, n, *cells, *seconds)
            if n == sizes[-1] and problem in PLOTTED:
                ax = axes[PLOTTED.index(problem)]
                for name, solution in found.items():
                    dnm.plot.convergence(solution, ax, label=name)
                ax.set(title=f"{problem[0]}, b/a = {problem[1]}, n = {n}", ylabel="gradient norm")
                ax.legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "paper.png", dpi=110)
    print("\nThe convergence plots are in build/paper.png.")
