"""Optax optimisers for points of a manifold, in a training loop of the user's own."""

import functools
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdnm._jax.arrays import flatten
from jaxdnm._jax.control import is_traced, own_settings, when
from jaxdnm._jax.meshes import placed_by_compiler
from jaxdnm.inputs.points import arrange_point, take_manifold, take_point
from jaxdnm.linalg.basic import norm
from jaxdnm.manifolds import Manifold
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.numerics.tolerances import Precision
from jaxdnm.problem.field import gradient_of
from jaxdnm.solvers.optax_adapter import Optimiser, OptimiserState, check_optimiser

if TYPE_CHECKING:
    import optax


class RiemannianState(NamedTuple):
    optimiser: OptimiserState
    # Adam's moments belong to the coordinates of a frame, so it is carried along with the point.
    frame: Frame


def riemannian(
    optimizer: "optax.GradientTransformation", manifold: Manifold
) -> "optax.GradientTransformationExtraArgs":
    """Make an Optax optimiser one for points of `manifold`. It takes the steps of `FirstOrder`.

    `update(grads, state, params)` takes the plain `jax.grad`, and transports momentum.
    `optax.apply_updates` then lands on the manifold, so nothing may rescale the updates: chain
    clipping and schedules inside. Keywords such as `value` and `value_fn` are passed on.

    Weight decay does nothing. For that, give the flat weights an optimiser of their own with
    `optax.partition`; `manifold` then describes only the arrays that this one is left.
    """
    import optax  # It is slow to import, and only its users need it.

    check_optimiser("optimizer", optimizer)
    manifold = take_manifold(manifold)

    def init(params: Any) -> RiemannianState:
        space, _, x, _ = take_point("params", manifold, _unmasked(params, manifold))
        state = _start(optimizer, space, jax.tree.map(jnp.asarray, x))
        twin = state.optimiser.idle[0]
        if not is_traced(twin) and state.optimiser.decays and jnp.all(twin <= 1):
            warnings.warn(
                "Weight decay does nothing under riemannian. Add a penalty to the loss, or give "
                "the flat weights an optimiser of their own with optax.partition.",
                stacklevel=2,
            )
        return state

    advance = functools.partial(_advance, optimizer, manifold)
    compiled = jax.jit(advance)

    def update(grads: Any, state: RiemannianState, params: Any = None, **extra: Any) -> Any:
        if params is None:
            raise ValueError(
                "A step on a manifold needs its point: call update(grads, state, params)."
            )
        # A function may read anything, so a compiled step could be stale.
        run: Any = advance if any(map(callable, extra.values())) else compiled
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
def _start(optimizer: Any, manifold: Manifold, x: Any) -> RiemannianState:
    coordinates = manifold._coordinates()
    frame = coordinates.frame(x)
    return RiemannianState(Optimiser(optimizer, coordinates, has_value=True).start(frame), frame)


@own_settings
@placed_by_compiler
def _advance(
    optimizer: Any,
    manifold: Manifold,
    grads: Any,
    state: RiemannianState,
    params: Any,
    extra: dict[str, Any],
) -> tuple[Any, RiemannianState]:
    manifold, x = arrange_point("params", manifold, _unmasked(params, manifold))
    differential = _like(x, arrange_point("grads", manifold, _unmasked(grads, manifold))[1])
    coordinates = manifold._coordinates()
    optimiser = Optimiser(optimizer, coordinates, has_value=True)
    memory, frame = _caught_up(optimiser, state, x)
    if (objective := extra.get("value_fn")) is not None:
        of_point = functools.wraps(objective)(lambda y, **more: objective(_like(params, y), **more))
        extra = extra | {"value_fn": of_point}

    gradient = coordinates.tangent_part(frame, gradient_of(coordinates, frame, differential))
    step, memory = optimiser.step(memory, frame, gradient, **extra)
    target = coordinates.walk(frame, step, False)
    updates = jax.tree.map(jnp.subtract, coordinates.point(target), x)
    return _like(params, updates), RiemannianState(optimiser.carry(memory, frame, target), target)


def _caught_up(optimiser: Optimiser, state: RiemannianState, x: Any) -> RiemannianState:
    """The user may have moved the point since, or not have applied the last update."""
    coordinates, (memory, frame) = optimiser.coordinates, state
    if coordinates.euclidean:
        here = jnp.where(memory.decays, 0, flatten(x))
        return RiemannianState(memory._replace(parameters=here), coordinates.frame(x))

    def has_moved(new: Array, old: Array) -> Array:
        return norm(new - old) > Precision(new).rounding * norm(new)

    def moved() -> RiemannianState:
        target = coordinates.frame(x)
        return RiemannianState(optimiser.carry(memory, frame, target, is_walked=False), target)

    flags = jax.tree.map(has_moved, *lax.stop_gradient((x, coordinates.point(frame))))
    is_stale = jnp.any(jnp.stack(jax.tree.leaves(flags)))
    # Outside `jit`, a branch would compile at every step.
    return when(is_stale, moved, state) if is_traced(is_stale) else moved() if is_stale else state
