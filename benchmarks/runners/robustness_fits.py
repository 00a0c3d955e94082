"""Who solves hard regressions and classic constrained problems."""

import functools
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxdnm as dnm
from benchmarks.problems import constrained, regressions
from benchmarks.results import Results

MAX_STEPS = 1000


def our_fits(problem):
    manifold = dnm.Euclidean(len(problem.best))
    fit = jax.jit(lambda w: dnm.least_squares(problem.residuals, manifold, w, max_steps=MAX_STEPS))
    return [fit(start).point for start in problem.starts]


def scipy_fits(problem, **options):
    value, jacobian = jax.jit(problem.residuals), jax.jit(jax.jacfwd(problem.residuals))
    options |= {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10 * MAX_STEPS}

    def fit(start):
        try:
            return scipy.optimize.least_squares(value, start, jacobian, **options).x
        except ValueError:  # It has met an overflow.
            return start

    return list(map(fit, problem.starts))


def compare_regressions(results: Results) -> None:
    suite = list(regressions.suite())
    count = sum(len(problem.starts) for problem in suite)
    table = results.table("Hard regressions", "Solver", f"Six digits, of {count}")
    for name, solve in {
        "least_squares": our_fits,
        "SciPy trf": scipy_fits,
        "SciPy trf, scaled by J": functools.partial(scipy_fits, x_scale="jac"),
        "SciPy lm": functools.partial(scipy_fits, method="lm", x_scale="jac"),
    }.items():
        solved = [sum(map(problem.is_solved_by, solve(problem))) for problem in suite]
        table.row(name, sum(solved))
        jax.clear_caches()


def our_minimum(problem):
    manifold, start = dnm.Euclidean(len(problem.start)), np.array(problem.start, float)
    found = dnm.minimize(problem.objective, manifold, start, max_steps=MAX_STEPS, **problem.limits)
    return found.point, found.success, found.steps


def scipy_minimum(problem, method, **options):
    def on_host(function):
        compiled = jax.jit(function)
        return lambda *arrays: np.array(compiled(*(np.asarray(a, float) for a in arrays)))

    def constraint(function, lower):
        second = {"hess": on_host(jax.hessian(lambda x, v: v @ function(x)))} if exact else {}
        jacobian = on_host(jax.jacfwd(function))
        return scipy.optimize.NonlinearConstraint(on_host(function), lower, 0, jacobian, **second)

    limits, exact = problem.limits, method == "trust-constr"
    sides = {"equality": 0, "inequality": -np.inf}
    found = scipy.optimize.minimize(
        on_host(problem.objective),
        np.array(problem.start, float),
        method=method,
        jac=on_host(jax.grad(problem.objective)),
        hess=on_host(jax.hessian(problem.objective)) if exact else None,
        bounds=scipy.optimize.Bounds(*limits["bounds"]) if "bounds" in limits else None,
        constraints=[constraint(limits[k], lower) for k, lower in sides.items() if k in limits],
        options={"maxiter": MAX_STEPS, **options},
    )
    return found.x, found.success, found.nit


def compare_constrained(results: Results) -> None:
    suite = constrained.SUITE
    table = results.table(
        "Constrained problems",
        *("Solver", f"Solved, of {len(suite)}", "And said so", "Claimed but not solved"),
        *("Median steps", "Numbers of those missed"),
    )
    # With any gtol it can stop while its barrier still holds the point off the answer.
    tight = {"gtol": 0, "xtol": 1e-12, "barrier_tol": 1e-12}
    for name, solve in {
        "SciPy trust-constr": functools.partial(scipy_minimum, method="trust-constr", **tight),
        "SciPy SLSQP": functools.partial(scipy_minimum, method="SLSQP", ftol=1e-12),
        "minimize": our_minimum,
    }.items():
        points, claims, steps = zip(*map(solve, suite), strict=True)
        solved = np.array(list(map(constrained.Constrained.is_solved_by, suite, points)))
        missed = [p.number for p, good in zip(suite, solved, strict=True) if not good]
        claims = np.array(claims, bool)
        counts = solved.sum(), np.sum(solved & claims), np.sum(~solved & claims)
        table.row(name, *counts, int(np.median(steps)), ", ".join(map(str, missed)))
        jax.clear_caches()


def main(options, results: Results) -> None:
    warnings.simplefilter("ignore")
    compare_regressions(results)
    compare_constrained(results)
