"""Run the benchmarks: `python -m benchmarks [part ...]`. They use a GPU if JAX finds one."""

import argparse
import importlib

import jax

from benchmarks.runners.timing import machine

PARTS = ("cold", "speed", "gradients", "growth", "robustness", "sweep", "paper")
PARTS += ("fits", "robustness_fits", "sweep_fits", "geometries")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--brain", help="an .npz file of a whole brain's `tensors` and `ijk`")
    parser.add_argument("--large", action="store_true", help="add the runs that take longest")
    parser.add_argument("--only", default="", help="only the speed rows whose name holds this")
    parser.add_argument("--rounds", type=int, default=7, help="interleaved rounds of warm runs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")

    jax.config.update("jax_enable_x64", True)
    print(machine())
    for part in options.parts or PARTS:
        importlib.import_module(f"benchmarks.runners.{part}").main(options)


if __name__ == "__main__":
    main()
