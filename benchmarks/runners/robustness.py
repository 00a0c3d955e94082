"""Who converges from bad starts, and who claims a success that is not one."""

import functools
import warnings

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxdnm as dnm
from benchmarks.problems import minima, paper, spd, systems
from benchmarks.results import Results, cell

MAX_STEPS = 1000
# Each solver stops by its own rule. An answer is right if its residual is below SOLVED, and
# a claim of success is false if the residual is above WRONG.
SOLVED, WRONG = 1e-8, 1e-6
# Tight enough that no rival stops short of SOLVED for want of asking.
RIVAL_TOL = 1e-12


def ours(solver):
    def solve(system):
        shape = system.start.shape
        manifold = dnm.SPD(shape[0]) if len(shape) == 2 else dnm.Euclidean(*shape)
        found = dnm.find_zero(
            system.field, manifold, system.start, system.args, solver=solver, max_steps=MAX_STEPS
        )
        return found.point, found.success

    return solve


def _matrix(theta):
    """The positive definite matrix with this log-Cholesky vector."""
    n = int((2 * len(theta)) ** 0.5)
    factor = jnp.diag(jnp.exp(theta[:n])).at[np.tril_indices(n, -1)].set(theta[n:])
    return factor @ factor.T


@functools.cache
def _flattened(field):
    return lambda theta, *args: (v := field(_matrix(theta), *args))[np.tril_indices(len(v))]


def in_flat_space(solve):
    """Flat solvers get matrix problems in log-Cholesky form, which keeps them definite."""

    def wrapped(system):
        if system.start.ndim == 1:
            return solve(system.field, system.start, system.args)
        factor = np.linalg.cholesky(system.start)
        theta = np.append(np.log(np.diag(factor)), factor[np.tril_indices(len(factor), -1)])
        theta, success = solve(_flattened(system.field), theta, system.args)
        return _matrix(jnp.asarray(theta)), success

    return wrapped


@functools.cache
def _with_jacobian(field):
    return jax.jit(field), jax.jit(jax.jacfwd(field))


def scipy_root(method):
    def solve(field, start, args):
        value, jacobian = _with_jacobian(field)
        budget = {"maxfev" if method == "hybr" else "maxiter": 10 * MAX_STEPS}
        found = scipy.optimize.root(value, start, args, method, jacobian, RIVAL_TOL, options=budget)
        return found.x, found.success

    return in_flat_space(solve)


def optimistix_root(solver):
    @functools.partial(jax.jit, static_argnums=0)
    def solve(field, start, args):
        found = optimistix.root_find(
            lambda x, a: field(x, *a), solver, start, args, max_steps=MAX_STEPS, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful

    return in_flat_space(solve)


def residual(system, point) -> float:
    """‖F(x)‖; for a matrix, relative to the matrix, as a vanishing one solves nothing."""
    point = np.asarray(point)
    if not np.all(np.isfinite(point)):
        return np.inf
    size = np.linalg.norm(system.field(jnp.asarray(point), *system.args))
    if point.ndim == 2:
        smallest = np.linalg.eigvalsh(point)[0]
        size = size / np.linalg.norm(point) if smallest > 1e-12 * np.linalg.norm(point) else np.inf
    return float(np.nan_to_num(size, nan=np.inf))


def score(solve, suite) -> tuple[int, int]:
    """How many were solved, and how many successes were false."""
    solved = false = 0
    for system in suite:
        point, success = solve(system)
        size = residual(system, point)
        solved, false = solved + (size <= SOLVED), false + (bool(success) and size > WRONG)
    return solved, false


def our_minimum(problem):
    manifold = dnm.Euclidean(len(problem.start))
    found = dnm.minimize(problem.objective, manifold, problem.start, max_steps=MAX_STEPS)
    return found.point, found.success, found.steps


def scipy_minimum(problem):
    value, gradient, hessian = (
        jax.jit(d(problem.objective)) for d in (lambda f: f, jax.grad, jax.hessian)
    )
    # SciPy raises if a trial point overflows. With these guards it rejects the point and goes on.
    found = scipy.optimize.minimize(
        lambda x: np.nan_to_num(value(x), nan=np.inf),
        problem.start,
        method="trust-exact",
        jac=gradient,
        hess=lambda x: np.nan_to_num(hessian(x), posinf=0, neginf=0),
        tol=RIVAL_TOL,
        options={"maxiter": MAX_STEPS, "max_trust_radius": np.inf},
    )
    return found.x, found.success, found.nit


def compare_minima(results: Results) -> None:
    suite = list(minima.suite())
    table = results.table(
        "Minima",
        "Solver",
        f"Minima reached, of {len(suite)}",
        "And said so",
        "False successes",
        "Median steps",
    )
    for name, solve in (("minimize", our_minimum), ("SciPy trust-exact", scipy_minimum)):
        points, claims, steps = zip(*map(solve, suite), strict=True)
        reached = np.array(list(map(minima.Minimum.is_solved_by, suite, points)))
        claims = np.array(claims, bool)
        table.row(
            name,
            reached.sum(),
            np.sum(reached & claims),
            np.sum(~reached & claims),
            int(np.median(steps)),
        )


def main(options, results: Results) -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    suites = list(systems.classic()), list(systems.positive_definite())
    rooted = [sum(system.has_root for system in suite) for suite in suites]
    table = results.table(
        "Robustness",
        *("Solver", f"Classic systems solved, of {rooted[0]}", "False successes"),
        *(f"SPD problems solved, of {rooted[1]}", "False successes"),
    )
    tolerances = {"rtol": RIVAL_TOL, "atol": RIVAL_TOL}
    least_squares = lineax.AutoLinearSolver(well_posed=False)
    for name, solve in {
        "DampedNewton()": ours(dnm.DampedNewton()),
        "DampedNewton.published()": ours(dnm.DampedNewton.published()),
        "Newton()": ours(dnm.Newton()),
        "SciPy hybr": scipy_root("hybr"),
        "SciPy lm": scipy_root("lm"),
        "Optimistix Newton": optimistix_root(
            optimistix.Newton(**tolerances, linear_solver=least_squares)
        ),
        "Optimistix LevenbergMarquardt": optimistix_root(
            optimistix.LevenbergMarquardt(**tolerances)
        ),
    }.items():
        table.row(name, *(figure for suite in suites for figure in score(solve, suite)))
        # The rivals' compiled programs would exhaust the process's memory maps.
        jax.clear_caches()

    compare_minima(results)
    table = results.table(
        "Evaluations on the paper's six problems, n = 20", "Starts", "Default", "Published", "Ratio"
    )
    for name, start in (
        ("The paper's", spd.paper_start(20)),
        ("Condition 1e6", spd.with_eigenvalues(np.logspace(-3, 3, 20))),
    ):
        work = [
            paper.evaluations(s, start) for s in (dnm.DampedNewton(), dnm.DampedNewton.published())
        ]
        table.row(name, *work, cell("ratio", work[0] / work[1]))
