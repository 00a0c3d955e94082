"""Runs an Optax optimiser, which knows only flat space, in the coordinates of a moving frame.

The optimiser sees a pytree like the point, with one array for each factor of the manifold. A flat
factor is its own array. A curved factor has no origin but the current point, so its parameters
are zeros in the tangent coordinates, followed by one *radial* entry that holds the point's size.
Trust ratios read that size, and weight decay acts on that entry alone, whose step is discarded.

After each step, the vectors in the optimiser's state are transported, and the earlier points that
it remembers are measured from the new one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax import signs
from jaxdnm._jax.arrays import flat_size, real_dtype, split
from jaxdnm._jax.control import select
from jaxdnm._jax.meshes import vary_like
from jaxdnm._jax.signs import Signs
from jaxdnm.manifolds.coordinates import Coordinates, Frame

# Optax's names for the keywords that are functions of the parameters.
OBJECTIVES, GRADIENT = ("value_fn", "obj_fn"), "grad_fn"

Keywords = dict[str, Any]


def check_optimiser(name: str, value: Any) -> None:
    if not all(callable(getattr(value, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"{name} must be an Optax optimiser such as optax.adam(0.1), not {value!r}."
        )


class View(NamedTuple):
    """How the optimiser sees one factor."""

    coordinates: Coordinates
    is_centred: bool  # Its origin is the current point.
    is_radial: bool  # It has the radial entry.

    def vector(self, frame: Frame, s: Array) -> Array:
        if self.is_radial:
            return jnp.pad(s, (0, 1))
        x = self.coordinates.point(frame)
        return s if jnp.iscomplexobj(x) else s.reshape(x.shape)

    def local(self, vector: Array) -> Array:
        return vector[:-1] if self.is_radial else vector.ravel()

    def parameters(self, frame: Frame) -> Array:
        if not self.is_centred:
            return self.vector(frame, self.coordinates.position(frame))
        zeros = jnp.zeros(self.coordinates.size(frame), real_dtype(frame))
        if self.is_radial:
            return jnp.append(zeros, self.coordinates.radius(frame).astype(zeros.dtype))
        return self.vector(frame, zeros)


class Optimiser:
    """An optimiser for frames like `frame`, whose `update` is given keywords like `keywords`.

    If it `seeks_zero`, weight decay would move the solution, so flat factors are centred too
    wherever the steps depend on their origin.
    """

    def __init__(
        self,
        transformation: Any,
        coordinates: Coordinates,
        frame: Frame,
        keywords: Keywords,
        *,
        seeks_zero: bool = False,
    ) -> None:
        import optax  # It is slow to import, and only its users need it.

        self.optax, self.transformation = optax, optax.with_extra_args_support(transformation)
        self.coordinates, self.frame, self.keywords = coordinates, frame, keywords
        factors, self.layout = jax.tree.flatten(coordinates.factors())
        self.views = [View(f, not f.euclidean, not f.euclidean) for f in factors]
        if seeks_zero and any(factor.euclidean for factor in factors):
            flat = [int(factor.euclidean) for factor in factors]
            steps, _ = self._follow([0] * len(flat), flat)
            if any(step.odd for step in steps):
                is_radial = any(step.reads_size for step in steps)
                self.views = [View(f, True, is_radial or not f.euclidean) for f in factors]

    def start(self) -> Any:
        """Optax's state, in the types that an update gives it, as a compiled loop needs."""
        parameters = self._parameters(self.frame)
        state = self.transformation.init(parameters)
        try:
            later = jax.eval_shape(self._trial_update, parameters, state, parameters)[1]
        except (TypeError, ValueError, KeyError):
            # It needs keywords that only its caller has. Any other fault recurs in the first step.
            return state
        return jax.tree.map(_in_type_of, state, later)

    def step(self, state: Any, frame: Frame, gradient: Array, keywords: Keywords) -> Any:
        """The next step, and the state after it. The functions in `keywords` take a point."""
        origin, grad = self._parameters(frame), self._vector(frame, gradient)

        def point_at(parameters: Any) -> tuple[Any, Array]:
            return self._point_after(
                frame, self._local(jax.tree.map(jnp.subtract, parameters, origin))
            )

        keywords = {k: _pulled_back(k, v, point_at) for k, v in keywords.items()}
        updates, state = self._update(grad, state, origin, keywords)
        step = self.coordinates.tangent_part(frame, self._local(updates).astype(gradient.dtype))
        moves = jax.tree.leaves(self._vector(frame, step))

        def recentred(i: int, point: Array) -> Array:
            return point - moves[i]

        return step, self._change(state, "point", frame, recentred)

    def carry(self, state: Any, origin: Frame, target: Frame, is_walked: bool = True) -> Any:
        """`state`, with its momentum and its memory of steps transported to `target`.

        A frame's own rule holds only if the target `is_walked` to from the origin.
        """
        origins, targets = map(self.coordinates.factor_frames, (origin, target))

        def carried(i: int, vector: Array) -> Array:
            factor = self.views[i].coordinates
            if factor.euclidean:
                return vector
            rule = functools.partial(factor.carry, parallel=True) if is_walked else factor.transport
            return jnp.append(rule(origins[i], targets[i], vector[:-1]), vector[-1])

        return self._change(state, "odd", origin, carried)

    def trials(self, state: Any) -> Any:
        """Those of the last step's line search."""
        counts = self.optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        return sum(count for _, count in counts)

    def _parameters(self, frame: Frame) -> Any:
        arrays = map(View.parameters, self.views, self.coordinates.factor_frames(frame))
        return vary_like(jax.tree.unflatten(self.layout, arrays), frame)

    def _vector(self, frame: Frame, s: Array) -> Any:
        frames, pieces = self.coordinates.factor_frames(frame), self.coordinates.separate(frame, s)
        return jax.tree.unflatten(self.layout, map(View.vector, self.views, frames, pieces))

    def _local(self, vector: Any) -> Array:
        return self.coordinates.combine(list(map(View.local, self.views, jax.tree.leaves(vector))))

    def _update(self, grad: Any, state: Any, parameters: Any, keywords: Keywords) -> Any:
        keywords = keywords | {"grad": grad} if "grad" in keywords else keywords
        return self.transformation.update(grad, state, parameters, **keywords)

    def _trial_update(self, grad: Any, state: Any, parameters: Any) -> Any:
        """An update to be traced and never run, so a linear function stands in for the user's."""

        def linear(x: Any, *_: Any) -> Any:
            return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, x, grad)))

        stand_ins = {**dict.fromkeys(OBJECTIVES, linear), GRADIENT: lambda *_: grad}
        keywords = {k: stand_ins.get(k, v) if callable(v) else v for k, v in self.keywords.items()}
        return self._update(grad, state, parameters, keywords)

    def _follow(self, gradients: list[int], points: list[int]) -> tuple[list[Signs], list[Signs]]:
        """What each array of the step and of the state can hold, from a mask for each factor."""
        parameters = self._parameters(self.frame)
        init, state = jax.make_jaxpr(self.transformation.init, return_shape=True)(parameters)
        update = jax.make_jaxpr(self._trial_update)(parameters, state, parameters)
        given, count = [Signs(odd=mask, point=mask) for mask in points], len(points)

        def advance(held: list[signs.Value]) -> list[signs.Value]:
            return signs.follow(update, [*map(Signs, gradients), *held, *given])

        def settled(held: list[signs.Value]) -> list[signs.Value]:
            return signs.settle(lambda held: advance(held)[count:], held)

        # A scalar that stays zero may be a hyperparameter that the user sets later.
        first = zip(settled(signs.follow(init, given)), jax.tree.leaves(state), strict=True)
        held = settled([value if value or leaf.shape else Signs() for value, leaf in first])
        return [v or Signs() for v in advance(held)[:count]], [v or Signs() for v in held]

    @functools.cached_property
    def _contents(self) -> list[Signs]:
        """For each array of the state, the centred factors whose vectors or points it holds."""
        masks = [view.is_centred << i for i, view in enumerate(self.views)]
        return self._follow(masks, masks)[1]

    def _change(
        self, state: Any, kind: str, frame: Frame, change: Callable[[int, Array], Array]
    ) -> Any:
        """`change(i, array)` for each array of factor i in `state` that is "odd" or a "point"."""
        if not any(view.is_centred for view in self.views):
            return state
        like, dtype = jax.tree.leaves(self._parameters(frame)), real_dtype(frame)

        def of_factor(i: int, stack: Array) -> Array:
            rows = stack.reshape(-1, *like[i].shape).astype(dtype)
            changed = jax.vmap(functools.partial(change, i))(rows)
            return changed.reshape(stack.shape).astype(stack.dtype)

        def of_leaf(leaf: Any, contents: Signs) -> Any:
            owners = [i for i in range(len(like)) if getattr(contents, kind) >> i & 1]
            if not owners:
                return leaf
            shape = like[owners[0]].shape
            if len(owners) == 1 and leaf.shape[leaf.ndim - len(shape) :] == shape:
                return of_factor(owners[0], leaf)
            if leaf.shape[-1:] == (flat_size(like),):  # As `optax.flatten` joins them.
                pieces = enumerate(split(leaf, (array.size for array in like)))
                changed = [of_factor(i, a) if i in owners else a for i, a in pieces]
                return jnp.concatenate(changed, axis=-1)
            raise ValueError(
                f"This optimiser keeps directions in an array of shape {leaf.shape}, which is not "
                "that of the parameters, so they cannot be transported. Use another optimiser."
            )

        leaves, structure = jax.tree.flatten(state)
        return jax.tree.unflatten(structure, map(of_leaf, leaves, self._contents))

    def _point_after(self, frame: Frame, step: Array) -> tuple[Any, Array]:
        """With whether it is in range. If it is not, the point of `frame` stands in."""
        coordinates = self.coordinates
        target = coordinates.walk(frame, coordinates.tangent_part(frame, step), False)
        in_range = coordinates.is_in_range(target)
        return coordinates.point(select(in_range, target, frame)), in_range


def _pulled_back(name: str, given: Any, point_at: Callable[[Any], tuple[Any, Array]]) -> Any:
    """A keyword that is a function of the point, as one of the optimiser's parameters."""
    if not callable(given) or name not in (*OBJECTIVES, GRADIENT):
        return given

    def objective(parameters: Any, *more: Any, **named: Any) -> Array:
        x, in_range = point_at(parameters)
        return jnp.where(in_range, given(x, *more, **named), jnp.nan)

    def gradient(parameters: Any, *more: Any, **named: Any) -> Any:
        x, transpose, _ = jax.vjp(point_at, parameters, has_aux=True)
        return transpose(given(x, *more, **named))[0]

    # A line search reads the signature, to know which keywords to pass on.
    return functools.wraps(given)(gradient if name == GRADIENT else objective)


def _in_type_of(leaf: Any, later: Any) -> Any:
    is_key = jax.dtypes.issubdtype(later.dtype, jax.dtypes.prng_key)
    return leaf if is_key else jnp.asarray(leaf, later.dtype)
