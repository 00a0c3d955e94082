"""Which linear solver a problem gets. `programs/sparsity.py` may already have chosen for it."""

from typing import Any

from jaxdnm.linear.dense.matrices import DENSE_LIMIT, may_form_matrix
from jaxdnm.linear.dense.solver import Dense
from jaxdnm.linear.interface import LinearSolver
from jaxdnm.linear.krylov.solver import Krylov
from jaxdnm.linear.sparse.solver import Sparse
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Problem

# Up to this dimension the matrix costs no more products than an iterative solve.
ALWAYS_DENSE = 10
# Up to this many coordinates it is the safer choice in flat space, where variables come in
# any units, and for a field that reads so few numbers that its products are cheap.
USUALLY_DENSE = 100
LITTLE_DATA = 1000


def linear_solver_for(
    problem: Problem, frame: Frame, may_factorise: bool = False, has_fallbacks: bool = True
) -> LinearSolver[Any]:
    """The options are for a Krylov step that fails; see `Krylov`."""
    if problem.linear_solver == "sparse":
        return Sparse(problem)
    if _wants_dense(problem, frame):
        return Dense(problem)
    return Krylov(problem, may_factorise and _may_factorise(problem, frame), has_fallbacks)


def _wants_dense(problem: Problem, frame: Frame) -> bool:
    coordinates, linear_solver = problem.coordinates, problem.linear_solver
    size, dim = coordinates.size(frame), coordinates.dim(frame)
    if linear_solver == "dense" and size > DENSE_LIMIT:
        raise ValueError(
            f'linear_solver="dense" would form a {size} × {size} matrix on '
            f"{coordinates.manifold!r}, and the limit is {DENSE_LIMIT} × {DENSE_LIMIT}. "
            'Use "auto" or "krylov".'
        )
    if linear_solver != "auto":
        return linear_solver == "dense"
    if size > USUALLY_DENSE:
        return False
    cheap_field = not problem.is_gradient and problem.data_size <= LITTLE_DATA
    return dim <= ALWAYS_DENSE or cheap_field or coordinates.euclidean or problem.prefers_dense


def _may_factorise(problem: Problem, frame: Frame) -> bool:
    """Whether a Krylov solve that fails may form the matrix.

    A minimum on positive definite matrices has its preconditioner, and CG always descends.
    """
    if problem.goal == "minimum" and problem.coordinates.preconditioned:
        return False
    size = problem.coordinates.size(frame)
    return may_form_matrix(problem, size, problem.residual_count) and not problem.convex
