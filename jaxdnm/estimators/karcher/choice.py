"""Whether a mean takes its own Newton loop, and whether that becomes one kernel."""

from collections.abc import Callable

from jax import Array

from jaxdnm._jax.meshes import Tree
from jaxdnm._kernel import in_one_kernel
from jaxdnm.estimators.common import Call
from jaxdnm.estimators.padding import LEAST_CAPACITY
from jaxdnm.linalg.basic import SMALL
from jaxdnm.programs.compiler import request_if
from jaxdnm.solvers import DampedNewton


def takes_own_loop(solver: object) -> bool:
    """Any other solver runs as it would on a user's objective."""
    return type(solver) is DampedNewton


def compiled_whole(call: Call, mats: Array, solve: Callable[[], Tree]) -> Tree:
    """A lane or a thread takes a whole mean of a few tiny matrices. Otherwise it takes a matrix."""
    is_tiny = len(mats) <= LEAST_CAPACITY and mats.shape[-1] <= SMALL and call.unpadded is None
    request = request_if(is_tiny and call.settings.history is None, call.settings)
    return in_one_kernel(solve, request, has_effects=call.settings.verbose)
