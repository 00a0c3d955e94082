"""Runs an Optax optimiser, which knows only flat space, in the coordinates of a moving frame."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import flatten, unflatten
from jaxdnm._jax.control import repeat, select
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg.basic import dot, epsilon
from jaxdnm.manifolds.coordinates import Coordinates, Frame

# Enough steps to fill a memory, and to get past the start of a warm-up.
REHEARSAL_STEPS = 16


class OptimiserState(NamedTuple):
    inner: Any  # Optax's own.
    parameters: Array  # The point in flat space; elsewhere the sum of the steps, transported.
    is_vector: list[Array]  # For each leaf of `inner`, whether it holds tangent vectors.
    # The parameters and state of a twin that starts at ones, gets no gradient and keeps ahead.
    # Only weight decay moves it, however late a schedule brings that in. Its state is a list of
    # leaves, so that a search of this one by name finds only `inner`.
    idle: tuple[Array, list[Array]]

    @property
    def decays(self) -> Array:
        return _has_moved(self.idle[0])


def check_optimiser(name: str, value: Any) -> None:
    if not all(callable(getattr(value, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"{name} must be an Optax optimiser such as optax.adam(0.1), not {value!r}."
        )


class Optimiser:
    def __init__(self, transformation: Any, coordinates: Coordinates, has_value: bool) -> None:
        import optax  # It is slow to import, and only its users need it.

        self.optax, self.transformation = optax, optax.with_extra_args_support(transformation)
        self.coordinates, self.has_value = coordinates, has_value

    def start(self, frame: Frame) -> OptimiserState:
        parameters = vary_like(self.coordinates.position(frame), frame)
        like = self._layout(frame)
        is_vector, idle = self._rehearse(parameters, like)
        parameters = jnp.where(_has_moved(idle[0]), 0, parameters)
        inner = self.transformation.init(unflatten(parameters, like))
        inner = jax.tree.map(lambda leaf, later: jnp.asarray(leaf, later.dtype), inner, idle[1])
        return OptimiserState(inner, parameters, jax.tree.leaves(is_vector), _as_leaves(*idle))

    def carry(
        self, state: OptimiserState, origin: Frame, target: Frame, is_walked: bool = True
    ) -> OptimiserState:
        """`state`, with its momentum and its memory of steps transported to `target`.

        A frame's own rule holds only if the target `is_walked` to from the origin.
        """
        if self.coordinates.euclidean:
            return state

        rule = (type(self.coordinates) if is_walked else Coordinates).carry

        def carry(vectors: Array, is_vector: Array | bool = True) -> Array:
            if vectors.shape[-1:] != state.parameters.shape:
                return vectors
            rows = vectors.reshape(-1, vectors.shape[-1]).astype(state.parameters.dtype)
            moved = jax.vmap(lambda s: rule(self.coordinates, origin, target, s, parallel=True))
            return jnp.where(is_vector, moved(rows).reshape(vectors.shape), vectors).astype(
                vectors.dtype
            )

        leaves, structure = jax.tree.flatten(state.inner)
        inner = jax.tree.unflatten(structure, list(map(carry, leaves, state.is_vector)))
        return state._replace(inner=inner, parameters=carry(state.parameters))

    def step(
        self, state: OptimiserState, frame: Frame, gradient: Array, **extra: Any
    ) -> tuple[Array, OptimiserState]:
        """The next step, and the state after it. `extra` is Optax's; `value_fn` takes a point."""
        like, origin = self._layout(frame), state.parameters
        if (objective := extra.get("value_fn")) is not None:
            # A line search reads the signature, to know which of `extra` to pass on.
            @functools.wraps(objective)
            def value_fn(tree: Any, **more: Any) -> Array:
                x, in_range = self._point_after(frame, flatten(tree) - origin)
                return jnp.where(in_range, objective(x, **more), jnp.nan)

            extra["value_fn"] = value_fn
        step, inner = self._update(like, state.inner, origin, gradient, extra)
        idle = state.idle[0], jax.tree.unflatten(jax.tree.structure(state.inner), state.idle[1])
        state = state._replace(idle=_as_leaves(*self._on_quadratic(like, *idle, weight=0)))
        # Weight decay would move the minimum, so an optimiser that has it sees only zeros.
        return step, state._replace(
            inner=inner, parameters=jnp.where(state.decays, 0, origin + step)
        )

    def trials(self, state: OptimiserState) -> Any:
        """Those of the last step's line search."""
        counts = self.optax.tree_utils.tree_get_all_with_path(state.inner, "num_linesearch_steps")
        return sum(count for _, count in counts)

    def _layout(self, frame: Frame) -> Any:
        """How Optax sees a vector: as the user's own pytree if that is flat and real."""
        x = jax.eval_shape(self.coordinates.point, frame)
        if self.coordinates.euclidean and not any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            return x
        return jax.eval_shape(self.coordinates.position, frame)

    def _update(
        self, like: Any, inner: Any, parameters: Array, gradient: Array, extra: dict[str, Any]
    ) -> tuple[Array, Any]:
        grad, params = unflatten(gradient, like), unflatten(parameters, like)
        try:
            step, inner = self.transformation.update(grad, inner, params, **extra | {"grad": grad})
        except TypeError as error:
            if self.has_value or "'value" not in str(error):
                raise
            raise TypeError(
                "This optimiser reads the objective's value, and a field has none. Use minimize, "
                "or an optimiser that needs only gradients, such as optax.adam."
            ) from error
        return flatten(step).astype(gradient.dtype), inner

    def _on_quadratic(
        self, like: Any, parameters: Array, inner: Any, weight: Array | int
    ) -> tuple[Array, Any]:
        """One step on `weight` ‖p‖²/2."""

        def value_fn(tree: Any) -> Array:
            return weight * dot(flatten(tree), flatten(tree)) / 2

        extra = {"value": value_fn(parameters), "value_fn": value_fn} if self.has_value else {}
        step, inner = self._update(like, inner, parameters, weight * parameters, extra)
        return parameters + step, inner

    def _rehearse(self, like_parameters: Array, like: Any) -> tuple[Any, tuple[Array, Any]]:
        """Learn the optimiser's habits on a quadratic from p = 1 and p = −1, and start its twin.

        A vector changes sign with the start, and second moments and counters do not.
        """
        ones = jnp.ones_like(like_parameters)
        starts, weights = jnp.stack([ones, -ones, ones]), jnp.array([1, 1, 0], ones.dtype)
        advance = jax.jit(jax.vmap(functools.partial(self._on_quadratic, like)))
        inner = jax.vmap(lambda p: self.transformation.init(unflatten(p, like)))(starts)
        typed = jax.eval_shape(advance, starts, inner, weights)[1]
        inner = jax.tree.map(lambda leaf, later: leaf.astype(later.dtype), inner, typed)

        def rehearse(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            parameters, inner = advance(state[0], state[1], weights)
            return parameters, inner, jax.tree.map(_note_sign_change, state[2], inner)

        unseen = jax.tree.map(lambda _: jnp.asarray(False), inner)
        end, inner, is_vector = repeat(REHEARSAL_STEPS, rehearse, (starts, inner, unseen))
        return is_vector, jax.tree.map(lambda leaf: leaf[2], (end, inner))

    def _point_after(self, frame: Frame, step: Array) -> tuple[Any, Array]:
        """With whether it is in range. If it is not, the point of `frame` stands in."""
        coordinates = self.coordinates
        target = coordinates.walk(frame, coordinates.tangent_part(frame, step), False)
        in_range = coordinates.is_in_range(target)
        return coordinates.point(select(in_range, target, frame)), in_range


def _as_leaves(parameters: Array, inner: Any) -> tuple[Array, list[Array]]:
    return parameters, jax.tree.leaves(inner)


def _note_sign_change(seen: Array, leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return seen
    return seen | jnp.any(jnp.sign(leaf[0]) * jnp.sign(leaf[1]) < 0)


def _has_moved(ones: Array) -> Array:
    return jnp.any(jnp.abs(ones - 1) > 4 * epsilon(ones))
