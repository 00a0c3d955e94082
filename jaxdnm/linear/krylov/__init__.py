"""The Krylov linear solver, which uses only products with the derivative."""
