"""Whether an answer is a solution, in NumPy and SciPy alone. They share no code with the solver.

Each takes the answer, the relative error that is allowed, and the problem's data in float64.
"""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special


def scaled_condition(design) -> float:
    """That of the Hessian of a least-squares fit, with its columns scaled."""
    return np.linalg.cond(design / np.linalg.norm(design, axis=0)) ** 2


def _is_near(step, point, columns, tolerance) -> bool:
    """Each unknown counts by its effect on the fit."""
    return bool(np.linalg.norm(step * columns) <= tolerance * np.linalg.norm(point * columns))


def linear_fit(w, tolerance, design, y) -> bool:
    """With dependent columns, any of the solutions will do."""
    columns = np.linalg.norm(design, axis=0)
    step = np.linalg.lstsq(design / columns, y - design @ w, rcond=1e-14)[0] / columns
    return _is_near(step, w + step, columns, tolerance)


def is_separated(design, y) -> bool:
    """Whether some direction raises the likelihood for ever, by linear programming."""
    signed = (2 * y - 1)[:, None] * design / np.abs(design).max(axis=0)
    found = scipy.optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return -found.fun > 1e-9


def logistic_fit(w, tolerance, design, y) -> bool:
    if is_separated(design, y):
        return False
    p = scipy.special.expit(design @ w)
    root = np.sqrt(p * scipy.special.expit(-design @ w))[:, None] * design
    columns = np.linalg.norm(root, axis=0)
    hessian = (root / columns).T @ (root / columns)
    step = np.linalg.solve(hessian, design.T @ (y - p) / columns) / columns
    return bool(np.max(np.abs(design @ step)) <= tolerance * (1 + np.max(np.abs(design @ w))))


def curve_fit(curve):
    """A strict local minimum, or a point on a valley of them that is flat to rounding."""

    def judge(w, tolerance, t, y) -> bool:
        def jacobian(w):
            moved = w + 1e-100j * np.eye(len(w))
            return np.stack([curve(np, row, t).imag * 1e100 for row in moved], axis=1)

        first, residual = jacobian(w), curve(np, w, t) - y
        steps = np.diag(1e-7 * np.abs(w) + 1e-12)
        second = [residual @ (jacobian(w + h) - jacobian(w - h)) / (2 * h.sum()) for h in steps]
        hessian = first.T @ first + (np.array(second) + np.array(second).T) / 2
        scales = np.sqrt(np.abs(np.diag(hessian)))
        hessian = hessian / scales / scales[:, None]
        if np.all(np.isfinite(hessian)) and np.linalg.eigvalsh(hessian)[0] > 1e-12:
            step = np.linalg.solve(hessian, residual @ first / scales) / scales
            if np.all(np.abs(step) <= tolerance * np.abs(w)):
                return True
        # A fading unknown has a tiny gradient, but its column still leans toward the residual.
        columns = first / np.abs(first).max(axis=0)
        cosines = residual @ columns / np.linalg.norm(columns, axis=0) / np.linalg.norm(residual)
        if not np.all(np.abs(cosines) <= tolerance):
            return False
        box = w - np.abs(w) / 10, w + np.abs(w) / 10
        polished = scipy.optimize.least_squares(
            lambda w: curve(np, w, t) - y,
            w,
            jacobian,
            box,
            x_scale="jac",
            ftol=1e-15,
            xtol=1e-15,
            gtol=None,
        )
        return bool(polished.cost >= (1 - tolerance**2) * residual @ residual / 2)

    return judge


def least_eigenvector(x, tolerance, a) -> bool:
    values = np.linalg.eigvalsh(a)
    return bool(np.linalg.norm(a @ x - values[0] * x) <= tolerance * np.abs(values).max())


def nearest_rotation(x, tolerance, target) -> bool:
    u, _, vt = np.linalg.svd(target)
    return bool(np.linalg.norm(x - u * [1, 1, np.linalg.det(u @ vt)] @ vt) <= tolerance)


def spherical_mean(x, tolerance, points) -> bool:
    """No antipode, where the distance has a ridge, and no gradient."""
    angles = np.arccos(np.clip(points @ x, -1, 1))
    logs = (points - np.outer(points @ x, x)) / np.sinc(angles / np.pi)[:, None]
    return bool(angles.max() < np.pi - 1e-3 and np.linalg.norm(logs.mean(axis=0)) <= tolerance)


def crowded_line(x) -> int:
    """The most samples that lie on one line through the origin."""
    return int(np.max(np.sum(np.outer(x[:, 0], x[:, 1]) == np.outer(x[:, 1], x[:, 0]), axis=1)))


def scatter(dof):
    """A Student-t scatter, or with no degrees of freedom Tyler's shape, by its Newton step."""

    def judge(p, tolerance, x) -> bool:
        sizes, (count, n) = np.sqrt(np.diag(p)), x.shape
        values, vectors = np.linalg.eigh(p / sizes / sizes[:, None])
        if not values[0] > 0:
            return False
        y = (x / sizes) @ vectors / np.sqrt(values)
        y /= np.sqrt(dof + np.sum(y**2, axis=1, keepdims=True))
        outers, identity = np.einsum("ki,kj->kij", y, y).reshape(count, -1), np.eye(n)
        moment = (dof + n) / count * y.T @ y
        hessian = (np.kron(moment, identity) + np.kron(identity, moment)) / 2
        hessian -= (dof + n) / count * outers.T @ outers
        if dof == 0:
            hessian += np.outer(identity, identity) / n
        # Where no solution exists, the slope and a curvature vanish together.
        if np.linalg.eigvalsh(hessian)[0] < 1e-9:
            return False
        return bool(
            np.linalg.norm(np.linalg.solve(hessian, (moment - identity).ravel())) <= tolerance
        )

    return judge


def tyler_shape(p, tolerance, x) -> bool:
    """In the plane it exists just when no line holds half the samples."""
    if 2 * crowded_line(x) >= len(x) or np.linalg.eigvalsh(p)[0] <= 0:
        return False
    y = x @ np.linalg.inv(np.linalg.cholesky(p)).T
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return bool(np.linalg.norm(2 * y.T @ y / len(y) - np.eye(2)) <= tolerance)


def huber_fit(w, tolerance, design, y) -> bool:
    """The loss is convex, and with the outliers known its minimum solves a linear system."""
    residual = design @ w - y
    inliers = design[np.abs(residual) <= 1 + tolerance * np.abs(y)]
    gradient = np.clip(residual, -1, 1) @ design
    step = np.linalg.lstsq(inliers.T @ inliers, gradient)[0]
    is_cancelled = np.abs(inliers.T @ inliers @ step - gradient) <= tolerance * np.abs(design).sum(
        0
    )
    return bool(is_cancelled.all()) and _is_near(step, w, np.linalg.norm(design, axis=0), tolerance)


def nonnegative_fit(w, tolerance, design, y) -> bool:
    columns = np.linalg.norm(design, axis=0)
    best = scipy.optimize.nnls(design / columns, y)[0] / columns
    return bool(np.all(w >= 0)) and _is_near(w - best, best, columns, tolerance)


def is_kkt(gradient, size, tolerance, slacks, normals, two_sided) -> bool:
    """Feasible, with the gradient in the cone of the active normals and the `two_sided` ones."""
    lengths = np.linalg.norm(normals, axis=1)
    active = normals[slacks >= -tolerance * lengths] / lengths[slacks >= -tolerance * lengths, None]
    left = scipy.optimize.nnls(np.vstack([active, two_sided, -two_sided]).T, -gradient)[1]
    return bool(np.all(slacks <= tolerance * lengths) and left <= tolerance * size)


def has_room(normals, offsets) -> bool:
    """Whether a ball fits in the polyhedron, within the plane on which the entries sum to one."""
    count, lengths = normals.shape[1], np.linalg.norm(normals, axis=1)
    found = scipy.optimize.linprog(
        -np.eye(count + 1)[-1],
        np.c_[normals / lengths[:, None], np.ones(len(normals))],
        offsets / lengths,
        [[1] * count + [0]],
        [1],
        bounds=[(None, None)] * count + [(None, 1)],
    )
    return -found.fun > 1e-2


def nearest_in_polyhedron(x, tolerance, target, weights, normals, offsets) -> bool:
    size, ones = 1 + np.linalg.norm(x), np.ones((1, len(x)))
    gradient, slacks = weights * (x - target), (normals @ x - offsets) / size
    is_on_plane = abs(x.sum() - 1) <= tolerance * size
    return is_on_plane and is_kkt(gradient, weights.max() * size, tolerance, slacks, normals, ones)


def farthest_in_caps(x, tolerance, pull, normals, offsets) -> bool:
    slacks = normals @ x - offsets
    return is_kkt(-pull, np.linalg.norm(pull), tolerance, slacks, normals, x[None])


def by_newton(system):
    """A regular root of `system`, which gives a field and its Jacobian, by Newton's step."""

    def judge(x, tolerance, *data) -> bool:
        field, jacobian = system(x, *data)
        return bool(
            np.max(np.abs(np.linalg.solve(jacobian, field))) <= tolerance * np.max(np.abs(x))
        )

    return judge


def is_known(x, tolerance, *data) -> bool:
    """The problem was built around its solution, which is the last of its data."""
    return bool(np.max(np.abs(x - data[-1])) <= tolerance * np.max(np.abs(data[-1])))


def is_known_entrywise(x, tolerance, *data) -> bool:
    """As `is_known`, with each entry measured against itself, however small it is."""
    return bool(np.all(np.abs(x - data[-1]) <= tolerance * np.abs(data[-1])))


def linear_system(x, tolerance, a, b, rows, units) -> bool:
    """Each unknown counts by its effect, with the equations in like units."""
    truth = np.linalg.solve(a / rows[:, None] / units, b / rows)
    return _is_near(x * units - truth, truth, 1, tolerance)


def riccati(x, tolerance, a, b, q, r) -> bool:
    best = scipy.linalg.solve_continuous_are(a, b, (q + q.T) / 2, r)
    return bool(np.linalg.norm(x - best) <= tolerance * np.linalg.norm(best))


def nonnegative_prediction(w, tolerance, design, y) -> bool:
    """With more unknowns than data, only the fitted values are unique."""
    best = design @ scipy.optimize.nnls(design, y, maxiter=100 * len(w))[0]
    return bool(
        np.all(w >= 0) and np.linalg.norm(design @ w - best) <= tolerance * np.linalg.norm(y)
    )


def transport_plan(plan, tolerance, costs, sources, sinks) -> bool:
    ones, identity = np.ones(len(plan)), np.eye(len(plan))
    sums = np.vstack([np.kron(identity, ones), np.kron(ones, identity)])[:-1]
    totals = np.append(sources, sinks)[:-1]
    least = scipy.optimize.linprog(costs.ravel(), A_eq=sums, b_eq=totals).fun
    is_feasible = np.all(plan >= 0) and np.max(np.abs(sums @ plan.ravel() - totals)) <= tolerance
    return bool(is_feasible and np.sum(costs * plan) <= least + tolerance)
