"""The parts that `python -m benchmarks` runs, and what they have in common."""
