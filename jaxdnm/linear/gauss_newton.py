"""When a fit turns from the Gauss–Newton Hessian JᵀJ to Newton's, JᵀJ + S.

S = Σ rᵢ ∇²rᵢ costs more than J, and far from a solution it is often indefinite. It matters once the
residuals that are left will not go away (Nocedal and Wright, section 10.3). Every solver decides
by these two tests.
"""

from jax import Array

from jaxdnm.linear.model import Model

# Shares of the cost. Below the first gain S may dominate, and below the second it has proved to.
SLIGHT_GAIN, STALLED_GAIN = 1e-2, 1e-4


def is_near_solution(gain: Array, cost: Array) -> Array:
    """S is worth having. `gain` is the predicted fall of the cost, or else the last step's."""
    return gain <= SLIGHT_GAIN * cost


def last_gain(model: Model) -> Array:
    return model.trial.origin.value - model.trial.reached.value


def has_stalled(model: Model) -> Array:
    """S is needed, even if it makes the Hessian indefinite.

    Without it, a fit cannot converge to a singular matrix on `PSD`.
    """
    move = model.trial.move
    # Toward a manifold's edge J fades, and the Gauss–Newton step is cut to next to nothing.
    was_cut = (move.size < 1) & (not model.norm.flat.all())
    share = SLIGHT_GAIN if model.problem.has_face else STALLED_GAIN
    return ~move.stays & ((last_gain(model) <= share * model.iterate.value) | was_cut)
