"""What a solve returns."""

import enum
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.control import is_traced
from jaxdnm._jax.meshes import placed_by_compiler


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` gives the cause and a remedy."""

    CONVERGED = 0
    """The point returned passed the stopping test."""
    MAX_STEPS = 1
    """The steps ran out first, or the trials that they allow."""
    STALLED = 2
    """No step makes progress, yet the point fails the stopping test."""
    NONFINITE = 3
    """The function or its derivative gave NaN or infinity, and no way round was found."""
    INVALID_INPUT = 4
    """A traced start, bound, setting or data set is unusable, or `fun` is unfit for the solve."""
    INFEASIBLE = 5
    """The violation of the constraints is at a local minimum that is not zero."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(solution.status)` take the array that a solution holds."""
        return cls(value.item()) if isinstance(value, Array | np.ndarray) else None


class Cause(enum.IntEnum):
    """The reason behind a status. Its tens digit is that status."""

    PAUSED = -2  # For a resort that another program has.
    RUNNING = -1
    CONVERGED = 0
    DEGENERATE = 1
    IRREGULAR = 2
    UNCERTIFIED = 3
    MAX_STEPS = 10
    MAX_TRIPS = 11
    NO_DESCENT = 20
    ROUNDING = 21
    SINGULAR = 22
    PLATEAU = 23
    RUNAWAY = 24
    ILL_CONDITIONED = 25
    UNSURE = 26
    CONSTRAINTS_UNMET = 27
    DOUBTFUL = 28
    UNBOUNDED = 29
    EDGE_OF_CONE = 120
    EDGE_OF_SIMPLEX = 121
    NONFINITE_START = 30
    NONFINITE_DERIVATIVE = 31
    NONFINITE_STEP = 32
    INVALID_INPUT = 40
    NOT_INVARIANT = 41
    NOT_SPARSE = 42
    TOO_MUCH_FILL = 43
    INFEASIBLE = 50


def is_differentiable(cause: Array) -> Array:
    """Whether to try: the derivative's own solve may yet find the solution singular."""
    return (status_of(cause) == Status.CONVERGED) & (cause != Cause.DEGENERATE)


def status_of(cause: Array) -> Array:
    return jax.lax.div(cause % np.int32(100), np.int32(10))


_EXPLANATIONS = {
    Cause.CONVERGED: "The point passed the stopping test.",
    Cause.DEGENERATE: (
        "The point passed the stopping test. The steps shrank only linearly, so the derivative "
        "seems singular there, and the solution cannot be differentiated."
    ),
    Cause.IRREGULAR: (
        "The point passed the stopping test. The derivative is singular there, or nearly, as in a "
        "valley of solutions, so other points may do as well."
    ),
    Cause.UNCERTIFIED: "The point passed the stopping test, which reads no second derivative.",
    Cause.DOUBTFUL: (
        "The point is no regular solution. Leave diagnose on, to tell a valley or a multiple root "
        "from a failure, and to go on from a saddle."
    ),
    Cause.MAX_STEPS: (
        "The steps ran out. Raise max_steps or start closer. If the point keeps moving away, "
        "the problem may be unbounded or have no solution."
    ),
    Cause.MAX_TRIPS: (
        "The trials that max_steps allows ran out, though few of them became steps. The function "
        "may be noisy or not smooth here. Raise max_steps, or try another start."
    ),
    Cause.NO_DESCENT: (
        "No step makes progress. The point may be a local minimum of the residual's norm that "
        "is no zero, or the function may be unbounded, noisy or not smooth here. Check that a "
        "solution exists, and try another start."
    ),
    Cause.ROUNDING: (
        "Rounding in the function keeps the residual from falling further. Raise tol or omit "
        "it, or rescale the problem to improve its conditioning."
    ),
    Cause.SINGULAR: (
        "The Newton equation has no solution here, as the derivative is singular. Use "
        "DampedNewton(), or try another start."
    ),
    Cause.PLATEAU: (
        "The function is flat here on one side only, as when an exponential has died away, or "
        "does not behave as its derivative says, as beside a pole. No solution may exist in this "
        "direction. Check that one exists, and start nearer to it."
    ),
    Cause.RUNAWAY: (
        "The point ran away, in long steps for ever less gain, until rounding hid the slope. No "
        "minimum or zero seems to exist that way. Check for separated or degenerate data, add a "
        "penalty, or try another start. If one must exist, centre the data or use float64."
    ),
    Cause.ILL_CONDITIONED: (
        "The problem is too ill conditioned for this precision: along some direction, rounding "
        "hides where the solution is. Centre and scale the data, or use float64."
    ),
    Cause.EDGE_OF_CONE: (
        "The matrix turns singular: the point ran away toward the edge of the positive definite "
        "matrices, where the best one seems to lie. Solve on LowRankPSD(n, n), which includes that "
        "edge. If the answer must be definite, check for degenerate data, or add a penalty."
    ),
    Cause.EDGE_OF_SIMPLEX: (
        "A weight goes to zero: the point ran away toward the edge of the simplex, where the best "
        "one seems to lie. Leave that component out, add a penalty on the logarithms of the "
        "weights, or solve for their square roots on a Sphere, which includes that edge."
    ),
    Cause.UNSURE: (
        "No step makes progress, though the problem has a solution. The data may be too ill "
        "conditioned for this precision."
    ),
    Cause.CONSTRAINTS_UNMET: (
        "No point was found at which the constraints are met and balance the objective. They may "
        "leave no room, or their gradients may vanish at the solution. Check that one exists, and "
        "state the constraints so that they cross zero with a slope."
    ),
    Cause.UNBOUNDED: (
        "The objective is unbounded below, or has no minimum: it fell while the point ran away, "
        "within the bounds and constraints. Check their signs, and that none is missing."
    ),
    Cause.INFEASIBLE: (
        "The violation of the constraints is at a local minimum that is not zero. They may "
        "contradict each other, the bounds or the manifold. If not, start nearer to them."
    ),
    Cause.NONFINITE_START: (
        "The function or its gradient is not finite at the start. Look for NaN or infinity in "
        "args, and start inside the function's domain."
    ),
    Cause.NONFINITE_DERIVATIVE: (
        "The function's derivative is not finite at this point. Start where the function is "
        "smooth, and use jaxdnm.linalg instead of eigh, whose derivative fails at equal "
        "eigenvalues."
    ),
    Cause.NONFINITE_STEP: (
        "The next step led to NaN or infinity, by overflow or by leaving the function's domain. "
        "Check that a solution exists inside it. With an undamped solver, use DampedNewton() or "
        "a smaller learning rate."
    ),
    Cause.INVALID_INPUT: (
        "The start is not on the manifold, the bounds are crossed, tol, sigma or loss_scale is "
        "out of range, or an estimator's data or weights cannot be used. Solve this instance "
        "outside jit and vmap for an error that names the fault."
    ),
    Cause.NOT_INVARIANT: (
        "The objective, a constraint or the field changes with the basis or the factors, but this "
        "manifold's points are only their span or their product, so the point is no solution. Use "
        "Stiefel for a basis that matters, and Euclidean or Power(Sphere(k), n) for a penalty on "
        "the factors."
    ),
    Cause.NOT_SPARSE: (
        'linear_solver="sparse" was asked for, but the function is not sparse: too many of its '
        'terms read hundreds of unknowns each. Use "auto" or "krylov", or give each running sum '
        "or other shared result an unknown of its own."
    ),
    Cause.TOO_MUCH_FILL: (
        'linear_solver="sparse" was asked for, but the factor would fill in, and would not fit in '
        "3 GB of memory or would take minutes for each step. That happens on large random graphs "
        'and on fine grids in three dimensions. Use "krylov", with a preconditioner if it is slow.'
    ),
}
# A search ends in any of these ways where an exponent falls to one.
_MAY_BE_ROOTS = (
    Cause.NO_DESCENT,
    Cause.NONFINITE_START,
    Cause.NONFINITE_DERIVATIVE,
    Cause.NONFINITE_STEP,
)
_ROOT_OF_ZERO = (
    " A power or root of zero has no derivative. Where data d may be zero, write d**h / k**h for "
    "(d / k)**h; in general, jnp.where(x > 0, jnp.where(x > 0, x, 1)**h, 0) for x**h."
)
_SINGLE_PRECISION = (
    " The solve ran in float32, which holds about 7 digits. For more, call "
    'jax.config.update("jax_enable_x64", True) and pass float64 input.'
)


def explanation_of(cause: Cause) -> str:
    return _EXPLANATIONS[cause]


class History(NamedTuple):
    """Arrays of length `max_steps + 1`. Entry 0 is the start; entries past the end are NaN."""

    residual_norm: Array
    """The residual's Riemannian norm."""
    value: Array
    """The objective; all NaN for a field."""
    step_size: Array
    """The share of its direction that the step to this point took; zero for the start."""
    fallback: Array
    """Whether that direction was other than Newton's; False past the end."""

    @property
    def point(self) -> Any:
        """With `history="points"`, the iterates, stacked on a leading axis; otherwise None."""
        return None


class HistoryWithPoints(NamedTuple):
    """A class of its own, so that a `History` still unpacks into four arrays."""

    residual_norm: Array
    value: Array
    step_size: Array
    fallback: Array
    point: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve, as a pytree. Under `vmap` every field gains a batch axis.

    `solution[i]` is then instance i, for any NumPy index into the batch.
    """

    point: Any
    """The solution, or the last good point if the solve failed."""
    status: Array
    """A `Status`, as an integer array."""
    success: Array
    """Whether the status is `CONVERGED`."""
    residual_norm: Array
    """The Riemannian norm of the field or gradient; under constraints, the KKT residual."""
    value: Array | None
    """The objective at `point`; None for a field."""
    steps: Array
    """The number of steps taken."""
    evaluations: Array
    """Evaluations of the field or gradient: the start, and every line-search trial."""
    products: Array
    """Products of the derivative, or its adjoint, with a vector."""
    history: History | HistoryWithPoints | None
    """The course of the solve, if asked for."""
    _cause: Array
    aux: Any = None
    """With `has_aux=True`, the second result of `fun` at `point`."""
    multipliers: Any = None
    """With constraints, a dict of "equality" and "inequality", each shaped like its own or None."""

    @property
    def regular(self) -> Array:
        """Whether the solve succeeded where the derivative is nonsingular; for a minimum, definite.

        The error is then bounded. Any other success lies in a valley, or at a multiple root.
        """
        return self._cause == Cause.CONVERGED

    def __getitem__(self, index: Any) -> "Solution":
        shape = self._batch_shape("index")
        xp: Any = jnp if is_traced(index) else np
        # The index must not reach the axes of a point, and NumPy refuses one that is out of range.
        places = xp.arange(math.prod(shape)).reshape(shape)[index]
        where = xp.unravel_index(places, shape)
        return placed_by_compiler(_picked)(self, where)

    def best(self) -> "Solution":
        """The successful instance of least `value`, along the first axis of a batch.

        For a field it is that of least `residual_norm`. If none succeeded, it is the least failure.
        """
        shape = self._batch_shape("choose from")
        merit = self.residual_norm if self.value is None else self.value
        first = placed_by_compiler(_first_in_rank)(self.success, merit)
        return self[first, *np.indices(shape[1:])]

    def _batch_shape(self, verb: str) -> tuple[int, ...]:
        if not np.ndim(self.status):
            raise TypeError(
                f"This is one solution, and no batch to {verb}. Its answer is `point`. For many "
                "starts, use jax.vmap or batch_map."
            )
        return np.shape(self.status)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line for each kind of ending."""
        if is_traced(self._cause):
            return "The solve is being traced; read its message outside jit and vmap."
        causes = np.asarray(self._cause)
        lines = []
        for cause in map(Cause, np.unique(causes)):
            status = Status(cause % 100 // 10)
            text = _EXPLANATIONS[cause] + (_ROOT_OF_ZERO if cause in _MAY_BE_ROOTS else "")
            if self.residual_norm.dtype == np.float32 and status in (
                Status.STALLED,
                Status.MAX_STEPS,
            ):
                text += _SINGLE_PRECISION
            where = np.argwhere(causes == cause)
            share = f" ({len(where)} of {causes.size}, first at {where[0].tolist()})"
            lines.append(f"{status.name}{share if causes.ndim else ''}: {text}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Solution(status={self.status!r})"
        status = np.asarray(self.status)
        if status.ndim == 0:
            value = "" if self.value is None else f", value={float(self.value):.6g}"
            return (
                f"Solution({Status(int(status)).name}, steps={int(self.steps)}, "
                f"residual_norm={float(self.residual_norm):.2e}{value})"
            )
        counts = [f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s)]
        most = np.max(np.asarray(self.steps), initial=0)
        return f"Solution(batch of shape {status.shape}: {', '.join(counts)}; steps <= {most})"


def _picked(batch: Solution, where: tuple[Any, ...]) -> Solution:
    return jax.tree.map(lambda a: (jnp.asarray(a) if is_traced(where) else a)[where], batch)


def _first_in_rank(success: Any, merit: Any) -> Any:
    """Successes come before failures, and NaN last."""
    xp: Any = jnp if isinstance(merit, Array) or is_traced(success) else np
    competes = (success | ~xp.any(success, axis=0)) & ~xp.isnan(merit)
    return xp.argmin(xp.where(competes, xp.nan_to_num(merit), xp.inf), axis=0)


def solution_of(
    cause: Array, point: Any, size: Array, value: Any, steps: Any, evaluations: Any, products: Any
) -> Solution:
    """A result with no history. `size` is the residual's norm."""
    cause, *counts = (jnp.asarray(a, jnp.int32) for a in (cause, steps, evaluations, products))
    status = status_of(cause)
    return Solution(
        point,
        status,
        status == Status.CONVERGED,
        size,
        value,
        counts[0],
        counts[1],
        counts[2],
        None,
        cause,
    )
