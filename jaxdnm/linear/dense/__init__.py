"""The dense linear solver, which forms the derivative as a matrix."""
