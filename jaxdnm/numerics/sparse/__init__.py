"""The sparse linear solver. `served.py` and `solver.py` are compiled, and the rest is the host's."""
