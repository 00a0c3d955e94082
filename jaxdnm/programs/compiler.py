"""Which solves become one kernel. The benchmarks' `compilers` part measures these limits."""

import contextlib
from typing import Any

from jax import Array

from jaxdnm._jax import backend
from jaxdnm._kernel import Request, SizeLimits
from jaxdnm.inputs.options import Settings
from jaxdnm.manifolds.straight import has_cone
from jaxdnm.problem.statement import Statement

# With more unknowns and constraints, or more numbers in one array of data, XLA is about as fast.
MOST_UNKNOWNS, MOST_DATA = 12, 50_000
# Within cones an iteration is many more small operations, and a kernel pays at this times the size.
CONE_ALLOWANCE = 2
# A kernel copies its whole history on every trial.
LONGEST_HISTORY = 1024


def _refuse(reason: object) -> None:
    raise ValueError(
        f'compiler="kernel" cannot compile this solve, because {reason}. '
        'With compiler="auto", XLA compiles it.'
    ) from None


AUTOMATIC = Request(SizeLimits(operations=150_000, entries=1_000_000))
DEMANDED = Request(SizeLimits(operations=2_000_000, entries=10_000_000), _refuse)


def kernel_request(
    statement: Statement, settings: Settings, parameters: list[Array]
) -> Request | None:
    """None if XLA is to compile the solve. The kernel compiler may yet refuse the rest."""
    if statement.linear_solver == "sparse" and settings.solver._compiler == "kernel":
        DEMANDED.refuse("the sparse solver runs on the host")
    unknowns = statement.manifold.dim + statement.constraint_count
    if statement.constraints is not None and has_cone(statement.manifold):
        unknowns //= CONE_ALLOWANCE
    suits = is_small(unknowns, [array.size for array in parameters], settings)
    is_dense = statement.linear_solver in ("auto", "dense") and statement.preconditioner is None
    return request_if(suits and is_dense, settings)


def is_small(unknowns: int, sizes: list[int], settings: Settings) -> bool:
    """`sizes` are those of the arrays of data."""
    has_short_history = settings.history is None or settings.history.length <= LONGEST_HISTORY
    fits = unknowns <= MOST_UNKNOWNS and all(size <= MOST_DATA for size in sizes)
    return fits and has_short_history and not settings.verbose


def request_if(suits_a_kernel: bool, settings: Settings) -> Request | None:
    choices = {"kernel": DEMANDED, "xla": None, "auto": AUTOMATIC if suits_a_kernel else None}
    return choices[settings.solver._compiler]


def kernels_as_chosen(solver: object) -> contextlib.AbstractContextManager[Any]:
    """`compiler="xla"` also rules out the kernels of matrix functions within a solve."""
    return backend.allowing_kernels(getattr(solver, "compiler", None) != "xla")
