"""When a solve takes the sparse solver, and what it then keeps.

Iteration is the better for a well-conditioned problem, and mostly only a try can show that. So a
plain call starts with it, and turns to a sparse factor once it has proved slow.
"""

import dataclasses
import enum
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdnm._jax.arrays import flat_size
from jaxdnm._jax.cache import Cache, checks, is_plain
from jaxdnm._jax.control import is_traced
from jaxdnm._jax.dependence import indexes_by, looks_sparse
from jaxdnm._jax.hosting import obstacle
from jaxdnm._jax.keys import Identity, key_of
from jaxdnm.inputs.options import MOST_STEPS, Limits, Part, Settings
from jaxdnm.linear.sparse.served import has_small_blocks
from jaxdnm.messages import explain
from jaxdnm.problem.sparsity_cache import SparsityCache
from jaxdnm.programs.stages import on_demand
from jaxdnm.programs.task import Parameters, Task
from jaxdnm.solution import Solution
from jaxdnm.solvers.results import read_cause
from jaxdnm.status import Cause

# Below this dimension a dense factor is cheap.
LEAST_DIM = 500
# Iteration gets so many products, or more if that many take less than so many operations.
LEAST_PRODUCTS, TRIAL_WORK = 1000, 2e7
# A fit on a graph, with no more residuals than this for each unknown, is seldom well conditioned.
# Up to this dimension, trying iteration would take longer to compile than the factors take.
FEW_RESIDUALS, MODEST_DIM = 4, 100_000
# Up to this dimension, a dense QR is tried where the sparse solver has too few digits, as it has
# for a fit of fourth differences.
SECOND_OPINION = 2000
REFUSALS = (Cause.NOT_SPARSE, Cause.TOO_MUCH_FILL)

_sparsity_caches = Cache(32)


class Prospect(enum.Enum):
    """That of the sparse solver, for a call that leaves the choice to us."""

    NONE = enum.auto()
    OPEN = enum.auto()
    GOOD = enum.auto()
    REFUSED = enum.auto()


@dataclasses.dataclass(frozen=True)
class SolveCall:
    # It takes a task, a key for what `key` and the settings leave out of it, and the limits.
    run: Callable[[Task, Hashable, Limits], Solution]
    task: Task
    key: Hashable  # For the task's functions and its manifold.
    given: Parameters
    x0: Any
    limits: Limits

    def solve(self) -> Solution:
        choice = getattr(self.task.settings.solver, "linear_solver", None)
        is_large = self.task.manifold.dim >= LEAST_DIM
        if choice == "auto" and is_large and self._is_plain and not self._obstacle:
            return self._by_cost()
        if choice != "sparse":
            return self._in_parts(self.task, None, self.limits)
        if self._obstacle:
            raise ValueError(
                f'linear_solver="sparse" factorises on the host, but {self._obstacle}, or use '
                'linear_solver="krylov".'
            )
        found = self._sparsely(self._key_of_indices(), is_automatic=False)
        if self._is_plain and (cause := read_cause(found)) in REFUSALS:
            raise ValueError(explain(Cause(cause)))
        return found

    @property
    def _is_plain(self) -> bool:
        return is_plain((self.given, self.x0, self.limits))

    @property
    def _obstacle(self) -> str | None:
        return obstacle(frozenset().union(*(f.primitives for f in self.task.functions.values())))

    def _in_parts(self, task: Task, more: Hashable, limits: Limits, first: Any = None) -> Solution:
        def part(settings: Settings, limits: Limits) -> Solution:
            return self.run(task._replace(settings=settings), more, limits)

        return on_demand(part, task.settings, limits, (self.given, self.x0), first)

    def _sparsely(self, indices: Hashable, is_automatic: bool) -> Solution:
        # Under a transformation the program runs later, when a shared sparsity cache may hold
        # another graph.
        more = is_automatic, None if self._is_plain else indices
        sparsity_cache = _sparsity_caches.get((self.key, more), lambda: SparsityCache(is_automatic))
        sparsity_cache.adopt(indices)
        solver: Any = self.task.settings.solver
        solver = dataclasses.replace(solver, linear_solver="sparse")
        task = self.task._replace(
            settings=self.task.settings._replace(solver=solver), sparsity_cache=sparsity_cache
        )
        return self._in_parts(task, more, self.limits)

    def _by_cost(self) -> Solution:
        task, first = self.task, None
        if (prospect := checks.get((Prospect, self.key), self._prospect)) == Prospect.NONE:
            return self._in_parts(task, None, self.limits)
        indices = self._key_of_indices()
        learnt = checks.get((Prospect, self.key, indices), lambda: [prospect])
        if learnt[0] == Prospect.OPEN:
            work = flat_size(self.x0) + sum(flat_size(f.output) for f in task.functions.values())
            limits = self.limits._replace(products=np.int32(max(LEAST_PRODUCTS, TRIAL_WORK / work)))
            first = self.run(
                task._replace(settings=task.settings._replace(part=Part.FIRST)), None, limits
            )
            if (cause := read_cause(first)) in (Cause.MAX_ITERATIONS, Cause.NEEDS_FALLBACK):
                learnt[0], first = Prospect.GOOD, first if cause == Cause.NEEDS_FALLBACK else None
        if learnt[0] == Prospect.GOOD:
            found = self._sparsely(indices, is_automatic=True)
            if (cause := read_cause(found)) in REFUSALS:
                learnt[0] = Prospect.REFUSED
            elif cause != Cause.ILL_CONDITIONED or task.manifold.dim > SECOND_OPINION:
                return found
        return self._in_parts(
            task, None, self.limits._replace(products=np.int32(MOST_STEPS)), first
        )

    def _prospect(self) -> Prospect:
        manifold, x0 = self.task.manifold, self.x0
        if not has_small_blocks(manifold._coordinates(), x0):
            return Prospect.NONE
        if not looks_sparse(lambda x: self._results(self.given, x), x0):
            return Prospect.NONE
        count = flat_size(self.task.functions["fun"].output[0])
        is_lean = count <= FEW_RESIDUALS * manifold.dim and manifold.dim <= MODEST_DIM
        is_graph = self.task.loss is not None and is_lean and self._indexes_by(self._integers())
        return Prospect.GOOD if is_graph else Prospect.OPEN

    def _results(self, given: Parameters, x: Any) -> Any:
        """Those that the solver differentiates."""
        functions = self.task.functions
        results = {name: f(given.values[name], x, given.args) for name, f in functions.items()}
        return results | {"fun": results["fun"][0]}

    def _integers(self) -> dict[int, Any]:
        leaves = enumerate(jax.tree.leaves(self.given))
        return {i: a for i, a in leaves if jnp.issubdtype(jax.typeof(a).dtype, jnp.integer)}

    def _indexes_by(self, chosen: dict[int, Any]) -> bool:
        leaves, structure = jax.tree.flatten(self.given)

        def results(moved: dict[int, Any]) -> Any:
            given = jax.tree.unflatten(structure, [moved.get(*p) for p in enumerate(leaves)])
            return self._results(given, self.x0)

        return bool(chosen) and indexes_by(results, chosen)

    def _key_of_indices(self) -> Hashable:
        """Counts and labels may be traced, but what says which unknowns meet may not."""
        integers = self._integers()
        if self._indexes_by({i: a for i, a in integers.items() if is_traced(a)}):
            raise ValueError(
                'linear_solver="sparse" keeps the pattern of the derivative, so index arrays must '
                "be concrete, but fun indexes by one that is traced. Under jit or vmap, close over "
                "the indices or pass them in args as NumPy arrays. For indices that vary, use "
                '"krylov".'
            )
        return key_of([a for a in integers.values() if not is_traced(a)], Identity)
