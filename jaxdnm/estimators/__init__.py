"""Ready-made solves, for people who have data but no objective."""

from jaxdnm.estimators.means import geometric_median, karcher_mean
from jaxdnm.estimators.scatter import student_t_fit, student_t_scatter, tyler_scatter

__all__ = [
    "geometric_median",
    "karcher_mean",
    "student_t_fit",
    "student_t_scatter",
    "tyler_scatter",
]
