"""The primal-dual interior-point method (Nocedal and Wright, chapter 19).

Each iteration evaluates one trial point, and makes at most one linear solve there.

| Phase | The trial is | Then |
| --- | --- | --- |
| `CROSSOVER` | Newton's step on a guessed active set | `DONE`; if it fails, `ENTER` or `RETURN` |
| `ENTER` | a point just inside the bounds, to get its first multipliers | `SEARCH` |
| `SEARCH` | a share of the barrier's step, by the filter | `CROSSOVER`, once steps are short |
| `RETURN` | the last point on the path again | `SEARCH` |

A solve begins with `CROSSOVER`, in case its start is the solution. Where steps cannot get nearer to
the constraints, it enters anew to restore them, and again when they are mostly restored.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.arrays import real_dtype
from jaxdnm._jax.control import all_finite, select, when
from jaxdnm.constraints import barrier as barriers
from jaxdnm.constraints import crossover as crossovers
from jaxdnm.constraints import path as paths
from jaxdnm.constraints.barrier import Barrier, PrimalDual, Sides
from jaxdnm.constraints.cones import Cones, Needs
from jaxdnm.constraints.crossover import Crossover
from jaxdnm.constraints.filter import Filter
from jaxdnm.constraints.phases import cross_over
from jaxdnm.constraints.sizes import Sizes, measure
from jaxdnm.constraints.state import (
    Accepted,
    Evaluated,
    Interior,
    Path,
    Phase,
    PrimalDualMove,
    staying,
)
from jaxdnm.linalg.tolerances import SLIGHT, Precision, Tolerance
from jaxdnm.linear.choice import linear_solver_for
from jaxdnm.linear.gauss_newton import is_near_solution
from jaxdnm.linear.kkt import KKTSystem
from jaxdnm.linear.norms import ScaledNorm
from jaxdnm.manifolds.coordinates import Frame
from jaxdnm.problem.field import Problem
from jaxdnm.problem.lagrangian import expand
from jaxdnm.problem.statement import Statement

# A point has run away when this many times its start is lost in its rounding.
HORIZON = 1e4


@dataclasses.dataclass(frozen=True)
class InteriorMethod:
    statement: Statement
    parameters: list[Array]
    problem: Problem
    tol: Tolerance
    geodesic: bool

    def start(self, x0: Any, given: Any) -> Interior:
        """`x0` is the start that was `given`, within the bounds."""
        coordinates, dtype = self.problem.coordinates, real_dtype(x0)
        frame, rows = coordinates.frame(x0), jnp.zeros(self.statement.constraint_count, dtype)
        one, count, no = jnp.ones((), dtype), jnp.int32(0), jnp.asarray(False)
        extent = ScaledNorm.at(coordinates, coordinates.frame(given)).extent
        if extent is not None:
            # A start at zero says nothing of an unknown's size, and nor does one at sin π.
            extent = jnp.where(extent > Precision(one).eps * jnp.max(extent), extent, 1)
        sides = self.sides_at(frame, extent)
        zeros, duals = jnp.zeros_like(sides.typical), jnp.zeros(sides.is_side.shape, dtype)
        point, unknown = (
            PrimalDual(frame, rows, duals, None if sides.cones is None else zeros),
            one * jnp.nan,
        )
        path = Path(
            point=point,
            barrier=Barrier(
                mu=one,
                tilts=duals,
                sizes=rows + 1,
                restores=no,
                spans=sides.cones.spans if sides.cones else [],
            ),
            filter=Filter.empty(one),
            first_size=one,
            damping=one,
            shift=one,
            threshold=one,
            steps=count,
            short_steps=count,
            goal=one,
            is_centred=no,
            entry_slopes=rows,
            entry_scale=one,
        )
        found = Accepted(
            frame=frame,
            value=unknown,
            residual_norm=unknown,
            values=rows,
            multipliers=rows,
            sizes=Sizes.unknown(zeros, rows),
            compliance=rows,
            allowed_gradient=zeros,
            is_solved=no,
        )
        return Interior(
            phase=jnp.int32(Phase.CROSSOVER),
            move=staying(point, zeros),
            path=path,
            crossover=Crossover.guessing(zeros, rows),
            found=found,
            extent=extent,
            horizon=jnp.max(sides.typical + 1) * (HORIZON / Precision(one).eps),
            first_value=unknown,
            factorises=no,
            rounds=count,
            last_value=unknown,
        )

    def restart(self, state: Interior, frame: Frame) -> Interior:
        """From a point that the ordinary solver has moved to."""
        zeros, found = jnp.zeros_like(state.move.step.frame), state.found
        sides = self.sides_at(frame, state.extent)
        duals = sides.join(zeros, zeros, found.multipliers)
        point = PrimalDual(frame, found.values * 0, duals, None if sides.cones is None else zeros)
        crossover = Crossover.guessing(zeros, found.multipliers)
        found = found._replace(sizes=found.sizes._replace(objective=jnp.zeros_like(found.value)))
        return state._replace(crossover=crossover, found=found).to(
            Phase.CROSSOVER, staying(point, zeros)
        )

    def iteration(self, state: Interior) -> tuple[Interior, Array, Array]:
        """The next state, whether the trial was accepted, and the products that it took."""
        here, is_finite = self._evaluate(state)
        path, move = state.path, state.move
        merits = barriers.merits(here.at, here.sides, here.point, path.barrier)
        excess = self._step_over_point(move)
        passes = path.filter.accepts(*merits, move.size, excess > 1)
        accepted = is_finite & (passes | (state.phase != Phase.SEARCH))
        nothing = state, jnp.asarray(False), jnp.int32(0)
        onward, accepted, products = when(accepted, lambda: self._advance(state, here), nothing)
        return select(accepted, onward, paths.retreat(state, here, excess)), accepted, products

    def sides_at(self, frame: Frame, extent: Array | None) -> Sides:
        scaled = ScaledNorm.at(self.problem.coordinates, frame, extent)
        cones = Cones(self.problem.coordinates, frame)
        box, kinds = self.problem.box, self.statement.constraint_kinds
        return Sides(box, cones if cones.stacks else None, frame, scaled.typical, kinds)

    def _walk(self, state: Interior) -> tuple[Frame, Array | None, Array]:
        """The trial's frame, the multipliers of its cones, and whether it is in range."""
        (origin, step, size, dual_ratio, _), coordinates = state.move, self.problem.coordinates
        frame, in_range = self.problem.walk(origin.frame, size * step.frame, self.geodesic)
        if origin.cone_duals is None or step.cone_duals is None:
            return frame, None, in_range
        duals = origin.cone_duals + size * dual_ratio * step.cone_duals
        duals = Cones(coordinates, origin.frame).carried(duals, size * step.frame)
        needs = Needs(
            enters=state.phase == Phase.ENTER,
            restores=state.path.barrier.restores,
            clearance=barriers.BOUND_CLEARANCE * state.path.entry_scale,
            crosses_over=state.phase == Phase.CROSSOVER,
            vanishing=state.crossover.vanishing,
        )
        return *Cones(coordinates, frame).prepared(duals, needs), in_range

    def _evaluate(self, state: Interior) -> tuple[Evaluated, Array]:
        (origin, step, size, dual_ratio, _), phase = state.move, state.phase
        frame, cone_duals, in_range = self._walk(state)
        scaled = ScaledNorm.at(self.problem.coordinates, frame, state.extent)
        sides, restores = self.sides_at(frame, state.extent), state.path.barrier.restores
        point = PrimalDual(
            frame, step.slacks, origin.duals + size * dual_ratio * step.duals, cone_duals
        )
        weight = jnp.where(restores, 0, jnp.ones_like(size))
        at = expand(self.statement, self.parameters, frame, point.y, weight)
        # A slack that is raised to its constraint's own lowers both merits.
        slacks = jnp.maximum(origin.slacks + size * step.slacks, -at.values)
        point = point._replace(slacks=jnp.where(sides.is_equality, 0, slacks))
        free = sides.is_open & ~((phase == Phase.CROSSOVER) & state.crossover.holds(at, sides))
        is_finite = all_finite((at.value, at.values, jnp.where(free, at.gradient, 0)))
        before = ScaledNorm.at(self.problem.coordinates, origin.frame, state.extent)
        has_grown = paths.flat_span(scaled) > (1 + SLIGHT) * paths.flat_span(before)
        has_grown &= at.value < state.found.value
        return Evaluated(point, at, sides, scaled, free, has_grown), in_range & is_finite

    def _step_over_point(self, move: PrimalDualMove) -> Array:
        """How many times a move exceeds the point's own size, in flat coordinates."""
        scaled, step = ScaledNorm.at(self.problem.coordinates, move.origin.frame), move.step.frame
        ratios = jnp.where(scaled.flat, jnp.abs(step) / scaled.coarse, 0)
        return move.size * jnp.max(ratios) / max(1, len(step) / 3) ** 0.5

    def _advance(self, state: Interior, here: Evaluated) -> tuple[Interior, Array, Array]:
        (point, at, sides, scaled, free, _), crosses_over = here, state.phase == Phase.CROSSOVER
        gain = state.found.value - at.value
        is_exact = crosses_over | (state.move.counts & is_near_solution(jnp.abs(gain), at.value))
        solver = linear_solver_for(dataclasses.replace(self.problem, prefers_dense=True), at.frame)
        linear = solver.kkt_matrix(at, free, sides.typical, is_exact)
        is_near_bound = sides.is_near_bound if sides.has_box else None
        sizes = measure(at, linear, free, is_near_bound, scaled, point.y, state.found.sizes)
        path = paths.arrive(state, here, sizes, linear.transposed)
        active = state.crossover.active(at, sides, sizes, point.y)
        system = KKTSystem(
            *select(
                crosses_over,
                crossovers.equation(at, point.y, active, path.barrier),
                barriers.equation(at, sides, path.point, path.barrier, linear.transposed),
            ),
            free=free,
            metric=sizes.metric,
            damping=jnp.where(crosses_over, 0, path.damping),
            last_shift=path.shift,
            is_hard=crosses_over & ~path.barrier.restores,
            factorises=state.factorises,
        )
        step = linear.solve(system)

        y = jnp.where(crosses_over, point.y, path.point.y)
        found = Accepted(
            frame=at.frame,
            value=at.value,
            residual_norm=crossovers.residual_norm(at, sides, y),
            values=at.values,
            multipliers=y,
            sizes=sizes,
            compliance=step.compliance,
            allowed_gradient=crossovers.allowed_gradient(at, sides, linear, sizes),
            is_solved=jnp.asarray(False),
        )
        state = state._replace(extent=scaled.extent, factorises=step.has_factorised, found=found)
        first_value = jnp.where(jnp.isnan(state.first_value), at.value, state.first_value)
        state = state._replace(first_value=first_value)
        following = select(
            crosses_over,
            cross_over(self.tol, state, here, linear, active, step),
            paths.follow(
                self.statement.manifold.dim, state._replace(path=path), here, linear, step
            ),
        )
        products = linear.products + step.products
        return following, jnp.all(jnp.isfinite(step.x)), products
