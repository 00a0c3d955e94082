"""How a round of a constrained solve ends, once the ordinary solver has checked its point.

That solver minimises the penalty function φ from the point. It *stays* if it hardly moves, and it
stops with `CONSTRAINTS_UNMET` if it strays. The first row that applies decides.

| If | The solve |
| --- | --- |
| it left a KKT point, and the next round found one just as high | succeeds, in a valley |
| the point is feasible, but has no multipliers | is `CONSTRAINTS_UNMET` |
| it succeeds and stays at a KKT point | succeeds, unless it misses `tol` |
| it succeeds and stays at a least violation that is not zero | is `INFEASIBLE` |
| it fails and stays, or runs away from a point that is no KKT point | fails in the same way |
| otherwise | takes another round, if any is left |
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm.constraints.barrier import length
from jaxdnm.constraints.state import Accepted, Interior
from jaxdnm.linalg.tolerances import SLIGHT, Precision, Tolerance
from jaxdnm.problem.active_set import ConstraintKinds
from jaxdnm.status import Cause, Status, status_of

# The most rounds after the first.
MOST_RESTARTS = 6
RUNAWAYS = (Cause.RUNAWAY, Cause.EDGE_OF_CONE, Cause.EDGE_OF_SIMPLEX)


def of_round(
    interior: Interior, kinds: ConstraintKinds, tol: Tolerance, cause: Array, moved: Array
) -> tuple[Array, Array]:
    """The solve's cause, and whether it is final, from the ordinary solver's `cause`.

    `moved` is how far that solver went, relative to the point.
    """
    found, restores, precision = interior.found, interior.path.barrier.restores, Precision(moved)
    stays = moved <= jnp.where(interior.rounds == 0, precision.sqrt_eps, precision.small)
    succeeds = status_of(cause) == Status.CONVERGED
    violation = length(kinds.violations(found.values) / found.sizes.constraints)
    misses_tol = tol.given & ~(found.residual_norm <= tol.value)

    is_valley = _is_same_valley(interior, cause) & ~restores & ~misses_tol
    lacks_multipliers = _lacks_multipliers(found, violation) & ~restores
    is_sure = stays & found.is_solved & (~restores | (violation > precision.sqrt_eps))
    rows = [
        (is_valley, Cause.IRREGULAR),
        (lacks_multipliers | (succeeds & ~is_sure), Cause.CONSTRAINTS_UNMET),
        (succeeds & restores, Cause.INFEASIBLE),
        (succeeds & misses_tol, Cause.ROUNDING),
    ]
    ending = cause
    for applies, result in reversed(rows):
        ending = jnp.where(applies, result, ending)

    fails_here = stays & ((~succeeds & ~restores) | (status_of(cause) == Status.MAX_STEPS))
    # Another round would forget the run, and might take its end for a solution.
    has_run = jnp.isin(cause, np.array(RUNAWAYS)) & (moved > SLIGHT) & ~restores & ~found.is_solved
    is_final = is_valley | lacks_multipliers | is_sure | fails_here | has_run
    return ending, is_final | (interior.rounds >= MOST_RESTARTS)


def _is_same_valley(interior: Interior, cause: Array) -> Array:
    """Whether the ordinary solver has strayed again, from a KKT point as high as the last.

    Along a valley of solutions φ falls a little for any ρ, so that solver never stays.
    """
    found = interior.found
    noise = Precision(found.value).noise * (jnp.abs(found.value) + found.sizes.objective)
    is_level = found.is_solved & (jnp.abs(found.value - interior.last_value) <= noise)
    return is_level & interior.crossover.is_from_start & (cause == Cause.CONSTRAINTS_UNMET)


def _lacks_multipliers(found: Accepted, violation: Array) -> Array:
    """Whether the multipliers dwarf the objective at a feasible point, as they do at a cusp."""
    precision, alone = Precision(violation), found.sizes.objective_alone
    is_dwarfed = (alone > 0) & (alone < precision.sqrt_eps * found.sizes.objective)
    return is_dwarfed & ~found.is_solved & (violation <= precision.rounding)
