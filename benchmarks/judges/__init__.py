"""Checks of an answer in NumPy and SciPy alone. The tests share them."""
