"""Run the benchmarks: `python -m benchmarks [part ...]`. They use a GPU if JAX finds one.

Each part writes its tables to build/results, and fails if it is worse than the scoreboard.
"""

import argparse
import importlib
import os
import sys

from benchmarks import manual
from benchmarks.results import OUTPUT, SCOREBOARD, Results, stored
from benchmarks.runners.timing import WITHOUT_KERNELS, machine, use_float64

USUAL = ("cold", "speed", "covariances", "geometries", "fits", "stragglers", "compilers")
USUAL += ("gradients", "growth", "sparse", "robustness", "robustness_fits")
USUAL += ("sweep", "constrained", "cones", "paper")
# These need packages of their own.
PARTS = (*USUAL, "gpu", "census")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all but two")
    parser.add_argument("--brain", help="an .npz file of a whole brain's `tensors` and `ijk`")
    parser.add_argument("--graphs", nargs="+", default=[], help="planar pose graphs, as .npz files")
    parser.add_argument("--large", action="store_true", help="add the runs that take longest")
    parser.add_argument("--only", default="", help="only the rows whose name holds this")
    parser.add_argument("--rounds", type=int, default=7, help="interleaved rounds of warm runs")
    parser.add_argument("--seed", type=int, help="the sweep's fresh seed; by default a random one")
    parser.add_argument("--xla", action="store_true", help="let XLA compile small solves too")
    parser.add_argument("--publish", action="store_true", help="rewrite scoreboard and manual")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if options.publish and (options.only or options.xla):
        parser.error("--publish takes whole parts with default settings: no --only and no --xla")

    if options.xla:
        os.environ[WITHOUT_KERNELS] = "1"
    use_float64()
    print(setting := machine(), flush=True)
    faults = []
    for part in options.parts or USUAL:
        results = Results(part, setting)
        importlib.import_module(f"benchmarks.runners.{part}").main(options, results)
        results.save(OUTPUT / "results")
        faults += [*results.faults, *results.setbacks()]
        if options.publish:
            results.save(SCOREBOARD, stored(part)["tables"])
            manual.update()
    if faults:
        sys.exit("\n" + "\n".join(faults))


if __name__ == "__main__":
    main()
