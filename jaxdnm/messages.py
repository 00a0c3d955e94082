"""What `Solution.message` says: the cause of an ending, and the advice that applies to it."""

import enum

import numpy as np

from jaxdnm.status import Cause, Status


class Context(enum.IntFlag):
    """What is known of a solve beside its cause. Pickles hold these numbers."""

    FIELD = 1  # It sought a zero of a field.
    STATIONARY = 2  # It sought a zero of a gradient.
    FLOAT32 = 4
    ROOTS = 8  # The user's functions take a root or a real power.
    EIGENVECTORS = 16  # They call JAX's own eigendecomposition or SVD.
    UNDAMPED = 32  # The solver is `Newton`.
    FIRST_ORDER = 64
    AVERAGE = 128  # It is that of a mean or a median.
    STUDENT_T = 256
    TYLER = 512


_SCATTER = Context.STUDENT_T | Context.TYLER
_ESTIMATOR = Context.AVERAGE | _SCATTER
_NONFINITE = Cause.NONFINITE_START, Cause.NONFINITE_DERIVATIVE, Cause.NONFINITE_STEP
# The iterates of an estimate that does not exist turn singular, and end in any of these ways.
_COLLAPSES = (
    *(Cause.NO_DESCENT, Cause.PLATEAU, Cause.RUNAWAY, Cause.ILL_CONDITIONED, Cause.EDGE_OF_CONE),
    *(Cause.SINGULAR, Cause.MAX_ITERATIONS, *_NONFINITE),
)

_EXPLANATIONS = {
    Cause.CONVERGED: "The point passed the stopping test.",
    Cause.DEGENERATE: (
        "The point passed the stopping test. It seems to be a multiple root, where the derivative "
        "is singular, so the solution cannot be differentiated."
    ),
    Cause.IRREGULAR: (
        "The point passed the stopping test. The derivative is singular there, or nearly, as in a "
        "valley of solutions, so other points may do as well."
    ),
    Cause.UNCERTIFIED: "The point passed the stopping test, which checks no second derivative.",
    Cause.DOUBTFUL: (
        "The point is not a regular solution. Leave diagnose on, so that the solver can tell a "
        "valley or a multiple root from a failure, and can leave a saddle."
    ),
    Cause.MAX_STEPS: (
        "The steps ran out. Raise max_steps or start closer. If the point keeps moving away, "
        "the problem may be unbounded or have no solution."
    ),
    Cause.MAX_ITERATIONS: (
        "The iterations that max_steps allows ran out, with few steps accepted. The function "
        "may be noisy or not smooth here. Raise max_steps, or try another start."
    ),
    Cause.NO_DESCENT: (
        "No step makes progress, yet the point is not a minimum. The objective may be unbounded, "
        "noisy or not smooth here. Check that a minimum exists, and try another start."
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
        "matrices, where the best one seems to lie. Solve on PSD(n), or on ComplexPSD(n) for "
        "complex ones, which include that edge. "
        "If the answer must be definite, check for degenerate data, or add a penalty."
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
        "contradict each other, the bounds or the manifold. If they are not linear, a start "
        "nearer to them may help."
    ),
    Cause.NONFINITE_START: (
        "The function or its gradient is not finite at the start. Look for NaN or infinity in "
        "args, and start inside the function's domain."
    ),
    Cause.NONFINITE_DERIVATIVE: (
        "The function's derivative is not finite at this point. Start where the function is smooth."
    ),
    Cause.NONFINITE_STEP: (
        "Every step from this point led to NaN or infinity, by overflow or by leaving the "
        "function's domain. Check that a solution exists inside that domain."
    ),
    Cause.INVALID_INPUT: (
        "The start is not on the manifold, the bounds are crossed, or tol, sigma or loss_scale is "
        "out of range. Solve this instance outside jit and vmap for an error that names the fault."
    ),
    Cause.NOT_INVARIANT: (
        "The objective changes with the basis or the factors, but this manifold's points are only "
        "their span or their product, so the point is not a solution. Use Stiefel for a basis that "
        "matters, and Euclidean or Power(Sphere(k), n) for a penalty on the factors."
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

_SUBSPACE = "No estimate exists if too many samples lie in a subspace, as repeated rows do. "
_TYLER_REMEDY = "Remove such samples, or pass a larger shrinkage."
_STUDENT_T_REMEDY = "Remove such samples, or raise dof."
# Each row replaces the explanation of its causes, in any of its contexts. The first that fits wins.
_REPLACEMENTS: list[tuple[tuple[Cause, ...], Context, str]] = [
    (
        (Cause.INVALID_INPUT,),
        _ESTIMATOR,
        "The data, the weights, the start or a setting cannot be used. Run this instance outside "
        "jit and vmap for an error that names the fault.",
    ),
    (
        (Cause.NONFINITE_STEP,),
        Context.UNDAMPED,
        "The full Newton step led to NaN or infinity. Use DampedNewton(), or start nearer.",
    ),
    (
        (Cause.NONFINITE_STEP,),
        Context.FIRST_ORDER,
        "The optimiser's step led to NaN or infinity. Use a smaller learning rate.",
    ),
    (
        (Cause.MAX_STEPS,),
        Context.FIRST_ORDER,
        "The steps ran out. A first-order method needs many: raise max_steps, or change the "
        "learning rate.",
    ),
    (_COLLAPSES, Context.TYLER, f"The matrix turns singular. {_SUBSPACE}{_TYLER_REMEDY}"),
    (_COLLAPSES, Context.STUDENT_T, f"The matrix turns singular. {_SUBSPACE}{_STUDENT_T_REMEDY}"),
    (
        (Cause.MAX_STEPS,),
        Context.TYLER,
        f"The steps ran out, so try raising max_steps. {_SUBSPACE}{_TYLER_REMEDY}",
    ),
    (
        (Cause.MAX_STEPS,),
        Context.STUDENT_T,
        f"The steps ran out, so try raising max_steps. {_SUBSPACE}{_STUDENT_T_REMEDY}",
    ),
    ((Cause.MAX_STEPS,), Context.AVERAGE, "The steps ran out. Raise max_steps."),
    (
        (Cause.NO_DESCENT, Cause.PLATEAU, Cause.RUNAWAY, Cause.MAX_ITERATIONS, *_NONFINITE),
        Context.AVERAGE,
        "The average was not found. The points may be too far apart for this precision, or their "
        "average may not be unique. Pass an x0 near the one that you want.",
    ),
    (
        (Cause.NO_DESCENT,),
        Context.FIELD | Context.STATIONARY,
        "No step makes progress. The point may be a local minimum of the residual's norm that is "
        "not a zero, or the function may be noisy or not smooth here. Check that a solution "
        "exists, and try another start.",
    ),
]
# Each row adds to the explanation of its causes, in its context.
_ADDITIONS: list[tuple[tuple[Cause, ...], Context, str]] = [
    (
        _NONFINITE,
        Context.EIGENVECTORS,
        "JAX's eigh and svd have no derivative where values are equal; use jaxdnm.linalg instead.",
    ),
    (
        (Cause.NO_DESCENT, *_NONFINITE),
        Context.ROOTS,
        "A power or root of zero has no derivative. Where data d may be zero, write d**h / k**h "
        "for (d / k)**h; in general, jnp.where(x > 0, jnp.where(x > 0, x, 1)**h, 0) for x**h.",
    ),
    (
        tuple(c for c in Cause if c >= 0 and c % 100 // 10 in (Status.STALLED, Status.MAX_STEPS)),
        Context.FLOAT32,
        "The solve ran in float32, which holds about 7 digits. For more, call "
        'jax.config.update("jax_enable_x64", True) and pass float64 input.',
    ),
]


def explain(cause: Cause, context: Context | int = 0) -> str:
    def matching(rows: list[tuple[tuple[Cause, ...], Context, str]]) -> list[str]:
        return [text for causes, contexts, text in rows if cause in causes and contexts & context]

    explanation = [*matching(_REPLACEMENTS), _EXPLANATIONS[cause]][0]
    return " ".join([explanation, *matching(_ADDITIONS)])


def summary(causes: np.ndarray, context: Context) -> str:
    """One line for each kind of ending. For a batch it says how many ended so, and where."""
    lines = []
    for cause in map(Cause, np.unique(causes)):
        status, text = Status(cause % 100 // 10), explain(cause, context)
        where = np.argwhere(causes == cause)
        share = f" ({len(where)} of {causes.size}, first at {where[0].tolist()})"
        lines.append(f"{status.name}{share if causes.ndim else ''}: {text}")
    return "\n".join(lines)
