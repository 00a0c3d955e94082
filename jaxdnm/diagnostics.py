"""Checks of derivatives and geometry, by the slope of a Taylor remainder.

If a model is right to order k, its error along a curve falls as tᵏ⁺¹.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import flatten, real_dtype, unflatten
from jaxdnm._jax.control import own_settings
from jaxdnm.inputs.data import take_args
from jaxdnm.inputs.points import refuse_closed_cones, take_manifold, take_point, take_value
from jaxdnm.linalg.basic import dot, epsilon, norm
from jaxdnm.linalg.probes import Probe, stream
from jaxdnm.manifolds import Manifold
from jaxdnm.problem.field import Problem, evaluator

# The slope is fitted to this many of the shortest steps whose remainder exceeds rounding.
FITTED_STEPS = 6
STEPS_PER_DECADE = 6
# A wrong model loses a whole order, so half of one tells right from wrong.
SLOPE_MARGIN = 0.5
# A remainder counts once it is this many times the rounding measured at the shortest steps.
NOISE_MARGIN = 30


@dataclass(frozen=True)
class Verdict:
    """The outcome of a check. It is true if the check passed.

    Attributes:
        passed: Whether everything held.
        slope: The order at which the Taylor remainder falls; infinite if it is all rounding.
        failures: The names of the properties that did not hold.
        message: The same in words.
    """

    passed: bool
    slope: float
    failures: tuple[str, ...]
    message: str

    def __bool__(self) -> bool:
        return self.passed


def check_gradient(
    fun: Callable[..., Any],
    manifold: Manifold,
    x: Any = None,
    args: tuple[Any, ...] = (),
    *,
    key: Array | None = None,
) -> Verdict:
    """Check the gradient that solvers derive from `fun`: the remainder must have slope 2.

    This catches a wrong `custom_jvp`, a stray `stop_gradient` or a faulty manifold. `key`
    draws the direction, and the point too if `x` is None.
    """
    return _check_objective("gradient", 1, fun, manifold, x, args, key)


def check_hessian(
    fun: Callable[..., Any],
    manifold: Manifold,
    x: Any = None,
    args: tuple[Any, ...] = (),
    *,
    key: Array | None = None,
) -> Verdict:
    """Check the Hessian that solvers derive from `fun`: slope 3, and symmetry.

    The arguments are those of `check_gradient`.
    """
    return _check_objective("hessian", 2, fun, manifold, x, args, key)


def _draw(manifold: Manifold, x: Any, key: Array | None) -> tuple[Any, Array]:
    if key is None:
        key = jax.random.key(stream(Probe.TAYLOR_CHECK).integers(2**31))
    point_key, key = jax.random.split(key)
    if x is None:
        return jax.jit(lambda key: manifold.random_point(key))(point_key), key
    return take_point("x", manifold, x).point, key


def _steps(x: Any) -> Array:
    decades = round(-math.log10(epsilon(flatten(x)))) - 1
    return jnp.logspace(-decades, -0.5, STEPS_PER_DECADE * decades, dtype=real_dtype(x))


def _scaled(t: Any, v: Any) -> Any:
    return jax.tree.map(lambda leaf: t * leaf, v)


def _offers(method: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jax.eval_shape(lambda *a: method(*a), *arguments)
    except NotImplementedError:
        return False
    return True


def _slope(steps: Array, remainders: Array, size: Array) -> float:
    """The order of `remainders`, which are differences of numbers of about `size`."""
    t, errors = np.asarray(steps, float), np.abs(np.asarray(remainders, float))
    if not np.all(np.isfinite(errors[:FITTED_STEPS])):
        return math.nan
    noise = max(np.max(errors[:FITTED_STEPS]), epsilon(remainders) * float(size))
    fitted = np.flatnonzero(np.isfinite(errors) & (errors > NOISE_MARGIN * noise))[:FITTED_STEPS]
    if len(fitted) < 2:
        # A remainder that is the same at every step is an error of order zero.
        return math.inf if noise <= epsilon(remainders) ** 0.5 * float(size) else 0.0
    return float(np.polyfit(np.log(t[fitted]), np.log(errors[fitted]), 1)[0])


def _verdict(subject: str, slope: float, order: int, held: dict[str, Any]) -> Verdict:
    failures = tuple(name for name, holds in held.items() if not holds)
    outcome = f"fails: {', '.join(failures)}" if failures else "passes"
    message = f"The {subject} {outcome}. The remainder has slope {slope:.2f}; {order + 1} is due."
    return Verdict(not failures, slope, failures, message)


@own_settings
def _check_objective(
    subject: str,
    order: int,
    fun: Callable[..., Any],
    manifold: Manifold,
    x: Any,
    args: tuple[Any, ...],
    key: Array | None,
) -> Verdict:
    refuse_closed_cones(f"check_{subject}", manifold)
    manifold, args = take_manifold(manifold)._laid_out_as(x), take_args(args)
    x, key = _draw(manifold, x, key)
    jax.eval_shape(lambda *a: take_value(fun(*a)), x, *args)
    steps = _steps(x)
    # On one side the remainder's two leading terms may cancel, but never on both.
    both = jnp.concatenate([steps, -steps])
    measure = jax.jit(lambda *a: _expand(lambda p: fun(p, *a), manifold, x, key, both, order))
    remainders, size, asymmetry = measure(*args)
    slope = _slope(steps, jnp.fmax(*jnp.abs(remainders).reshape(2, -1)), size)
    held = {subject: slope >= order + 1 - SLOPE_MARGIN}
    if order == 2:
        held["symmetry"] = bool(asymmetry <= epsilon(asymmetry) ** 0.4 * size)
    return _verdict(subject, slope, order, held)


def _expand(
    function: Callable[[Any], Any], manifold: Manifold, x: Any, key: Array, steps: Array, order: int
) -> tuple[Array, Array, Array]:
    """Taylor remainders along a random curve, their terms' size, and the Hessian's asymmetry."""
    coordinates = manifold._coordinates()
    problem, frame = (
        Problem(evaluator(function, False), coordinates, "stationary"),
        coordinates.frame(x),
    )
    room = coordinates.room(frame)
    u, v = (_scaled(room, manifold.random_tangent(k, x)) for k in jax.random.split(key))
    s, other = coordinates.to_local(frame, v), coordinates.to_local(frame, u)
    geodesic = _offers(manifold.exp, x, v)
    move = manifold.exp if geodesic else manifold.retract
    values = jax.vmap(lambda t: problem.evaluate(move(x, _scaled(t, v)))[0])(steps)

    gradient, value = problem.field(frame)
    remainders = values - value - steps * dot(gradient, s)
    size = jnp.abs(value) + room * norm(gradient)
    if order == 1:
        return remainders, size, jnp.zeros_like(size)
    apply = problem.linearize(frame)[1].apply
    image = apply(s)
    curvature = dot(s, image)
    if not geodesic:
        curvature += dot(gradient, _acceleration(manifold, x, v))
    asymmetry = jnp.abs(dot(other, image) - dot(s, apply(other)))
    return remainders - steps**2 / 2 * curvature, size + room * norm(image), asymmetry


def _acceleration(manifold: Manifold, x: Any, v: Any) -> Array:
    """The covariant acceleration of t ↦ retract(x, t v), which a geodesic would not have."""
    coordinates, zero = manifold._coordinates(), jnp.zeros((), real_dtype(x))
    frame = coordinates.frame(x)

    def velocity(t: Array) -> Any:
        return jax.jvp(lambda t: manifold.retract(x, _scaled(t, v)), (t,), (zero + 1,))[1]

    motion = coordinates.velocity(frame, coordinates.to_local(frame, v))
    return jax.jvp(
        lambda f, t: coordinates.to_local(f, velocity(t)), (frame, zero), (motion, zero + 1)
    )[1]


@own_settings
def check_manifold(manifold: Manifold, x: Any = None, *, key: Array | None = None) -> Verdict:
    """Check that a manifold's methods agree with each other, at `x` or at a random point.

    `failures` names the methods at fault, and `slope` is that of `retract(x, t v) − x − t v`,
    which must be 2 or more. Methods that the manifold does not offer are skipped.
    """
    refuse_closed_cones("check_manifold", manifold)
    manifold = take_manifold(manifold)._laid_out_as(x)
    x, key = _draw(manifold, x, key)
    steps = _steps(x)
    held, remainders = jax.jit(lambda: _identities(manifold, x, key, steps))()
    size = 1 + norm(flatten(x))
    slopes = {name: _slope(steps, errors, size) for name, errors in remainders.items()}
    for name, slope in slopes.items():
        held[name] = held[name] and slope >= 2 - SLOPE_MARGIN
    # A linear function's Hessian is all connection, so it tests `exp` against the metric.
    weights = jax.random.normal(key, flatten(x).shape, real_dtype(x))
    if all(held.values()):
        linear = check_hessian(lambda p: dot(weights, flatten(p)), manifold, x, key=key)
        held["exp" if "exp" in held else "project"] = linear.slope >= 3 - SLOPE_MARGIN
    return _verdict("manifold", slopes["retract"], 1, held)


def _identities(
    manifold: Manifold, x: Any, key: Array, steps: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Whether each method obeys its identities, and the first-order remainders of the moves."""
    leaves, structure = jax.tree.flatten(x)
    keys = jax.random.split(key, (2, len(leaves)))
    raw_u, raw_v = (
        jax.tree.unflatten(
            structure,
            [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(row, leaves, strict=True)],
        )
        for row in keys
    )
    u, v = manifold.project(x, raw_u), manifold.project(x, raw_v)
    coordinates = manifold._coordinates()
    length = coordinates.room(coordinates.frame(x)) / 2
    v = _scaled(length / manifold.norm(x, v), v)
    tolerance = epsilon(flatten(x)) ** 0.5

    def close(a: Any, b: Any) -> Array:
        return norm(flatten(a) - flatten(b)) <= tolerance * (1 + norm(flatten(b)))

    # The trace of a projector is its rank.
    flat, unravel = flatten(x), lambda s: unflatten(s, x)
    diagonal = jax.lax.map(
        lambda i: flatten(manifold.project(x, unravel(jnp.zeros_like(flat).at[i].set(1))))[i],
        jnp.arange(flat.size),
    )
    dim = coordinates.dim(coordinates.frame(x))
    held = {
        "contains": jnp.all(manifold.contains(x)),
        "dim": jnp.abs(jnp.sum(diagonal) - dim) < 0.5,
        "project": close(manifold.project(x, u), u),
        "inner": close(manifold.inner(x, u, v), manifold.inner(x, v, u))
        & close(manifold.inner(x, v, v), length**2),
    }
    remainders = {}
    for name, move in (("retract", manifold.retract), ("exp", manifold.exp)):
        if name == "retract" or _offers(move, x, v):
            moved = jax.vmap(lambda t, move=move: flatten(move(x, _scaled(t, v))))(steps)
            remainders[name] = jax.vmap(norm)(moved - flat - steps[:, None] * flatten(v))
            y = move(x, v)
            still = move(x, jax.tree.map(jnp.zeros_like, v))
            held[name] = jnp.all(manifold.contains(y)) & close(still, x)
    carried = manifold.transport(x, y, u)
    held["transport"] = close(manifold.project(y, carried), carried) & close(
        manifold.transport(x, x, u), u
    )
    if "exp" in held and _offers(manifold.log, x, y):
        held["log"] = close(manifold.log(x, y), v)
        held["dist"] = close(manifold.dist(x, y), length)
    return held, remainders
