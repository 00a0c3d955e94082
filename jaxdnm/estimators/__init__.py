"""Ready-made solves, for people who have data but no objective."""

from jaxdnm.estimators.frechet import frechet_mean
from jaxdnm.estimators.means import geometric_median, karcher_mean
from jaxdnm.estimators.student import student_t_fit, student_t_scatter
from jaxdnm.estimators.tyler import tyler_scatter

__all__ = [
    "frechet_mean",
    "geometric_median",
    "karcher_mean",
    "student_t_fit",
    "student_t_scatter",
    "tyler_scatter",
]
