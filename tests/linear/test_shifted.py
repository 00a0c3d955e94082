"""The trust-region step, dense and sparse, against spectral decompositions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from jaxdnm.linear.dense.equation import DenseEquation
from jaxdnm.linear.dense.matrices import Matrices
from jaxdnm.linear.direct import shifted
from jaxdnm.linear.direct.equation import Residual
from jaxdnm.linear.sparse.host.models import Minimum
from tests.helpers import assert_close, random_definite, random_matrix, seeds
from tests.linear.sparse.test_host import Program

N = 5


def solve_equation(equation, radius):
    xp = equation.backend.xp
    metric = equation.size / equation.columns / radius
    damping = shifted.Damping(metric, metric, caution=1, floor=0)
    generic = xp.sin(xp.arange(1.0, N + 1))
    found = shifted.solve(equation, damping, generic, np.True_, np.False_)
    return found._replace(step=found.step * equation.size / equation.columns)


@jax.jit
def solve_matrices(matrices, gradient, radius):
    ones = jnp.ones(N)
    return solve_equation(DenseEquation(matrices, True, Residual(gradient, 0, ones), ones), radius)


def solve_densely(hessian, gradient, radius):
    return solve_matrices(Matrices(hessian, *np.ones((3, N)), basis=None), gradient, radius)


def solve_sparsely(hessian, gradient, radius):
    program = Program(second=hessian)
    source, matrix = program.source._replace(is_fit=False), program.second()
    with np.errstate(all="ignore"):
        equation = Minimum(source, Residual(gradient, 0, np.ones(N)), None, matrix)
        return solve_equation(equation, radius)


each_solver = pytest.mark.parametrize("solve", [solve_densely, solve_sparsely])


def with_spectrum(values, seed):
    axes = np.linalg.qr(random_matrix(seed, N, N)).Q
    return axes * values @ axes.T, axes


@each_solver
@given(seeds)
def test_the_step_is_newtons_or_else_that_of_a_shift_which_meets_the_radius(solve, seed):
    hessian, gradient = random_definite(seed, N, N), random_matrix(seed + 1, N)
    newton = -np.linalg.solve(hessian, gradient)
    free = solve(hessian, gradient, np.inf)
    assert free.exact and free.tries == 1
    assert_close(free.step, newton)

    radius = np.linalg.norm(newton) / 30
    found = solve(hessian, gradient, radius)
    assert not found.exact and 0.999 < np.linalg.norm(found.step) / radius < (
        1.1 if solve is solve_densely else 1.5
    )
    shifts = -(gradient + hessian @ found.step) / found.step
    assert shifts[0] > 0
    assert_close(shifts, np.full(N, shifts[0]), 1e-6)


@each_solver
@given(seeds)
def test_a_singular_hessian_gives_the_shortest_solution(solve, seed):
    hessian, _ = with_spectrum(np.array([0, 0, 0.1, 1, 2]), seed)
    gradient = 1e-6 * hessian @ random_matrix(seed + 1, N)
    found = solve(hessian, gradient, np.inf)
    assert found.exact
    units = 1 / np.sqrt(np.diag(hessian)) if solve is solve_sparsely else np.ones(N)
    inverse = np.linalg.pinv(units[:, None] * hessian * units, 1e-10)
    assert_close(found.step, -units * (inverse @ (units * gradient)), 1e-6)


@each_solver
@given(seeds)
def test_a_saddle_is_left_though_the_gradient_has_no_part_that_way(solve, seed):
    hessian, axes = with_spectrum(np.array([-0.3, 0.1, 0.5, 1, 2]), seed)
    gradient = axes[:, 1:] @ random_matrix(seed + 1, N - 1)
    step = (found := solve(hessian, gradient, 1e3)).step
    assert not found.exact and gradient @ step + step @ hessian @ step / 2 < 0
    # Any part well above rounding grows from step to step.
    assert abs(step @ axes[:, 0]) > 1e-6 * np.linalg.norm(step)


@pytest.mark.parametrize("batched", [False, True])
def test_a_fit_never_squares_its_condition_number(batched):
    root, _ = with_spectrum(np.logspace(-10, 0, N), 0)
    truth, second = random_matrix(1, N), np.zeros((N, N))

    def step(projection):
        matrices = Matrices(second, *np.ones((3, N)), None, root, projection, np.True_)
        return solve_matrices(matrices, root.T @ projection, np.inf).step

    assert_close(
        jax.vmap(step)(-root @ truth * np.ones((2, 1)))[1] if batched else step(-root @ truth),
        truth,
        1e-5,
    )
