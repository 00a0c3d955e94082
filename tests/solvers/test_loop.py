"""The loop ends whatever its method does, and compiles its later stages on demand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from jaxdnm.problem.field import Problem, evaluator
from jaxdnm.solvers import loop
from tests.helpers import assert_close, assert_solved, compilations, each_compiler


@each_compiler
def test_the_diagnosis_compiles_only_when_needed_and_changes_no_answer(compiler):
    def well(start):
        solver = dnm.DampedNewton(compiler=compiler)
        return dnm.minimize(
            lambda v: jnp.sum((v**2 - 1) ** 2) + v[2] ** 2 / 7,
            dnm.Euclidean(3),
            start,
            solver=solver,
        )

    easy, hard, full = np.array([2.0, -3, 1]), np.zeros(3), jax.jit(well)
    plain = [well(easy)]
    with compilations() as compiled:
        plain.append(well(hard))
    # XLA compiles the diagnosis, and the loop that goes on from it. A kernel starts again.
    assert len(compiled) == (2 if compiler == "xla" else 1)
    for start, found in zip((easy, hard), plain, strict=True):
        expected = full(start)
        assert_solved(found, expected.point, 1e-14)
        assert (found.steps, found.evaluations) == (expected.steps, expected.evaluations)
        assert_close(np.abs(found.point), np.sqrt([1, 1, 13 / 14]))


class Dithering(loop.Method):
    """It never takes a step, and never gives up."""

    problem = Problem(evaluator(jnp.sum, False), dnm.Euclidean(1)._coordinates(), "minimum")
    geodesic = diagnoses = False

    def start(self, frame):
        return ()

    def respond(self, plan, trial, budget):
        return trial.move.stays, plan


@pytest.mark.parametrize("max_steps", [0, 7])
def test_a_method_that_never_ends_is_ended(max_steps):
    dithering, start = loop.Loop(Dithering(), max_steps), jnp.ones(1)
    end = dithering.iterate(dithering.start(start, True, None))
    found = dithering.solution(end, start, True)
    assert found.evaluations == end.iterations == 50 * (max_steps + 1)
    assert found.status == dnm.Status.MAX_STEPS and "iterations" in found.message


def test_the_largest_max_steps_does_not_overflow_the_count_of_trips():
    assert_solved(dnm.minimize(jnp.cosh, dnm.Euclidean(), 3.0, max_steps=2**31 - 1), 0.0)
