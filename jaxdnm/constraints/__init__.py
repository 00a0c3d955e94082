"""Equality and inequality constraints: the way to a solution, and its derivative."""
