"""Problems with known answers on the complex manifolds, the quotients and the simplex."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
from hypothesis import given

import jaxdnm as dnm
from tests.helpers import (
    BURES,
    LOG,
    assert_close,
    assert_solved,
    each_linear_solver,
    narrowed,
    random_definite,
    random_hermitian,
    random_matrix,
    seeds,
)

HERMITIAN, COMPLEX = random_hermitian(0, 6, 6, dtype=complex), random_matrix(1, 6, 6, dtype=complex)
EIGENVALUES, WIDE, LOGITS = np.linalg.eigvalsh(HERMITIAN), random_matrix(2, 5, 7), np.arange(5.0)
PENTAGON = 2 * np.eye(5) - np.roll(np.eye(5), 1, 0) - np.roll(np.eye(5), -1, 0)
BANDED, DEFINITE = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]), random_definite(3, 3, 3)


def rayleigh(x, a):
    return jnp.vdot(x, a @ x).real


def overlap(x, a):
    return -jnp.vdot(a, x).real


def misfit(x, a):
    return jnp.sum((x - a) ** 2)


def gram_misfit(y, a):
    return jnp.sum((y @ y.T - a) ** 2)


def product_misfit(pair, a):
    return jnp.sum((pair[0] @ pair[1].T - a) ** 2)


def divergence(w, a):
    return jnp.sum(w * (jnp.log(w) - a))


def likelihood(p, a):
    return dnm.linalg.logdet(p) + jnp.trace(dnm.linalg.inv(p) @ a).real


def singular_values(a):
    return np.linalg.svd(a, compute_uv=False)


def start_on(manifold, seed=0):
    return jax.jit(manifold.random_point)(jax.random.key(seed))


class Case(NamedTuple):
    manifold: dnm.Manifold
    objective: object
    data: np.ndarray
    least: float


CASES = [
    Case(dnm.ComplexSphere(6), rayleigh, HERMITIAN, EIGENVALUES[0]),
    Case(dnm.ComplexGrassmann(6, 2), rayleigh, HERMITIAN, EIGENVALUES[:2].sum()),
    Case(dnm.ComplexStiefel(6, 2), overlap, COMPLEX[:, :2], -singular_values(COMPLEX[:, :2]).sum()),
    Case(dnm.Unitary(3), overlap, COMPLEX[:3, :3], -singular_values(COMPLEX[:3, :3]).sum()),
    Case(dnm.ComplexCircle(6), overlap, COMPLEX[0], -np.abs(COMPLEX[0]).sum()),
    Case(dnm.LowRankPSD(4, 2), gram_misfit, np.diag([5.0, 3, 1, -2]), 5),
    Case(dnm.FixedRank(5, 7, 2), product_misfit, WIDE, np.sum(singular_values(WIDE)[2:] ** 2)),
    Case(dnm.Elliptope(5, 3), rayleigh, -PENTAGON / 4, -(25 + 5 * 5**0.5) / 8),
    Case(dnm.Simplex(5), divergence, LOGITS, -scipy.special.logsumexp(LOGITS)),
    Case(dnm.SPD(3, LOG), likelihood, DEFINITE, np.linalg.slogdet(DEFINITE)[1] + 3),
    Case(dnm.SPD(3, BURES), likelihood, DEFINITE, np.linalg.slogdet(DEFINITE)[1] + 3),
    Case(dnm.SpecialEuclidean(2), misfit, np.array([[3.0, -4, 7], [4, 3, -9], [0, 0, 1]]), 32),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: repr(case.manifold))


@pytest.mark.grid
@each_case
@pytest.mark.parametrize(("dtype", "linear_solver"), [(np.float64, "auto"), (np.float32, "krylov")])
def test_known_minima_from_random_starts(case, dtype, linear_solver):
    solver, data = dnm.DampedNewton(linear_solver=linear_solver), narrowed(case.data, dtype)
    for seed in range(8):
        start = narrowed(start_on(case.manifold, seed), dtype)
        found = dnm.minimize(case.objective, case.manifold, start, (data,), solver=solver)
        assert found.success and found.steps < 25, found.message
        assert_close(found.value, case.least, 200 * np.finfo(dtype).eps)
    assert case.manifold.contains(found.point)


@pytest.mark.slow
def test_all_work_together_in_a_product_of_powers():
    space = dnm.Product([dnm.Power(case.manifold, 2) for case in CASES])

    def total(points):
        pairs = zip(CASES, points, strict=True)
        return sum(jax.vmap(c.objective, (0, None))(x, c.data).sum() for c, x in pairs)

    found = dnm.minimize(
        total,
        space,
        start_on(space),
        tol=1e-9,
        solver=dnm.FirstOrder(optax.lbfgs()),
        max_steps=2000,
    )
    assert_close(found.value, 2 * sum(case.least for case in CASES))
    rest = dnm.minimize(total, space, start_on(space, 1))
    assert rest.success, rest.message
    assert_close(rest.value, found.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("manifold", "data", "distance"),
    [(dnm.Elliptope(3, 3), BANDED, 0.527790464), (dnm.Elliptope(5, 5), np.full((5, 5), 2.0), 5)],
)
def test_the_nearest_correlation_matrix_may_have_a_lower_rank(manifold, data, distance):
    for start in (np.eye(len(data)), *(start_on(manifold, seed) for seed in range(5))):
        found = dnm.minimize(gram_misfit, manifold, start, (data,))
        assert found.success, found.message
        assert_close(found.value**0.5, distance, 1e-9)


def truncated(a, k):
    left, values, right = np.linalg.svd(a)
    return (left[:, :k] * values[:k]) @ right[:k]


def gram(y):
    return y @ y.T


def product(pair):
    return pair[0] @ pair[1].T


SQUARE = random_definite(4, 6, 6)
QUOTIENTS = [
    (dnm.LowRankPSD(6, 2), gram, SQUARE),
    (dnm.Elliptope(6, 2), gram, SQUARE),
    (dnm.FixedRank(5, 7, 2), product, WIDE),
]
each_quotient = pytest.mark.parametrize(
    ("manifold", "whole", "a"), QUOTIENTS, ids=[repr(q[0]) for q in QUOTIENTS]
)


@pytest.mark.slow
@each_quotient
def test_quotients_converge_quadratically_by_every_entry_point(manifold, whole, a):
    def residuals(x):
        return whole(x) - a

    def cost(x):
        return jnp.sum(residuals(x) ** 2)

    fit = dnm.least_squares(residuals, manifold, start_on(manifold))
    assert fit.success and "singular" not in fit.message
    nudge = manifold.random_tangent(jax.random.key(1), fit.point)
    near = manifold.retract(fit.point, jax.tree.map(lambda v: v / 100, nudge))
    turn = np.array([[0.0, 3], [-3, 0]])

    def field(x):
        """With a part that only turns the factors, which must be projected away."""
        slopes = jax.grad(cost)(x)
        if isinstance(manifold, dnm.FixedRank):
            # Only so does the field follow a change in the factors' scales.
            slopes = tuple(
                g @ jnp.linalg.inv(y.T @ y) for g, y in zip(slopes, x[::-1], strict=True)
            )
        return jax.tree.map(lambda g, y: g + y @ turn, slopes, x)

    for entry, function, solver in (
        (dnm.find_stationary, cost, dnm.Newton()),
        (dnm.find_zero, field, dnm.DampedNewton()),
    ):
        found = entry(function, manifold, near, solver=solver, history=True)
        assert found.success and np.nanmin(found.history.residual_norm[:5]) < 1e-12
        assert_close(whole(found.point), whole(fit.point))


@pytest.mark.slow
@each_quotient
@each_linear_solver
def test_invariants_of_a_solution_have_two_right_derivatives(manifold, whole, a, linear_solver):
    change, solver = random_matrix(5, *a.shape), dnm.DampedNewton(linear_solver=linear_solver)
    start = start_on(manifold)

    def entry(t):
        def cost(x):
            return jnp.sum((whole(x) - a - t * change) ** 2)

        return whole(dnm.minimize(cost, manifold, start, solver=solver).point)[0, 1]

    slope, bend = jax.jit(lambda t: jax.jvp(jax.grad(entry), (t,), (1.0,)))(0.0)
    below, here, above = (entry(t) for t in (-1e-4, 0.0, 1e-4))
    assert_close(slope, (above - below) / 2e-4, 1e-6)
    assert_close(bend, (above - 2 * here + below) / 1e-8, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [CASES[i] for i in (3, 4, 8, 9, 10)], ids=lambda c: repr(c[0]))
def test_solutions_have_right_derivatives(case):
    change, start = np.cos(case.data), start_on(case.manifold)

    def entry(t):
        found = dnm.minimize(case.objective, case.manifold, start, (case.data + t * change,))
        return found.point.ravel()[1].real

    assert_close(jax.grad(entry)(0.0), (entry(1e-5) - entry(-1e-5)) / 2e-5, 1e-7)


@pytest.mark.slow
@each_linear_solver
@pytest.mark.parametrize(
    ("manifold", "objective", "whole", "a", "power"),
    [
        (dnm.LowRankPSD(6, 2), gram_misfit, gram, SQUARE, 0.5),
        (dnm.FixedRank(6, 6, 2), product_misfit, product, SQUARE, 0.5),
        (dnm.SPD(2, BURES), likelihood, np.asarray, DEFINITE[:2, :2], 1),
    ],
    ids=["LowRankPSD", "FixedRank", BURES],
)
def test_a_metric_with_units_takes_any(manifold, objective, whole, a, power, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)
    for unit, error in itertools.product((1e-24, 1, 1e24), (1e-4, 1, 1e4)):
        start = jax.tree.map(lambda x, s=(unit * error) ** power: x * s, start_on(manifold))
        found = dnm.minimize(objective, manifold, start, (a * unit,), solver=solver)
        assert found.success, (unit, error, found.message)
        assert_close(whole(found.point) / unit, truncated(a, 2), 1e-12)


@given(seeds)
def test_softmax_is_right_in_its_least_entries_too(seed):
    a = 8 * random_matrix(seed, 5)
    found = dnm.minimize(divergence, dnm.Simplex(5), np.full(5, 0.2), (a,))
    assert_close(np.log(found.point), scipy.special.log_softmax(a), 1e-9)
    # The manual states the limit: an entry below rounding may be taken for a plateau.
    assert found.success or scipy.special.softmax(a).min() < 1e-15, found.message


@pytest.mark.slow
@each_linear_solver
@pytest.mark.parametrize(
    ("manifold", "data"),
    [
        (dnm.Simplex(4), np.array([1, 0.5, 0, -1])),
        (dnm.SPD(3, LOG), DEFINITE - np.eye(3)),
        (dnm.SPD(3, BURES), DEFINITE - np.eye(3)),
    ],
    ids=["Simplex", LOG, BURES],
)
def test_a_minimum_beyond_the_edge_is_no_success(manifold, data, linear_solver):
    solver = dnm.DampedNewton(linear_solver=linear_solver)

    def nearest(target, start):
        return dnm.minimize(lambda x: jnp.sum((x - target) ** 2), manifold, start, solver=solver)

    *starts, inside = (np.asarray(start_on(manifold, seed)) for seed in range(6))
    assert_solved(nearest(inside, starts[0]), inside)
    assert not any(nearest(data, start).success for start in starts)


@pytest.mark.slow
def test_a_large_matrix_is_completed_without_being_formed():
    rng, size, manifold = np.random.default_rng(0), 1500, dnm.FixedRank(1500, 1500, 4)
    truth = rng.normal(size=(2, size, 4))
    rows, columns = np.divmod(rng.choice(size**2, 60_000, replace=False), size)

    def entries(pair):
        return jnp.sum(pair[0][rows] * pair[1][columns], axis=1)

    def complete(start, known):
        return dnm.least_squares(lambda pair: entries(pair) - known, manifold, start)

    operands = start_on(manifold), entries(truth)
    program = jax.jit(complete).lower(*operands).compile()
    found = program(*operands)
    assert found.success, found.message
    assert_close(product(found.point), product(truth))
    assert f"{size},{size}" not in program.as_text() and f"{size},4" in program.as_text()


@pytest.mark.slow
def test_constraints_and_standard_errors_work_on_the_simplex():
    counts, simplex, uniform = np.array([10.0, 30, 60]), dnm.Simplex(3), np.full(3, 1 / 3)
    capped = dnm.minimize(
        lambda w: -counts @ jnp.log(w), simplex, uniform, inequality=lambda w: w[2] - 0.5
    )
    assert_solved(capped, np.array([0.125, 0.375, 0.5]), 1e-9)
    seen = counts / 100 + 0.01 * random_matrix(0, 8, 3)
    fit = dnm.least_squares(lambda w: w - seen, simplex, uniform)
    variance = 2 * fit.value / (24 - 2) * (2 / 3) / 8
    errors = dnm.standard_errors(lambda w: w - seen, simplex, fit.point)
    assert_close(errors, np.full(3, variance**0.5))


@pytest.mark.parametrize(
    ("manifold", "start", "complaint"),
    [
        (dnm.ComplexSphere(2), [1j, 1], r"ComplexSphere\(2\): its norm is 1.41"),
        (dnm.ComplexStiefel(2, 1), [[1j], [1]], r"ComplexStiefel\(2, 1\).*not orthonormal"),
        (dnm.ComplexGrassmann(2, 1), [[1j], [1]], "ComplexGrassmann.*not orthonormal"),
        (dnm.Unitary(2), [[1, 1j], [0, 1]], "Unitary.*not orthonormal"),
        (dnm.ComplexCircle(2), [1j, 2], r"ComplexCircle.*x0\[1\] has modulus 2"),
        (dnm.LowRankPSD(3, 2), np.ones((3, 2)), "LowRankPSD.*rank is too low"),
        (dnm.LowRankPSD(3, 2), np.zeros((3, 2)), "LowRankPSD.*rank is too low"),
        (dnm.Elliptope(2, 2), [[1, 0], [1, 1]], r"Elliptope.*x0\[1\] has norm 1.41"),
        (dnm.FixedRank(3, 2, 2), (np.eye(3, 2), np.ones((2, 2))), r"FixedRank.*x0\[1\].*rank"),
        (dnm.FixedRank(3, 2, 2), np.ones((3, 2)), "tuple of 2"),
        (dnm.FixedRank(3, 2, 2), tuple(np.linalg.svd(np.eye(3, 2), False)), r"u \* s, vt.T"),
        (dnm.Simplex(3), [0.5, 0, 0.5], r"Simplex.*x0\[1\] is 0, but all must be positive"),
        (dnm.Simplex(2), [1, 1], "Simplex.*sum to 2"),
        (dnm.SPD(2, BURES), np.ones((2, 2)), "not positive definite"),
    ],
)
def test_a_bad_start_is_refused_by_name(manifold, start, complaint):
    with pytest.raises(ValueError, match=complaint):
        dnm.find_zero(lambda x: x, manifold, start)


def test_bad_settings_are_refused_by_name():
    with pytest.raises(ValueError, match=r"metric must be one of .* not 'riemann'"):
        dnm.SPD(2, metric="riemann")
    with pytest.raises(ValueError, match="FixedRank's n must be at least 3"):
        dnm.FixedRank(4, 2, 3)
    with pytest.raises(ValueError, match="Elliptope's k must be at least 2"):
        dnm.Elliptope(4, 1)
