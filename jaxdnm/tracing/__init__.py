"""A user's function as a recording and its values, and the code compiled from it."""
