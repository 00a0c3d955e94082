"""What the Krylov solvers share: samples of the derivative, and how exactly to solve with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import zeros_unless
from jaxdnm._jax.meshes import vary_like
from jaxdnm.linalg import krylov
from jaxdnm.linalg.basic import dot, nonzero, norm, norms, sums
from jaxdnm.linalg.probes import Probe, generic_array
from jaxdnm.linear.interface import Step, StepRequest
from jaxdnm.linear.krylov.scaling import KrylovScaling
from jaxdnm.linear.model import Model

# The usual loosest relative residual for a Newton step.
FORCING = 0.1
# One product can miss a row's size by cancellation; two seldom do. Flat space takes one more.
ROW_SAMPLES = 2


class Samples(NamedTuple):
    rows: Array | None  # How much a move changes each entry of the residual, unless uniform.
    columns: (
        Array | None
    )  # For a minimum in flat space, roughly the root of the Hessian's diagonal.
    operator_norm: Array  # For a minimum, a lower bound; zero if it was not sampled.
    column_sums: Array | None = None  # For a fit, a generic combination of each column of J.


class Solved(NamedTuple):
    step: Step[KrylovScaling]
    has_failed: Array  # The iteration ran out of products, or stagnated.
    wants_units: Array | bool = False  # An estimate found the derivative weak in the user's.
    is_inaccurate: Array | bool = (
        False  # An estimate puts the solution elsewhere, though no step does.
    )


def sample(model: Model, sizes: Array, wanted: Array) -> tuple[Samples, Array]:
    """For coordinates that are not uniform, by generic moves of these `sizes`; and the products."""
    coordinates, is_flat = model.problem.coordinates, model.norm.flat.any()
    count, has_columns = ROW_SAMPLES + int(is_flat), is_flat and model.problem.goal == "minimum"
    moves = generic_array(Probe.SENSITIVITY, (count, len(sizes)), sizes.dtype) * sizes
    # The same at every point, so that only the Hessian can change its image.
    fixed = coordinates.generic_tangent(Probe.CURVATURE, model.iterate.frame)
    moves = jnp.vstack([moves, fixed]) if has_columns else moves

    def samples() -> Samples:
        images = jnp.abs(jax.vmap(model.derivative.apply)(moves))
        rows = model.pool(jnp.max(images[:count], axis=0))
        if not has_columns:
            return Samples(rows, None, 0 * sizes[0])
        columns = model.pool(images[-1])
        return Samples(rows, jnp.sqrt(columns), jnp.max(columns) / jnp.max(jnp.abs(fixed)))

    return zeros_unless(wanted, samples), wanted * jnp.int32(len(moves))


def check(model: Model, wanted: Array, measures: bool) -> tuple[Array, Array, Array]:
    """The last step's image; if it `measures`, a bound on the operator's norm; and the products."""
    fixed = model.problem.coordinates.generic_tangent(Probe.CURVATURE, model.iterate.frame)
    moves = jnp.stack([model.last_step, fixed][: 1 + measures])

    def images() -> tuple[Array, Array]:
        found = jax.vmap(model.derivative.apply)(moves)
        return found[0], jnp.divide(*norms(found[1], fixed)) if measures else 0 * fixed[0]

    return *zeros_unless(wanted, images), wanted * jnp.int32(len(moves))


def sensitivity(model: Model, samples: Samples, operator_norm: Array) -> Array:
    """How much each entry of the residual changes when the point moves by its own length."""
    return operator_norm * model.norm.typical[0] if samples.rows is None else samples.rows


def forcing(
    model: Model,
    samples: Samples,
    scaling: KrylovScaling,
    enough: Array,
    tight: Array | bool,
    loosest: Array | float,
) -> Array:
    """The square of the residual's last ratio, by the second rule of Eisenstat and Walker (1996).

    That keeps convergence quadratic. Nothing is asked for below rounding, or below `enough`.
    """
    precision, trial = model.precision, model.trial
    wanted = jnp.where(tight, 0, jnp.where(trial.move.stays, loosest, trial.ratio) ** 2)
    floor = jnp.min(sensitivity(model, samples, scaling.operator_norm)) * model.norm.shrinkage
    floor *= jnp.maximum(precision.rounding, scaling.relative_noise())
    floor = jnp.maximum(floor, jnp.where(tight, 0, enough / 4)) / model.iterate.residual_norm
    return jnp.clip(jnp.maximum(wanted, floor), precision.sqrt_eps, loosest)


def step_of(
    model: Model,
    samples: Samples,
    scaling: KrylovScaling,
    request: StepRequest,
    result: krylov.Result,
    step: Array,
    image: Array,
) -> Step[KrylovScaling]:
    """What a `result` shows, in the user's units. The condition number is left to the caller."""
    precision, known, length = model.precision, scaling.operator_norm, model.norm.mixed(step)
    seen = jnp.where(result.operator_norm > 0, result.operator_norm, known)
    terms, exact = sensitivity(model, samples, jnp.maximum(seen, known)), result.solved
    is_rounding = model.iterate.residual_norm <= precision.noise * terms
    if samples.rows is not None:
        is_rounding = jnp.all(jnp.abs(model.iterate.residual) <= precision.noise * terms)
        # A small residual can hide an unsolved coordinate whose units make it look smaller.
        share = length / jnp.minimum(model.norm.largest, 1) + precision.negligible
        hides = jnp.any(jnp.abs(result.residual) > share * terms)
        exact &= request.estimates | (length > precision.short) | ~hides
    return Step(
        step=step,
        image=image,
        exact=exact,
        # A singular solve makes a long step of a residual that is all rounding.
        needless=is_rounding & (~exact | (length > precision.small)),
        finite=jnp.isfinite(result.operator_norm),
        products=result.products,
        scaling=scaling.replace(operator_norm=seen),
        condition=seen,
        left=step,
    )


def generic_side(model: Model, request: StepRequest) -> Array:
    """The right-hand side of an estimate. Its solution leans toward the weakest directions."""
    generic = model.problem.coordinates.generic_tangent(Probe.ESTIMATE, model.iterate.frame)
    if request.ignored is not None:
        generic -= dot(request.ignored, generic) * request.ignored
    return model.free_part(generic)


def has_left_a_step(model: Model) -> Array:
    """Whether the point has arrived because a step that was not small seemed needless.

    That happens at an inflection in float32.
    """
    move = model.trial.move
    return move.stays & (model.norm.mixed(move.step) > model.precision.small)


def bound_of(reach: Array, scales: Array | float) -> Array:
    """A bound on each coordinate, as a bound on ‖`scales` · s‖."""
    return norm(reach * scales) / len(reach) ** 0.5


def to_boundary(
    result: krylov.Result, exit: krylov.Exit, b: Array, radius: Array, stride: Array
) -> tuple[Array, Array]:
    """Steihaug and Toint's step, and its image: on along the direction at which CG stopped.

    It goes to `radius` if that direction curves upward, and otherwise to `stride`.
    """
    radius = jnp.where(exit.curvature > 0, radius, stride)
    inside, direction = result.solution / radius, exit.direction / exit.length
    size = nonzero(norm(b))
    along, square, left = sums(inside * direction, inside**2, (result.residual / size) ** 2)
    # A solution that is beyond the stride already is kept as it is.
    extra = jnp.sqrt(along**2 + jnp.maximum(1 - square, 0)) - along
    # A function that ignores the point's scale has such a direction, with next to no slope.
    extra *= jnp.where(exit.curvature > 0, 1, jnp.sqrt(jnp.minimum(left, 1)))
    extra = jnp.where(exit.taken & (exit.length > 0), radius * extra / exit.length, 0)
    return result.solution + extra * exit.direction, b - result.residual + extra * exit.image


def column_sums(model: Model) -> Array | None:
    """For a fit, a generic combination of the entries in each column of J, by one product."""
    squares = model.derivative.squares
    if not (squares and squares.second):
        return None
    like = squares.residuals
    generic = vary_like(generic_array(Probe.RESIDUAL_EFFECTS, like.shape, like.dtype), like)
    return jax.linear_transpose(squares.jacobian, model.iterate.residual)(generic)[0]
