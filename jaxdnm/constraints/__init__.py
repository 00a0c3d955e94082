"""Bounds and constraints, by a primal-dual interior-point method with an active-set crossover."""
