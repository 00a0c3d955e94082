"""Checks of what users bring: options, points and data.

A fault that can be seen raises an error that names the argument, the cause and the index.
A fault in traced values cannot be seen, so a `take_*` also returns whether all is well.
"""
