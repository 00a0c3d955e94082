"""The linear solvers. `interface.py` says what is asked of one, and `choice.py` picks it."""
