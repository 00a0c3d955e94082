"""Optax optimisers for points of a manifold, in a training loop of the user's own."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import is_traced, own_settings, when
from jaxdnm._jax.meshes import placed_by_compiler, vary_like
from jaxdnm.inputs.points import arrange_point, refuse_closed_cones, take_point
from jaxdnm.linalg.basic import norm
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.manifolds import Manifold
from jaxdnm.manifolds.base import nearest_on
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import gradient_of
from jaxdnm.solvers.optax_adapter import GRADIENT, OBJECTIVES, Keywords, Optimiser, check_optimiser

if TYPE_CHECKING:
    import optax


class RiemannianState(NamedTuple):
    optimiser: Any  # Optax's state.
    # Adam's moments belong to the coordinates of a frame, so it is carried along with the point.
    frame: Frame


def riemannian(
    optimizer: "optax.GradientTransformation", manifold: Manifold
) -> "optax.GradientTransformationExtraArgs":
    """Wrap an Optax optimiser so that its parameters stay on `manifold`.

    `update(grads, state, params)` takes the ordinary `jax.grad`, and transports momentum. Its
    updates lead exactly to the next point, so nothing may rescale them: put clipping and schedules
    inside `optimizer`. Keywords are passed on, and `value_fn`, `grad_fn` and `obj_fn` take points
    of the manifold.

    `Euclidean` arrays take Optax's own steps, including weight decay. A curved factor has no
    origin, so it does not decay. An optimiser that scales its steps by the size of the parameters
    uses the size of the point. Under `optax.partition`, `manifold` describes only the arrays that
    this optimiser receives.
    """
    import optax  # It is slow to import, and only its users need it.

    check_optimiser("optimizer", optimizer)
    refuse_closed_cones("riemannian", manifold)

    def init(params: Any) -> RiemannianState:
        space, _, x, valid = take_point("params", manifold, _unmasked(params, manifold))
        return _start(optimizer, space, jax.tree.map(jnp.asarray, x), valid)

    advance = functools.partial(_advance, optimizer, manifold)
    compiled = jax.jit(advance)

    def update(grads: Any, state: RiemannianState, params: Any = None, **extra: Any) -> Any:
        if params is None:
            raise ValueError(
                "A step on a manifold needs its point: call update(grads, state, params)."
            )
        # A function may read anything, so a compiled step could be stale. A flag or a count may
        # steer the optimiser's Python code.
        is_data = all(isinstance(a, Array | np.ndarray | float) for a in jax.tree.leaves(extra))
        run: Any = compiled if is_data else advance
        return run(grads, state, params, extra)

    return optax.GradientTransformationExtraArgs(init, update)


def _unmasked(tree: Any, manifold: Manifold) -> Any:
    """Without the gaps that `optax.partition` leaves for the arrays of other optimisers."""
    import optax

    def is_gap(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    (slots, layout), leaves = jax.tree.flatten(manifold._slots()), jax.tree.leaves(tree)
    if not any(map(is_gap, jax.tree.leaves(tree, is_leaf=is_gap))):
        return tree
    if len(leaves) != len(slots):
        raise ValueError(
            f"This optimiser is given {len(leaves)} arrays, but a point of {manifold!r} has "
            f"{len(slots)}. Pass a Product with a factor for each, or give each its own label."
        )
    return jax.tree.unflatten(layout, leaves)


def _like(model: Any, tree: Any) -> Any:
    """The leaves of `tree`, in the containers and types of `model`."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(model), strict=True)
    leaves = [jnp.asarray(a, jnp.result_type(b, 0.0)) for a, b in pairs]
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


@own_settings
@placed_by_compiler
def _start(optimizer: Any, manifold: Manifold, x: Any, valid: Any) -> RiemannianState:
    coordinates = manifold._coordinates()
    if is_traced(valid) and not coordinates.euclidean:
        # No error can be raised for a traced point that is off the manifold, so its steps are NaN.
        x = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), x)
    frame, zero = coordinates.frame(x), vary_like(jnp.zeros((), real_dtype(x)), x)
    usual = {"grad": None, "value": zero, "value_fn": lambda _: zero}
    return RiemannianState(Optimiser(optimizer, coordinates, frame, usual).start(), frame)


@own_settings
@placed_by_compiler
def _advance(
    optimizer: Any,
    manifold: Manifold,
    grads: Any,
    state: RiemannianState,
    params: Any,
    extra: Keywords,
) -> tuple[Any, RiemannianState]:
    manifold, x = arrange_point("params", manifold, _unmasked(params, manifold))

    def take_gradient(given: Any) -> Any:
        return _like(x, arrange_point("grads", manifold, _unmasked(given, manifold))[1])

    keywords = {k: _of_point(k, v, params, take_gradient) for k, v in extra.items()}
    if "value_fn" in keywords:  # A line search needs the gradient too, which the adapter fills in.
        keywords["grad"] = None
    coordinates = manifold._coordinates()
    optimiser = Optimiser(optimizer, coordinates, state.frame, keywords)
    memory, frame = _caught_up(optimiser, state, x)
    differential = take_gradient(grads)
    gradient = coordinates.tangent_part(frame, gradient_of(coordinates, frame, differential))
    step, memory = optimiser.step(memory, frame, gradient, keywords)
    target = coordinates.walk(frame, step, False)
    ends, tangents = coordinates.point(target), coordinates.from_local(frame, step)
    updates = jax.tree.map(
        lambda is_flat, start, end, tangent: tangent if is_flat else end - start,
        *(_flat_arrays(manifold), x, ends, tangents),
    )
    return _like(params, updates), RiemannianState(optimiser.carry(memory, frame, target), target)


def _flat_arrays(manifold: Manifold) -> Any:
    """For each array of a point, whether it is `Euclidean`."""
    return jax.tree.map(lambda slot: slot.field == "either", manifold._slots())


def _of_point(name: str, given: Any, params: Any, take_gradient: Callable[[Any], Any]) -> Any:
    """A keyword that is a function of `params`, as one of a point in the manifold's layout."""
    if not callable(given) or name not in (*OBJECTIVES, GRADIENT):
        return given

    @functools.wraps(given)
    def function(x: Any, *more: Any, **named: Any) -> Any:
        result = given(_like(params, x), *more, **named)
        return take_gradient(result) if name == GRADIENT else result

    return function


def _caught_up(optimiser: Optimiser, state: RiemannianState, x: Any) -> RiemannianState:
    """The user may have moved or rounded the point since, or not have applied the last update."""
    coordinates = optimiser.coordinates
    memory, frame = state = state._replace(frame=coordinates.with_entries(state.frame, x))

    def moved() -> RiemannianState:
        target = coordinates.frame(nearest_on(coordinates.manifold, jax.tree.map(jnp.asarray, x)))
        return RiemannianState(optimiser.carry(memory, frame, target, is_walked=False), target)

    trees = _flat_arrays(coordinates.manifold), *lax.stop_gradient((x, coordinates.point(frame)))
    flags = [
        norm(new - old) > Precision(new).rounding * norm(new)
        for is_flat, new, old in zip(*map(jax.tree.leaves, trees), strict=True)
        if not is_flat
    ]
    is_stale: Any = jnp.any(jnp.stack(flags)) if flags else False
    # Outside `jit`, a branch would compile at every step.
    return when(is_stale, moved, state) if is_traced(is_stale) else moved() if is_stale else state
