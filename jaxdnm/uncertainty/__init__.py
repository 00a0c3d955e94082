"""The covariance of an estimate, its standard errors, and the curvature behind them."""

from jaxdnm.uncertainty.queries import covariance, hessian_eigenvalues, standard_errors

__all__ = ["covariance", "hessian_eigenvalues", "standard_errors"]
