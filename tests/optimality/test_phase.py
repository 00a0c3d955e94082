"""A common phase that the objective ignores costs nothing, and one that it feels is found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxdnm as dnm
from tests.helpers import (
    assert_close,
    assert_solved,
    compilations,
    each_dtype,
    family,
    narrowed,
    random_hermitian,
    random_matrix,
    seeds,
)

N = 70
SPHERE, CIRCLE = dnm.ComplexSphere(N), dnm.ComplexCircle(N)
GRADED = np.diag(np.linspace(1, 3, N))


def rayleigh(x, a):
    return jnp.vdot(x, a @ x).real


def unit(x):
    return x / np.linalg.norm(x)


@pytest.mark.grid
@each_dtype
@given(seed=seeds)
def test_the_least_eigenvalue_is_found(dtype, seed):
    a, start = random_hermitian(seed, N, N, dtype=complex), random_matrix(seed, N, dtype=complex)
    found = dnm.minimize(rayleigh, SPHERE, *narrowed((unit(start), (a,)), dtype))
    assert found.success, found.message
    assert_close(found.value, np.linalg.eigvalsh(a)[0], 100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_phases_are_synchronised_without_a_diagnosis_in_few_products():
    truth = np.exp(1j * random_matrix(0, N))
    a = -np.outer(truth, truth.conj()) - random_hermitian(1, N, N, dtype=complex)
    start = np.exp(3j * random_matrix(2, N))
    # Stopped before any verdict, this call compiles no diagnosis.
    dnm.minimize(rayleigh, CIRCLE, start, (a,), max_steps=0)
    with compilations() as compiled:
        found = dnm.minimize(rayleigh, CIRCLE, start, (a,), tol=1e-9)
    assert found.success and found.products < 80 and not compiled
    # The dual certificate of the relaxation proves the minimum global.
    z = np.asarray(found.point)
    assert np.linalg.eigvalsh(a - np.diag((z.conj() * (a @ z)).real))[0] > -1e-8


@pytest.mark.slow
def test_a_saddle_is_left_though_its_phase_is_free():
    # The gradient keeps the first entry at zero, so the steps lead to the second eigenvector.
    start = unit(np.r_[0, random_matrix(0, N - 1, dtype=complex)])
    for tol in (None, 1e-9):
        found = dnm.minimize(rayleigh, SPHERE, start, (GRADED,), tol=tol)
        assert found.success
        assert_close(found.value, 1.0)


FELT = family(
    lambda x: rayleigh(x, GRADED) + 1e-4 * (x[0] ** 2).real,
    # These two have no curvature along the phase at a real point.
    lambda x: rayleigh(x, GRADED) - 1e-2 * x[0].imag ** 4,
    lambda x: rayleigh(x, GRADED) - 1e-2 * jnp.maximum(x[0].imag, 0) ** 4,
)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-11])
@pytest.mark.parametrize(("which", "least"), [(0, 1 - 1e-4), (1, 0.99), (2, 0.99)])
def test_a_phase_that_is_felt_faintly_is_no_symmetry(which, least, tol):
    # By symmetry the steps stay real, and lead to a maximum along the phase.
    start = unit(np.r_[3, random_matrix(0, N - 1)]) + 0j
    found = dnm.minimize(FELT, SPHERE, start, (which,), tol=tol)
    assert found.success, found.message
    assert_close(found.value, least, 1e-12)


@pytest.mark.slow
def test_one_batch_may_hold_free_phases_and_fixed_ones():
    def objective(x, pull):
        return rayleigh(x, GRADED) - pull * x[0].imag

    start = unit(random_matrix(0, N, dtype=complex))
    solve = jax.vmap(lambda pull: dnm.minimize(objective, SPHERE, start, (pull,)))
    found = solve(np.array([0, 1e-3]))
    assert np.all(found.success)
    assert_close(found.value, np.array([1, 1 - 1e-3]))
    assert_close(found.point[1], 1j * np.eye(N)[0])


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [dnm.ComplexStiefel(4, 3), dnm.Unitary(4)], ids=repr)
def test_frames_are_aligned_up_to_a_phase(manifold):
    start = manifold.random_point(jax.random.key(0))
    a = random_matrix(1, *start.shape, dtype=complex)
    found = dnm.minimize(lambda x: -(abs(jnp.vdot(a, x)) ** 2), manifold, start)
    left, _, right = np.linalg.svd(a, full_matrices=False)
    assert_solved(found, left @ right * np.exp(1j * np.angle(np.vdot(a, found.point))))
