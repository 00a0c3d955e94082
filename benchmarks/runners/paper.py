"""Table 1 and the two convergence plots of Bortoloti, Fernandes, Ferreira and Yuan."""

import functools

from matplotlib import pyplot

import jaxdnm as dnm
from benchmarks.problems.paper import PRINTED, counts, solve
from benchmarks.problems.spd import PAPER_PROBLEMS
from benchmarks.results import OUTPUT, Results, duration
from benchmarks.runners.timing import timed

PLOTTED = [("f1", 0.1), ("f2", 0.002)]
SOLVERS = {"undamped": dnm.Newton(), "damped": dnm.DampedNewton.published()}


def main(options, results: Results) -> None:
    sizes = (1, 100, 1000) if options.large else (1, 100)
    table = results.table(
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
            table.row(*problem, str(n), *cells, *seconds)
            if n == sizes[-1] and problem in PLOTTED:
                ax = axes[PLOTTED.index(problem)]
                for name, solution in found.items():
                    dnm.plot.convergence(solution, ax, label=name)
                ax.set(title=f"{problem[0]}, b/a = {problem[1]}, n = {n}", ylabel="gradient norm")
                ax.legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "paper.png", dpi=110)
    print("\nThe convergence plots are in build/paper.png.")
