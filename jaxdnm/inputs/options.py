"""The options that every entry point and estimator shares."""

import enum
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import as_count
from jaxdnm._jax.control import is_traced, own_settings
from jaxdnm.linalg.tolerances import Tolerance
from jaxdnm.solvers import DampedNewton
from jaxdnm.solvers.history import HistoryRequest
from jaxdnm.solvers.loop import Solver, State
from jaxdnm.solvers.published import is_usable_sigma

DEFAULT_SOLVER = DampedNewton()
DEFAULT_STEPS = 256
# Counters are 32-bit integers.
MOST_STEPS = np.iinfo(np.int32).max


class Part(enum.Enum):
    """Of a solve. A plain call compiles each of the last three only if it comes to need it."""

    WHOLE = enum.auto()
    FIRST = enum.auto()  # Iterate and certify, from the start.
    DIAGNOSE = enum.auto()
    RESUME = enum.auto()  # Iterate and certify again, with the fallbacks of a Krylov solve.


class Settings(NamedTuple):
    """The options that shape the compiled program."""

    solver: Solver
    history: HistoryRequest | None
    verbose: bool
    part: Part = Part.WHOLE


class Limits(NamedTuple):
    """The options that may change without compiling."""

    tol: Tolerance
    max_steps: Array
    valid: Array
    state: State | None = None  # That of the loop, for a `Part` that goes on from another.
    products: Array | np.int32 | None = None  # The most, where the sparse solver might take over.
    sigma: Array | np.ndarray | None = None  # In place of the solver's, which is then the default.
    patience: Array | None = None  # That of the loop, if it may become a kernel.


def take_options(
    dtype: np.dtype,
    /,
    *,
    solver: Any = DEFAULT_SOLVER,
    tol: Any = None,
    max_steps: Any = DEFAULT_STEPS,
    history: Any = False,
    verbose: Any = False,
) -> tuple[Settings, Limits]:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as DampedNewton(), not {solver!r}.")
    max_steps = min(as_count("max_steps", max_steps, least=0), MOST_STEPS)
    bound, valid = _take_tolerance(0 if tol is None else tol, dtype)
    # NumPy scalars become arrays when the program is called, and compile nothing here.
    is_given, most = cast(Array, np.bool_(tol is not None)), cast(Array, np.int32(max_steps))
    limits = Limits(Tolerance(bound, is_given), most, valid)
    sigma: Any = getattr(solver, "sigma", DEFAULT_SOLVER.sigma)
    if is_traced(sigma) or sigma != DEFAULT_SOLVER.sigma:
        solver, limits = solver._with_sigma(DEFAULT_SOLVER.sigma), _with_sigma(limits, sigma, dtype)
    asked = _take_history(history, max_steps + 1)
    return Settings(solver, asked, take_flag("verbose", verbose)), limits


def _take_history(history: Any, length: int) -> HistoryRequest | None:
    has_points = isinstance(history, str) and history == "points"
    if not (has_points or isinstance(history, bool | np.bool_)):
        raise TypeError(f'history must be True or False, or "points", not {history!r}.')
    return HistoryRequest(length, has_points) if history else None


@own_settings
def _with_sigma(limits: Limits, sigma: Any, dtype: np.dtype) -> Limits:
    if not is_traced(sigma):
        return limits._replace(sigma=np.asarray(sigma, dtype))
    valid = limits.valid & is_usable_sigma(sigma)
    return limits._replace(sigma=jax.lax.stop_gradient(sigma).astype(dtype), valid=valid)


@own_settings
def _take_tolerance(tol: Any, dtype: np.dtype) -> tuple[Any, Any]:
    if is_traced(tol) and np.ndim(tol) == 0:
        return jax.lax.stop_gradient(tol).astype(dtype), (tol >= 0) & (tol < jnp.inf)
    if is_traced(tol) or np.ndim(tol) != 0 or not _is_real(np.asarray(tol).dtype):
        raise TypeError(f"tol must be a real number or None, not {tol!r}.")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be finite and not negative, not {tol}.")
    return np.asarray(tol, dtype), np.True_


def _is_real(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def take_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
