import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.covariance import covariance_mest

import jaxdnm as dnm
from benchmarks.judges import oracles
from benchmarks.problems import spd
from benchmarks.problems.spd import fmri_signals
from tests.helpers import (
    assert_close,
    assert_solved,
    random_matrix,
    seeds,
)


def peer_scatter(x, kind, **options):
    return covariance_mest(x.T, kind, tol=1e-13, n_iter_max=9999, assume_centered=True, **options)


def test_complex_student_t_scatter_matches_pyriemann_and_the_real_fit_of_both_parts():
    x = random_matrix(0, 60, 3, dtype=complex) / np.abs(random_matrix(1, 60, 1))
    found = dnm.student_t_scatter(x, 3)
    assert_solved(found, peer_scatter(x, "stu", nu=3), 1e-9)
    parts = np.block([[x.real, x.imag], [-x.imag, x.real]])
    p = found.point / 2
    assert_solved(dnm.student_t_scatter(parts, 3), np.block([[p.real, -p.imag], [p.imag, p.real]]))


def test_student_t_scatter_matches_pyriemann():
    x = fmri_signals()
    found = dnm.student_t_scatter(x, 4)
    # pyRiemann's weights are those of complex data, whose nu is twice the real one.
    assert_solved(found, peer_scatter(x, "stu", nu=8), 1e-7)
    assert oracles.student_t_gradient(found.point, x, 4) < 1e-10


def test_tyler_scatter_matches_pyriemann_and_ignores_zero_rows_and_row_scales():
    x = fmri_signals()
    expected = peer_scatter(x[5:], "tyl")
    found = dnm.tyler_scatter(x * np.r_[np.zeros(5), np.logspace(-100, 100, 245)][:, None])
    assert_solved(found, expected, 1e-7)
    assert_close(np.trace(found.point), 28.0, 1e-14)
    assert oracles.student_t_gradient(found.point, x[5:], 0) < 1e-10


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-12, 1e-9), (1e9, -1e12)])
def test_student_t_fit_satisfies_its_equations_in_any_units(scale, shift):
    x = scale * fmri_signals() + shift
    found = dnm.student_t_fit(x, 4)
    centred, scatter = x - found.point["location"], found.point["scatter"]
    weights = 1 / (4 + np.sum(centred @ np.linalg.inv(scatter) * centred, axis=1))
    assert found.success and found.steps < 20
    assert oracles.student_t_gradient(scatter, np.asarray(centred), 4) < 1e-9
    assert np.max(np.abs(weights @ centred / weights.sum())) < 1e-9 * scale


@pytest.mark.slow
def test_scatter_that_does_not_exist_is_no_success():
    x = random_matrix(0, 20, 2)
    x[:9, 1] = 0
    assert dnm.tyler_scatter(x).success and dnm.student_t_fit(x, 3).success
    x[:15, 1] = 0
    assert not dnm.tyler_scatter(x).success
    x[:18, 1] = 0
    assert not dnm.student_t_fit(x, 3).success


@pytest.mark.slow
def test_one_huge_outlier_changes_little():
    x = random_matrix(0, 20, 2)
    for estimator in (dnm.student_t_scatter, dnm.student_t_fit):
        far, huge = (estimator(np.vstack([[o, 0.7 * o], x[1:]]), 3) for o in (1e8, 1e20))
        assert_solved(huge, far.point, 1e-6)


@pytest.mark.slow
def test_estimators_take_any_solver_and_keep_float32():
    x = fmri_signals()[:, :2].astype(np.float32)
    found = dnm.student_t_scatter(x, 4, solver=dnm.DampedNewton.published(), history=True)
    assert found.success and found.point.dtype == np.float32 and found.history is not None
    assert oracles.student_t_gradient(found.point, x.astype(float), 4) < 1e-5


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rows", "shrinkage"), [(40, 0), (40, 0.2), (3, 0.6), (1, 0.9), (2, 1)])
def test_tylers_shape_solves_its_equation(dtype, rows, shrinkage):
    x = random_matrix(0, rows, 6, dtype=dtype) @ random_matrix(1, 6, 6, dtype=dtype)
    found = dnm.tyler_scatter(x, shrinkage=shrinkage)
    assert_solved(found, oracles.tyler_shape(x, shrinkage), 1e-9)


@pytest.mark.slow
def test_tylers_shape_has_a_derivative_in_its_shrinkage_and_complex_data():
    x, change = random_matrix(0, 2, 3, 4, dtype=complex)

    def entry(t, estimator):
        return estimator(x + t * change, 0.6 + t)[0, 1].imag

    ours = functools.partial(entry, estimator=lambda x, s: dnm.tyler_scatter(x, shrinkage=s).point)
    ahead, behind = (entry(t, oracles.tyler_shape) for t in (1e-5, -1e-5))
    assert_close(jax.grad(ours)(0.0), (ahead - behind) / 2e-5, 1e-6)


@pytest.mark.slow
def test_too_little_traced_shrinkage_is_no_success():
    x = random_matrix(0, 3, 6)
    sets, shares = np.stack([x, x, x, x[[0, 0, 1]]]), np.array([0.6, 0.5, 1.1, 0.6])
    found = jax.vmap(lambda x, s: dnm.tyler_scatter(x, shrinkage=s))(sets, shares)
    assert found.status[:3].tolist() == [0, *[dnm.Status.INVALID_INPUT] * 2]
    assert not found.success[3]


@pytest.mark.slow
@pytest.mark.parametrize(("on_line", "exists"), [(9, False), (3, False), (2, True)])
def test_tylers_shape_exists_only_if_under_half_the_samples_share_a_line(on_line, exists):
    x = [*np.outer(np.arange(1, on_line + 1), [3, 4]), [1, 0], [0, 1], [-1, 2]]
    assert dnm.tyler_scatter(x[:10]).success == exists


WEIGHTED = {
    "student_t_scatter": functools.partial(dnm.student_t_scatter, dof=4),
    "student_t_fit": functools.partial(dnm.student_t_fit, dof=4),
    "tyler_scatter": dnm.tyler_scatter,
    "shrunk": functools.partial(dnm.tyler_scatter, shrinkage=0.2),
}


@pytest.mark.parametrize("name", WEIGHTED)
@given(seed=seeds, unit=st.sampled_from([1, 1e-200, 1e200]))
def test_whole_weights_give_the_result_of_repeating_the_samples(name, seed, unit):
    counts = np.random.default_rng(seed).integers(0, 4, 60) * (np.arange(60) < 25)
    x, counts[:12] = spd.student_t_samples(60, 3, seed=seed), 2
    # Most rows belong to a distant cluster, as with the responsibilities of a mixture.
    x[counts == 0] += 1e7
    found, expected = (
        WEIGHTED[name](x, weights=unit * counts),
        WEIGHTED[name](np.repeat(x, counts, 0)),
    )
    assert_solved(found, expected.point)
    assert_close(found.value, expected.value)


@pytest.mark.grid
@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_can_be_mapped_and_differentiated_and_bad_ones_spoil_only_their_instance(name):
    x, (weights, change) = spd.student_t_samples(30, 2), np.random.default_rng(0).random((2, 30))
    weights[0] = 0

    def corner(weights):
        found = WEIGHTED[name](x, weights=weights)
        return jax.tree.leaves(found.point)[-1][0, 1], found.status

    batch = np.stack([weights, -weights, np.eye(30)[3] * (name != "shrunk")])
    slopes, status = jax.jit(jax.vmap(jax.grad(corner, has_aux=True)))(batch)
    assert status.tolist() == [0, dnm.Status.INVALID_INPUT, dnm.Status.INVALID_INPUT]
    rise = corner(weights + 1e-7 * change)[0] - corner(weights)[0]
    assert_close(slopes[0] @ change, rise / 1e-7, 1e-4)


@pytest.mark.parametrize("name", WEIGHTED)
def test_bad_weights_are_named(name):
    x = spd.student_t_samples(20, 3)
    for weights, message in (
        (np.ones(19), "one for each row"),
        (np.r_[1, -1, np.ones(18)], r"weights\[1\] is negative"),
        (np.r_[1, 1, np.zeros(18)], "too few samples|rank deficient"),
    ):
        with pytest.raises(ValueError, match=message):
            WEIGHTED[name](x, weights=weights)
