import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxdnm as dnm
from benchmarks.problems.spd import load
from tests.helpers import assert_close, assert_solved, barrier, random_matrix

PAIR = np.array([np.eye(2), np.diag([4.0, 9.0])])
TRIPLE = np.concatenate([PAIR, [[[2.0, 1], [1, 2]]]])


@pytest.mark.parametrize(
    "start",
    [
        [[2, 1], [1, 2]],
        np.array([[2, 1], [1, 2]], np.uint8),
        np.asfortranarray([[2.0, 1], [1, 2]]),
        pandas.DataFrame({"a": [2, 1], "b": [1.0, 2.0]}),
        pandas.DataFrame({"a": [2, 1], "b": [1.0, 2.0]}).convert_dtypes(),
        *(scale * np.array([[2, 1 + 1e-13], [1, 2]]) for scale in (1, 1e11, 1e-13)),
    ],
)
def test_starts_come_in_any_form(start):
    assert_solved(dnm.minimize(barrier, dnm.SPD(2), start), np.eye(2))


def test_data_and_weights_come_in_any_form():
    assert_solved(dnm.karcher_mean([m.astype(int) for m in TRIPLE], (5, 5, 0)), np.diag([2.0, 3]))
    assert_solved(dnm.karcher_mean(TRIPLE.tolist(), [1e308, 1e308, 0]), np.diag([2.0, 3]))


@pytest.mark.parametrize(
    ("manifold", "start", "words"),
    [
        (dnm.SPD(2), [[1, 2], [2, 1]], "x0 is not positive definite.* -1"),
        (dnm.SPD(2), [[2, 1], [0, 2]], "x0 is not symmetric"),
        (dnm.SPD(2), 1e-30 * np.array([[2, 1], [0, 2]]), "x0 is not symmetric"),
        (dnm.SPD(2), np.eye(3), r"x0 has shape \(3, 3\)"),
        (dnm.SPD(2), [[1, np.nan], [0, 1]], r"not finite: x0\[0, 1\] is nan"),
        (dnm.SPD(2), [[np.inf, 0], [0, 1]], "not finite"),
        (dnm.SPD(2), [[1, 0], [0]], "differ in shape"),
        (dnm.SPD(2), 1j * np.eye(2), "HPD"),
        (dnm.SPD(2), "identity", "only numbers"),
        (dnm.HPD(2), [[2, 1j], [1j, 2]], "not Hermitian"),
        (dnm.Sphere(2), [1.5, 0], "off by 0.5"),
        (dnm.Stiefel(3, 2), 2 * np.eye(3, 2), "off the identity by 3"),
        (dnm.Grassmann(3, 2), np.ones((3, 2)), "off the identity by 3"),
        (dnm.SpecialOrthogonal(2), np.diag([1, -1]), "determinant is -1"),
        (dnm.Hyperbolic(2), [-1, 0], "off by 2"),
        (dnm.Power(dnm.Sphere(2), 2), [[1, 0], [0, 3]], r"x0\[1\] is not on Sphere\(2\)"),
        (dnm.Product({"a": dnm.Sphere(2)}), {"a": [0, 3]}, r"x0\['a'\] is not on"),
        (dnm.Product({"a": dnm.Sphere(2)}), {"b": [0, 1]}, r"keys \['a'\]"),
        (dnm.Product((dnm.Sphere(2),)), np.ones(2), "tuple of 1"),
        (dnm.SPD, np.eye(2), "manifold must be"),
    ],
)
def test_a_bad_start_is_explained(manifold, start, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dnm.minimize(barrier, manifold, start)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"tol": "tight"}, "tol"),
        ({"max_steps": -1}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"history": "yes"}, "history"),
        ({"solver": dnm.DampedNewton}, "solver"),
        ({"solver": dnm.Newton()}, "find_stationary"),
        ({"solver": dnm.DampedNewton.published()}, "find_stationary"),
        ({"args": np.ones(2)}, "args must be a tuple"),
        ({"args": ("name",)}, r"args\[0\]"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dnm.minimize(barrier, dnm.SPD(2), np.eye(2), **options)


SAMPLES = random_matrix(0, 10, 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dnm.minimize(lambda p: p, dnm.SPD(2), np.eye(2)), "scalar"),
        (lambda: dnm.minimize(jnp.trace, dnm.HPD(2), np.eye(2)), "real scalar"),
        (lambda: dnm.find_zero(barrier, dnm.SPD(2), np.eye(2)), "tangent vector"),
        (lambda: dnm.DampedNewton(sigma=0.5), "sigma"),
        (lambda: dnm.DampedNewton(linear_solver="lu"), "linear_solver"),
        (lambda: dnm.FirstOrder("adam"), "Optax"),
        (lambda: dnm.SPD(0), "at least 1"),
        (lambda: dnm.Stiefel(2, 3), "at least 3"),
        (lambda: dnm.Product([]), "empty"),
        (lambda: dnm.karcher_mean([]), "empty"),
        (lambda: dnm.karcher_mean(np.zeros((0, 2, 2))), "empty"),
        (lambda: dnm.karcher_mean(np.moveaxis(TRIPLE, 0, -1)), "moveaxis"),
        (lambda: dnm.karcher_mean(TRIPLE * [[[1]], [[np.nan]], [[1]]]), r"mats\[1, 0, 0\] is nan"),
        (lambda: dnm.karcher_mean(PAIR, [1, -1]), r"weights\[1\] is negative"),
        (lambda: dnm.karcher_mean(PAIR, [0, 0]), "weights are all zero"),
        (lambda: dnm.karcher_mean(PAIR, [1, np.inf]), "weights is not finite"),
        (lambda: dnm.karcher_mean(PAIR, [1, 2, 3]), "weights has shape"),
        (lambda: dnm.karcher_mean(PAIR, x0=-np.eye(2)), "x0 is not positive definite"),
        (lambda: dnm.student_t_scatter(SAMPLES.T, 4), "too few samples"),
        (lambda: dnm.student_t_fit(SAMPLES[:3], 4), "too few samples"),
        (lambda: dnm.tyler_scatter(SAMPLES * (np.arange(10) < 3)[:, None]), "too few samples"),
        (lambda: dnm.tyler_scatter(SAMPLES[:, [0, 1, 1]]), "rank deficient"),
        (lambda: dnm.student_t_scatter(SAMPLES, 0), "dof must be positive"),
        (lambda: dnm.batch_map(jnp.sum, (np.ones(2), np.ones(3))), r"xs\[1\] has length 3"),
        (lambda: dnm.batch_map(jnp.sum, np.ones(2), chunk_size=0), "chunk_size"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def squares(x, data):
    return jnp.sum((x - data) ** 2)


MASKED = np.ma.array([1.0, 3, 999], mask=[0, 0, 1])
HOLED = np.ma.array(np.eye(2), mask=[[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("call", "place"),
    [
        (lambda: dnm.minimize(squares, dnm.Euclidean(), 0, (MASKED,)), r"args\[0\]\[2\]"),
        (
            lambda: dnm.minimize(squares, dnm.Euclidean(), 0, ({"a": MASKED.astype(int)},)),
            r"'a'\]\[2\]",
        ),
        (lambda: dnm.minimize(jnp.sum, dnm.Euclidean(3), MASKED), r"x0\[2\]"),
        (lambda: dnm.karcher_mean([np.eye(2), HOLED]), r"mats\[1\]\[0, 1\]"),
        (lambda: dnm.karcher_mean(TRIPLE, MASKED), r"weights\[2\]"),
        (lambda: dnm.tyler_scatter(MASKED[:, None]), r"x\[2, 0\]"),
        (lambda: dnm.batch_map(jnp.sin, MASKED), r"xs\[2\]"),
        (lambda: dnm.linalg.logm(HOLED), r"a\[0, 1\]"),
    ],
)
def test_a_masked_entry_is_named(call, place):
    with pytest.raises(ValueError, match=f"{place} is masked"):
        call()


def test_narrow_types_and_an_empty_mask_are_accepted():
    narrow = np.array([1, 3], jnp.bfloat16)
    for data in (narrow, narrow.astype(">f8"), MASKED[:2]):
        assert_solved(dnm.minimize(squares, dnm.Euclidean(), 0, (data,)), 2.0)
    mean = dnm.karcher_mean(PAIR.astype(jnp.bfloat16), narrow[[0, 0]])
    assert_solved(mean, np.diag([2.0, 3]), 1e-6)
    assert mean.point.dtype == np.float32
    assert dnm.batch_map(jnp.negative, narrow).tolist() == [-1, -3]


@pytest.mark.grid
@pytest.mark.parametrize(
    ("call", "count"),
    [
        (lambda: dnm.minimize(squares, dnm.Euclidean(), np.float64(0), (np.ones(2),)), 1),
        (lambda: dnm.minimize(squares, dnm.Euclidean(), 0.0, (np.ones(2),)), 1),
        (lambda: dnm.minimize(squares, dnm.Euclidean(), 0.0, (np.ones(2, np.float32),)), 0),
        (lambda: dnm.karcher_mean(list(PAIR), x0=np.eye(2)), 1),
        (lambda: dnm.karcher_mean(PAIR.tolist(), x0=jnp.eye(2), tol=np.float64(1e-3)), 0),
        (lambda: dnm.batch_map(lambda m: dnm.karcher_mean(m, x0=np.eye(2)), PAIR[None]), 1),
    ],
)
def test_float64_input_in_32_bit_mode_gets_one_warning_at_the_users_line(call, count):
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert np.all(call().success)
    assert len(caught) == count
    assert all("jax_enable_x64" in str(w.message) and w.filename == __file__ for w in caught)


def test_a_dense_solve_that_cannot_fit_is_refused_with_the_limit():
    solver = dnm.DampedNewton(linear_solver="dense")
    with pytest.raises(ValueError, match="limit is 5000"):
        dnm.minimize(barrier, dnm.SPD(1000), np.eye(1000), solver=solver)


def test_the_indefinite_tensor_is_named():
    data = load("dti_small64")
    for bad in data["tensors_nonpd"]:
        with pytest.raises(ValueError, match=r"mats\[17\] is not positive definite"):
            dnm.karcher_mean([*data["tensors"][:17], bad])


@pytest.mark.grid
@pytest.mark.parametrize("n", [3, 16])
def test_rank_deficient_covariances_are_refused_whatever_their_rounding(n):
    for seed in range(100):
        signals = random_matrix(seed, n, 200)
        average_referenced = np.cov(signals - signals.mean(axis=0))
        with pytest.raises(ValueError, match=r"mats\[0\] is not positive definite.*rank deficient"):
            dnm.karcher_mean([average_referenced])


def test_a_constant_start_is_checked_even_under_jit():
    with pytest.raises(ValueError, match="positive definite"):
        jax.jit(lambda scale: dnm.minimize(barrier, dnm.SPD(2), -np.eye(2), (scale,)))(1.0)


def test_traced_faults_mark_only_their_own_instance():
    mats, weights, tol = np.stack([PAIR] * 5), np.ones((5, 2)), np.full(5, 1e-10)
    mats[1, 0, 0, 0], mats[2, 1, 0, 1], weights[3, 0], tol[4] = -1, np.inf, -1, -1
    found = jax.jit(jax.vmap(lambda m, w, t: dnm.karcher_mean(m, w, tol=t)))(mats, weights, tol)
    assert found.status.tolist() == [dnm.Status.CONVERGED] + [dnm.Status.INVALID_INPUT] * 4
    assert_close(found.point[0], np.diag([2.0, 3]))
    assert "outside jit" in found.message


@pytest.mark.parametrize(
    "bounds",
    [[(0, 10), (0, 10)], ((0, None), (0, None)), [[0, 1]] * 2, [(0, 1)] * 3, [(0, 1)]],
)
def test_scipys_pair_for_each_unknown_is_refused_by_name(bounds):
    n = len(bounds)
    with pytest.raises(TypeError, match="SciPy's"):
        dnm.minimize(jnp.sum, dnm.Euclidean(n), np.ones(n), bounds=bounds)


@pytest.mark.parametrize("start", [np.ones(2), [1.0, 1.0]], ids=["a vector", "two numbers"])
@pytest.mark.parametrize(
    ("bounds", "as_sides", "as_scipys"),
    [
        (((0, 1), (2, 10)), [2, 1], [1, 2]),
        (([0, 1], [2, 10]), [2, 1], [1, 2]),
        ([(0, 0), (1, 5)], [1, 0], [0, 1]),
        (((0, None), (1, None)), [1, -20], [3, 1]),
    ],
)
def test_bounds_with_two_readings_are_refused_and_each_remedy_works(
    start, bounds, as_sides, as_scipys
):
    def solve(bounds):
        def distance(x):
            return (x[0] - 3) ** 2 + (x[1] + 20) ** 2

        return dnm.minimize(distance, dnm.Euclidean.like(start), start, bounds=bounds)

    with pytest.raises(TypeError, match="two ways") as caught:
        solve(bounds)
    remedies = re.findall(r"write bounds=(.*)\.$", str(caught.value), re.MULTILINE)
    points = [solve(eval(remedy)).point for remedy in remedies]
    assert_close(np.array(points), np.array([as_sides, as_scipys]))


def test_two_pairs_with_one_sensible_reading_are_the_two_sides():
    for bounds in (([1, 2], [4, 3]), ((1, 2), (2, None)), [[1, 2], [4, 3]]):
        found = dnm.minimize(lambda x: x @ x, dnm.Euclidean(2), np.ones(2), bounds=bounds)
        assert found.success and found.point.tolist() == [1, 2]
    found = dnm.minimize(lambda x: x @ x, dnm.Euclidean(2), np.ones(2), bounds=([1, 1], [3, 4]))
    assert found.point.tolist() == [1, 1]


def test_an_error_in_the_users_function_says_how_it_is_called():
    space, start = dnm.Euclidean(2), np.ones(2)
    with pytest.raises(TypeError, match=r"equality\(point, \*args\), and args holds 1"):
        dnm.minimize(lambda x, a: a * x @ x, space, start, (2.0,), equality=lambda x: x[0])
    with pytest.raises(jax.errors.TracerArrayConversionError, match="traces fun: use"):
        dnm.minimize(lambda x: np.exp(x).sum(), space, start)


def test_an_estimator_names_the_options_that_it_takes():
    with pytest.raises(TypeError, match=r"'has_aux' is not an option.*max_steps"):
        dnm.karcher_mean([np.eye(2)], has_aux=True)
