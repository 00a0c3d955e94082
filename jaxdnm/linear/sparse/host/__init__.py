"""The part of the sparse solver that runs in NumPy and SciPy. It must not call JAX."""
