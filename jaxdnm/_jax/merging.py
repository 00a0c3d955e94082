"""Merges the tiny kernels of a solve, so that it compiles sooner on a CPU.

There XLA gives each result a kernel of its own, with a copy of all the cheap work that leads to it.
So the equations are put in a new order, and those that are ready together share one kernel.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.flattening import (
    CONTROL,
    COSTLY,
    ELEMENTWISE,
    Equations,
    flattened,
    renamed,
    substituted,
    variables,
    with_parts,
)
from jaxdnm._jax.kernels import add_kernel, folded, kinds_of
from jaxdnm._jax.meshes import Tree
from jaxdnm._jax.transposing import transposed
from jaxdnm._jax.unrolling import stacked_product, unrolled

# LLVM's time grows faster than a kernel's size.
MOST_ROOTS = 48


def in_few_kernels(compute: Callable[[], Tree], batch: int = 0) -> Tree:
    """`compute()`, which must not be differentiated. It may be that of a `batch` of solves.

    On an accelerator only a batch is rewritten, and in another way.
    """
    on_cpu = backend.takes_cpu_path()
    if not (on_cpu or batch > 1) or not jax.sharding.get_abstract_mesh().empty:
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    as_traced = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)

    def rewrite(jaxpr: Any) -> Any:
        if batch > 1:
            jaxpr = transposed(unrolled(jaxpr, batch if on_cpu else None), batch)
        elif on_cpu:
            jaxpr = substituted(jaxpr, lambda e: folded(e) or stacked_product(e))
        return _merged(jaxpr, batch) if on_cpu else jaxpr

    run = jax.custom_batching.custom_vmap(
        lambda values: jax.core.eval_jaxpr(rewrite(traced.jaxpr), values)
    )

    @run.def_vmap
    @own_settings
    def in_a_batch(size: int, batched: list[Any], values: list[Array]) -> tuple[Any, Any]:
        mapped = jax.vmap(as_traced, ([0 if b else None for b in batched[0]],))
        results = in_few_kernels(lambda: mapped(values), size)
        return results, [True] * len(results)

    # Printing must keep its order.
    results = (as_traced if traced.effects else run)(list(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _merged(jaxpr: Any, batch: int) -> Any:
    equations, outputs = flattened(jaxpr)
    equations = [with_parts(e, lambda part: _merged(part, batch)) for e in equations]
    graph = _Graph(equations, outputs, batch)
    placed: Equations = {}
    names: dict[Any, Any] = {}
    for group in graph.groups():
        graph.place(group, placed, names)
    kept = [equation for equation in placed.values() if equation is not None]
    return jaxpr.replace(eqns=kept, outvars=renamed(outputs, names))


class _Graph:
    """Equations are known by their places, and a set of them is the bits of an integer.

    A *root* is one that XLA would end a kernel with. The others go where they are first needed.
    """

    def __init__(self, equations: list[Any], outputs: list[Any], batch: int) -> None:
        makers = {v: i for i, equation in enumerate(equations) for v in equation.outvars}
        self.equations = equations
        self.is_plain = [equation.primitive.name in ELEMENTWISE for equation in equations]
        self.inputs = [[makers[v] for v in variables(e.invars) if v in makers] for e in equations]
        self.users: list[list[int]] = [[] for _ in equations]
        varies: list[bool] = []
        for i, inputs in enumerate(self.inputs):
            is_given = len(variables(equations[i].invars)) > len(inputs)
            varies.append(is_given or any(varies[j] for j in inputs))
            for j in inputs:
                self.users[j].append(i)
        # XLA folds a constant, unless it is hidden in a kernel.
        self.kinds = [
            kind if varies[i] else None for i, kind in enumerate(kinds_of(equations, batch))
        ]
        self.roots = self._find_roots({makers[v] for v in variables(outputs) if v in makers})

    def _find_roots(self, returned: set[int]) -> dict[int, int]:
        """Each with the length of the longest chain of roots that waits for it."""
        roots: dict[int, int] = {}
        heights, readers, is_repeated = ([0] * len(self.equations) for _ in range(3))
        for i in reversed(range(len(self.equations))):
            equation, users = self.equations[i], self.users[i]
            heights[i] = max((heights[j] for j in users), default=0)
            readers[i] = _union(1 << j if j in roots else readers[j] for j in users)
            is_repeated[i] = any(self._broadcasts(j, i) or is_repeated[j] for j in users)
            is_shared = is_repeated[i] or readers[i].bit_count() > 1
            if (
                i in returned
                or not self.is_plain[i]
                or any(self.equations[j].primitive.name in CONTROL for j in users)
                or (is_shared and equation.primitive.name in COSTLY)
            ):
                roots[i] = heights[i] = heights[i] + 1
                is_repeated[i] = False
        return roots

    def _broadcasts(self, user: int, used: int) -> bool:
        if not (self.is_plain[user] and self.is_plain[used]):
            return False
        return self.equations[user].outvars[0].aval.size > self.equations[used].outvars[0].aval.size

    def groups(self) -> Iterable[list[int]]:
        """The most urgent root goes next, with all that can share its kernel."""
        needs: list[int] = []
        for inputs in self.inputs:
            needs.append(_union(1 << j if j in self.roots else needs[j] for j in inputs))
        waiting, kinds = sorted(self.roots), self.kinds
        undone = _union(1 << i for i in waiting)
        while waiting:
            ready = (i for i in waiting if not needs[i] & undone)
            first = max(ready, key=lambda i: (kinds[i] is None, self.roots[i]))
            group, unknown = [first] if kinds[first] is None else [], undone
            for i in waiting if kinds[first] is not None else ():
                # Only elementwise work can use a result within the kernel that makes it.
                lacks = needs[i] & (unknown if self.is_plain[i] else undone)
                if kinds[i] == kinds[first] and not lacks and len(group) < MOST_ROOTS:
                    group.append(i)
                    unknown ^= self.is_plain[i] << i
            yield group
            undone ^= _union(1 << i for i in group)
            waiting = [i for i in waiting if i not in group]

    def place(self, group: list[int], placed: Equations, names: dict[Any, Any]) -> None:
        """Add the group to those `placed`, after all else that it needs."""
        needed, stack, kind = set(), list(group), self.kinds[group[0]]
        while stack:
            if (i := stack.pop()) not in needed and i not in placed:
                needed.add(i)
                stack += self.inputs[i]
        # What later kernels would compute again is stored while it is at hand.
        stored = {
            i for i in needed if self.kinds[i] == kind and not needed.issuperset(self.users[i])
        }
        members = sorted(stored.union(group)) if kind is not None else group
        for i in sorted(needed):
            equation, is_replaced = self.equations[i], len(members) > 1 and not self.is_plain[i]
            placed[i] = (
                None if is_replaced else equation.replace(invars=renamed(equation.invars, names))
            )
        if len(members) > 1:
            add_kernel([self.equations[i] for i in members], names, placed)


def _union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)
