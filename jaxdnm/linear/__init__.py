"""Tolerances, norms and scaling; local models, and the linear solvers that step by them."""
