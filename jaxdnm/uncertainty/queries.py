"""The entry points: check the input, trace the user's functions, and run one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdnm._jax.arrays import flat_size, real_dtype
from jaxdnm._jax.cache import solves
from jaxdnm.inputs.bounds import take_bounds
from jaxdnm.inputs.data import take_args, take_positive, take_real
from jaxdnm.inputs.fits import take_function, take_quantities, take_residuals
from jaxdnm.inputs.narrowing import warns_once_of_narrowing
from jaxdnm.inputs.options import DEFAULT_SOLVER, Settings, take_flag
from jaxdnm.inputs.points import refuse_closed_cones, take_point, take_value
from jaxdnm.linear.dense.matrices import DENSE_LIMIT
from jaxdnm.manifolds import Manifold
from jaxdnm.problem.modes import in_whichever_mode
from jaxdnm.programs.task import Parameters, Task, statement_of
from jaxdnm.programs.tracing import checked_constraints, trace_functions
from jaxdnm.uncertainty import delta_method
from jaxdnm.uncertainty.local import Local

# A Jacobian is held several times over, and a covariance is for reading.
LARGEST_JACOBIAN, LARGEST_COVARIANCE = 2**31, 20_000


def covariance(
    fun: Callable[..., Any],
    manifold: Manifold,
    point: Any,
    args: tuple[Any, ...] = (),
    *,
    of: Callable[[Any], Any] | None = None,
    likelihood: bool = False,
    noise: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
) -> Array:
    """The covariance matrix of the flattened `of(point)`, by the delta method.

    For a fit, the covariance in the tangent space is s²(JᵀJ)⁻¹, with s² = Σ r² / (residuals −
    the rank of J). A complex residual counts as two. One that is zero and has no slope, as under
    a weight of zero, is not counted. For a likelihood it is the inverse of the Riemannian Hessian.

    Args:
        fun: The residuals, as for `least_squares`, without `aux`.
        manifold: Where the point lives.
        point: The estimate.
        args: As for `least_squares`.
        of: `of(point)` returns arrays, in any pytree. By default it is the point itself. They are
            flattened in the order of `jax.tree.leaves`. If one is complex, the matrix is Hermitian.
        likelihood: Whether `fun` gives a negative log-likelihood instead, summed over the data.
        noise: The standard deviation s of the residuals, if it is known.
        bounds: As for `minimize`. Active bounds and constraints are held fixed.
        equality: As for `minimize`.
        inequality: As for `minimize`.

    Returns:
        Infinity in the row and the column of an entry that the data does not determine. Infinity
        for all if no residual is left over to estimate s, or if the problem is too ill conditioned
        for this precision. NaN if the point is no minimum, or unusable.

    Raises:
        ValueError: If the problem is too large for dense matrices.
    """
    keywords = _Keywords(of, likelihood, noise, bounds, equality, inequality)
    return _ask("covariance", delta_method.covariance, fun, manifold, point, args, keywords)


def standard_errors(
    fun: Callable[..., Any],
    manifold: Manifold,
    point: Any,
    args: tuple[Any, ...] = (),
    *,
    of: Callable[[Any], Any] | None = None,
    likelihood: bool = False,
    noise: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
) -> Any:
    """The root of the diagonal of `covariance`, in the shape of `of(point)`.

    A complex entry gets the root of the sum of both variances. Infinity and NaN mean what they do
    in `covariance`.
    """
    keywords = _Keywords(of, likelihood, noise, bounds, equality, inequality)
    return _ask("standard_errors", delta_method.errors, fun, manifold, point, args, keywords)


def hessian_eigenvalues(
    fun: Callable[..., Any], manifold: Manifold, point: Any, args: tuple[Any, ...] = ()
) -> Array:
    """The `dim` eigenvalues of the Riemannian Hessian of the real scalar `fun`, ascending.

    The point need not be critical. Their error is the rounding error of the largest. They are NaN
    if the point is not on the manifold, or the Hessian is not finite.
    """
    refuse_closed_cones("hessian_eigenvalues", manifold)
    keywords = _Keywords(likelihood=True)
    return _ask("hessian_eigenvalues", Local.eigenvalues, fun, manifold, point, args, keywords)


class _Keywords(NamedTuple):
    of: Any = None
    likelihood: Any = False
    noise: Any = None
    bounds: Any = None
    equality: Any = None
    inequality: Any = None


Question = Callable[[Local], Any]


@warns_once_of_narrowing
def _ask(
    name: str,
    question: Question,
    fun: Any,
    manifold: Any,
    point: Any,
    args: Any,
    keywords: _Keywords,
) -> Any:
    fun, args = take_function("fun", fun), take_args(args)
    is_fit = not take_flag("likelihood", keywords.likelihood)
    manifold, manifold_key, point, valid = take_point("point", manifold, point)
    if manifold.dim > DENSE_LIMIT:
        raise ValueError(
            f"{name} forms the {'Jacobian' if is_fit else 'Hessian'}, so {manifold!r} is too "
            f"large: its dim is {manifold.dim}, and the limit is {DENSE_LIMIT}."
        )
    dtype, noise, bounds = real_dtype(point), None, None
    if keywords.noise is not None:
        noise, is_usable = _take_noise(keywords.noise, is_fit)
        noise, valid = noise.astype(dtype), valid & is_usable
    if keywords.bounds is not None:
        bounds, is_usable = take_bounds(keywords.bounds, manifold, point)
        valid &= is_usable

    def checked(x: Any, *args: Any) -> tuple[Any, None]:
        return _take_result(name, fun(x, *args), is_fit, dtype), None

    users = {"fun": checked, **checked_constraints(keywords.equality, keywords.inequality, dtype)}
    if keywords.of is not None:
        users["of"] = lambda x, *_: take_quantities(take_function("of", keywords.of)(x), dtype)
    functions, values, point = trace_functions(users, point, args, (noise, bounds))
    settings = Settings(DEFAULT_SOLVER, None, False)
    task = Task("minimum", functions, "linear" if is_fit else None, manifold, settings)
    _check_sizes(name, task, point)
    loss_scale: Any = np.ones((), dtype)
    given = Parameters(values, jax.tree.leaves(args), loss_scale, bounds)
    key = question, task.key, manifold_key
    return solves.run(key, _run, (question, task), given, point, noise, valid)


def _take_noise(value: Any, is_fit: bool) -> tuple[Array, Array]:
    if not is_fit:
        raise ValueError("noise applies only to residuals. With likelihood=True, leave it out.")
    if shape := take_real("noise", value).shape:
        raise ValueError(
            f"noise must be one number, but it has shape {shape}. Divide each residual by its own "
            "noise, in the fit too, and pass noise=1."
        )
    return take_positive("noise", value)


def _take_result(name: str, output: Any, is_fit: bool, dtype: np.dtype) -> Any:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(output)]
    if is_fit and shapes == [()]:
        raise ValueError(
            f"fun returned one number, but {name} wants the residuals, as least_squares does, and "
            "not their sum of squares. For a negative log-likelihood, pass likelihood=True."
        )
    if not is_fit and shapes != [()]:
        raise ValueError(
            f"fun must return a real scalar, but it returned shape "
            f"{jax.tree.map(np.shape, output)}. Sum it over the data, and leave out any aux."
        )
    return take_residuals(output, dtype) if is_fit else take_value(output)


def _check_sizes(name: str, task: Task, point: Any) -> None:
    for user, function in task.functions.items():
        if (rows := flat_size(function.output)) * task.manifold.dim > LARGEST_JACOBIAN:
            raise ValueError(
                f"{name} forms the Jacobian of {user}, which is too large: it is {rows} × "
                f"{task.manifold.dim}, and the limit is {LARGEST_JACOBIAN} entries."
            )
    quantities = task.functions["of"].output if "of" in task.functions else point
    count = sum(leaf.size for leaf in jax.tree.leaves(quantities))
    if name == "covariance" and count > LARGEST_COVARIANCE:
        raise ValueError(
            f"The covariance of {count} entries is too large: the limit is {LARGEST_COVARIANCE}. "
            "Pick fewer with `of`, or use standard_errors."
        )


def _run(
    latest: Callable[[], tuple[Question, Task]],
    given: Parameters,
    point: Any,
    noise: Array | None,
    valid: Array,
) -> Any:
    question, task = latest()

    def of(x: Any) -> Any:
        functions = latest()[1].functions
        return functions["of"](given.values["of"], x, given.args) if "of" in functions else x

    def attempt(one_mode_only: bool) -> Any:
        statement = statement_of(lambda: latest()[1], given, one_mode_only)
        return question(Local(statement, jax.tree.leaves(given), point, of, noise))

    found = in_whichever_mode(attempt, *task.functions.values())
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), found)
