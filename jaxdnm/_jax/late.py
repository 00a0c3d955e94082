"""A call that is traced when it is compiled, by which time it knows every `vmap` around it.

`custom_vmap` would trace it once alone and once more for each `vmap`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Primitive, unmapped_aval
from jax.interpreters import mlir

from jaxdnm._jax import backend, primitives
from jaxdnm._jax.control import own_settings, zeros_unless
from jaxdnm._jax.meshes import Function, Tree, varying_axes
from jaxdnm._jax.retyping import bind


class Batch(NamedTuple):
    """The `vmap`s around a call, outermost first. An operand has an axis for those it varies in."""

    sizes: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]  # For each operand and each `vmap`.
    is_spread: bool = False  # The compiler may split it between devices.
    platform_name: str | None = None  # Of the one that is to run it, if that is in this process.
    keep_alive: Callable[[Any], None] = lambda _: None  # For as long as the compiled program.

    def extended(self, count: int) -> "Batch":
        """With so many more operands, which vary in every `vmap`."""
        return self._replace(varies=self.varies + ((True,) * len(self.sizes),) * count)

    def axes(self, level: int) -> list[int | None]:
        return [0 if varies[level] else None for varies in self.varies]

    def map(self, function: Callable[[list[Array]], Any], operands: Sequence[Array]) -> Any:
        for level in reversed(range(len(self.sizes))):
            function = jax.vmap(function, (self.axes(level),), axis_size=self.sizes[level])
        return function(list(operands))

    def take(self, operands: Sequence[Array], rows: Array) -> tuple[list[Array], list[int | None]]:
        """The operands of some instances, counted as in a flat array, and their axes for `vmap`."""
        indices: list[Array] = []
        for size in reversed(self.sizes[1:]):
            rows, index = (
                jax.lax.div(rows, rows.dtype.type(size)),
                jax.lax.rem(rows, rows.dtype.type(size)),
            )
            indices.insert(0, index)
        taken = []
        for array, varies in zip(operands, self.varies, strict=True):
            own = tuple(i for i, has in zip([rows, *indices], varies, strict=True) if has)
            taken.append(array.at[own].get(mode="promise_in_bounds") if own else array)
        return taken, [0 if any(varies) else None for varies in self.varies]


@dataclasses.dataclass(frozen=True, eq=False)
class Late:
    """It must close over no tracer, have no effects, and not be differentiated."""

    function: Callable[[Batch, list[Array]], list[Array]]
    types: Sequence[Any]  # Of one instance's results.
    seeks_kernel: bool
    is_solve: bool = True
    path: Any = dataclasses.field(default_factory=backend.chosen_path)
    allows_kernels: bool = dataclasses.field(default_factory=backend.allows_kernels)
    x64: bool = dataclasses.field(default_factory=lambda: jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def __call__(self, operands: Sequence[Any], batch: Batch | None = None) -> list[Array]:
        batch = batch or Batch((), ((),) * len(operands))
        return late_call.bind(*operands, late=self, sizes=batch.sizes, varies=batch.varies)


@own_settings
def _evaluate(*operands: Array, late: Late, sizes: Any, varies: Any, **placement: Any) -> Any:
    with (
        backend.path_of(late.path),
        backend.allowing_kernels(late.allows_kernels),
        jax.enable_x64(late.x64),
    ):
        return late.function(Batch(sizes, varies, **placement), list(map(jnp.asarray, operands)))


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    module = context.module_context
    is_here = len(module.platforms) == 1 and not module.lowering_parameters.for_export
    evaluate = functools.partial(
        _evaluate,
        **params,
        is_spread=getattr(module.axis_context, "num_devices", 1) > 1,
        platform_name=module.platforms[0] if is_here else None,
        keep_alive=module.add_keepalive,
    )
    return mlir.lower_fun(evaluate, multiple_results=True)(context, *operands)


def _types(*operands: Any, late: Late, sizes: Any, varies: Any) -> list[Any]:
    return [
        functools.reduce(lambda t, size: unmapped_aval(size, 0, t, None), reversed(sizes), kind)
        for kind in late.types
    ]


def _batch(batch: Any, operands: Any, axes: Any, *, late: Late, sizes: Any, varies: Any) -> Any:
    pairs = zip(operands, axes, strict=True)
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    varies = tuple((axis is not None, *own) for axis, own in zip(axes, varies, strict=True))
    return late(operands, Batch((batch.size, *sizes), varies)), [0] * len(late.types)


late_call = Primitive("late_call")
late_call.multiple_results = True
late_call.def_impl(_evaluate)
late_call.def_abstract_eval(_types)
mlir.register_lowering(late_call, _lower)
primitives.define_batching(late_call, _batch)


def compiled_late(
    compute: Callable[[], Tree], compile: Callable[..., list[Array]], is_solve: bool
) -> Tree:
    """`compute()`, by `compile(function, batch, operands)`. It closes over the operands.

    The first operand says whether the result is wanted. A solve that is not gives zeros at once.
    """

    def if_wanted(is_wanted: Array) -> Tree:
        return zeros_unless(is_wanted, compute) if is_solve else compute()

    traced, shapes = jax.make_jaxpr(if_wanted, return_shape=True)(np.True_)
    # The constants may be tracers, which the call must not keep.
    jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)

    def function(operands: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, operands[1:], operands[0])

    late = Late(functools.partial(compile, function), traced.out_avals, True, is_solve)
    results = late([np.True_, *jax.lax.stop_gradient(list(traced.consts))])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def traced_once(function: Function) -> Function:
    """As `jit`, but its trace serves under any settings, and it is compiled in place."""
    traces: dict[Any, Any] = {}

    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, *((t.shape, t.dtype, varying_axes(t)) for t in map(jax.typeof, leaves))
        if key not in traces:
            traces[key] = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        traced, shapes = traces[key]
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run  # type: ignore[return-value]


Intercept = Callable[[Late, Batch, list[Any]], Sequence[Any]]


def intercepted(closed: Any, inputs: Sequence[Any], intercept: Intercept) -> list[Any]:
    """Evaluate a jaxpr, with `intercept` for each late call that is not in a loop or a rule."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands, params = read(equation.invars), equation.params
        if equation.primitive is late_call:
            results = intercept(params["late"], Batch(params["sizes"], params["varies"]), operands)
        elif any(_solves_of(equation)):
            results = intercepted(params["jaxpr"], operands, intercept)
        else:
            with equation.ctx.manager:
                results = bind(equation.primitive, params, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def late_solves(closed: Any) -> Iterator[Late]:
    """Those that `intercepted` finds."""
    for equation in closed.eqns:
        yield from _solves_of(equation)


def _solves_of(equation: Any) -> Iterator[Late]:
    if equation.primitive is late_call and equation.params["late"].is_solve:
        yield equation.params["late"]
    elif equation.primitive.name == "jit":
        yield from late_solves(equation.params["jaxpr"])


def is_mapped(array: Any) -> bool:
    """Whether it differs between the instances of the innermost `vmap`."""
    return getattr(array, "batch_dim", None) is not None
