"""The dense trust-region step, against spectral decompositions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from jaxdnm.linear import shifted
from tests.helpers import assert_close, random_definite, random_matrix, seeds

N = 5


@jax.jit
def solve(model, radius):
    metric, ones = jnp.full(N, 1 / radius), jnp.ones(N)
    region = shifted.Region(metric, metric, ones, 0 * ones)
    model = model._replace(noise=jnp.asarray(1e-11), size=jnp.asarray(1e-6))
    return shifted.solve(model, region, jnp.sin(jnp.arange(1.0, N + 1)), True, False)


def objective(hessian, gradient):
    return shifted.Quadratic(gradient=gradient, second=hessian, second_norm=1.0, misfit=1.0)


def with_spectrum(values, seed):
    axes = np.linalg.qr(random_matrix(seed, N, N)).Q
    return axes * values @ axes.T, axes


@given(seeds)
def test_the_step_is_newtons_or_else_that_of_a_shift_which_meets_the_radius(seed):
    hessian, gradient = random_definite(seed, N, N), random_matrix(seed + 1, N)
    newton = -np.linalg.solve(hessian, gradient)
    free = solve(objective(hessian, gradient), np.inf)
    assert free.exact and free.tries == 1
    assert_close(free.step, newton)

    radius = np.linalg.norm(newton) / 30
    found = solve(objective(hessian, gradient), radius)
    assert not found.exact and 0.999 < np.linalg.norm(found.step) / radius < 1.1
    shifts = -(gradient + hessian @ found.step) / found.step
    assert shifts[0] > 0
    assert_close(shifts, np.full(N, shifts[0]), 1e-6)


@given(seeds)
def test_a_singular_hessian_gives_the_shortest_solution(seed):
    hessian, _ = with_spectrum(np.array([0, 0, 0.1, 1, 2]), seed)
    gradient = 1e-6 * hessian @ random_matrix(seed + 1, N)
    found = solve(objective(hessian, gradient), np.inf)
    assert found.exact
    assert_close(found.step, -np.linalg.pinv(hessian, 1e-10) @ gradient, 1e-6)


@given(seeds)
def test_a_saddle_is_left_though_the_gradient_has_no_part_that_way(seed):
    hessian, axes = with_spectrum(np.array([-0.3, 0.1, 0.5, 1, 2]), seed)
    gradient = axes[:, 1:] @ random_matrix(seed + 1, N - 1)
    step = (found := solve(objective(hessian, gradient), 1e3)).step
    assert not found.exact and gradient @ step + step @ hessian @ step / 2 < 0
    # Any part well above rounding grows from step to step.
    assert abs(step @ axes[:, 0]) > 1e-6 * np.linalg.norm(step)


@pytest.mark.parametrize("batched", [False, True])
def test_a_fit_never_squares_its_condition_number(batched):
    root, _ = with_spectrum(np.logspace(-10, 0, N), 0)
    truth, second = random_matrix(1, N), np.zeros((N, N))

    def step(projection):
        model = shifted.Quadratic(root, projection, None, second, 0.0, is_optional=np.True_)
        return solve(model, np.inf).step

    assert_close(
        jax.vmap(step)(-root @ truth * np.ones((2, 1)))[1] if batched else step(-root @ truth),
        truth,
        1e-5,
    )
