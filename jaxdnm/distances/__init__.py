"""The matrix of distances between two stacks of points, or within one."""

from jaxdnm.distances.pairwise import pairwise_dist

__all__ = ["pairwise_dist"]
