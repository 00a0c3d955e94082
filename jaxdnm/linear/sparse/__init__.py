"""The sparse linear solver. `served.py` and `solver.py` are compiled; the rest is the host's."""
