"""The derivative as scaled matrices: of an objective, of a sum of squares, or of a field."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdnm._jax.control import when
from jaxdnm.linalg import triangular
from jaxdnm.linalg.basic import matvec, nonzero
from jaxdnm.linear import equilibration
from jaxdnm.linear.basis import Basis
from jaxdnm.linear.gauss_newton import has_stalled, is_near_solution
from jaxdnm.linear.model import Model
from jaxdnm.problem.field import Problem, images_of

# The matrix and its factors then need about a gigabyte.
DENSE_LIMIT = 5000


def may_form_matrix(problem: Problem, size: int, rows: int) -> bool:
    """Whether another solver may fall back on a matrix of `size` columns and so many `rows`."""
    fits = size <= DENSE_LIMIT and rows * size <= 4 * DENSE_LIMIT**2
    return fits and problem.linear_solver == "auto"


class Matrices(NamedTuple):
    """The derivative is diag(`rows`) (`root`ᵀ `root` + `square`) diag(`columns`), in the basis."""

    square: Array  # The Hessian; a field's Jacobian; or for a fit, Σ rᵢ ∇²rᵢ or zero.
    rows: Array
    columns: Array
    column_norms: Array  # How much the merit changes with each unknown.
    basis: Array | None  # Its rows, unless it is the identity.
    # Only for a fit, where J = QR:
    root: Array | None = None
    projection: Array | None = None  # Qᵀr.
    is_optional: Array | None = (
        None  # `square` is to be used only if it leaves the Hessian definite.
    )

    def apply(self, s: Array) -> Array:
        return self.rows * self.apply_scaled(self.columns * s)

    def apply_scaled(self, s: Array, with_square: Array | bool = True) -> Array:
        image = matvec(self.square, s)
        if self.root is None:
            return image
        return jnp.where(with_square, image, 0) + matvec(self.root.T, matvec(self.root, s))

    @property
    def scaled(self) -> Array:
        if self.root is None:
            return self.square
        return self.square + triangular.product(self.root.T, self.root)

    def sensitivity(self, basis: Basis, typical: Array) -> Array:
        """How much each row changes when the point moves by its own length."""
        moves = self.columns * basis.gather(typical)
        return basis.pool(self.rows * matvec(jnp.abs(self.scaled), moves))


def form(model: Model, needs_hessian: Array) -> Matrices:
    basis = Basis(model.problem.coordinates, model.iterate.frame)
    kept = None if basis.is_identity else basis.rows
    if model.derivative.squares is not None:
        return _of_squares(model, basis, needs_hessian)._replace(basis=kept)
    matrix = basis.matrix(model.derivative.apply, model.derivative.symmetric)
    if model.problem.goal == "minimum":
        column_norms = equilibration.diagonal_scales(matrix, basis.pool)
        rows = columns = nonzero(column_norms)
    else:
        rows, columns = equilibration.row_and_column_scales(matrix, basis.pool)
        column_norms = basis.pool(jnp.max(jnp.abs(matrix), axis=0))
    return Matrices(_scaled(matrix, rows, columns), rows, columns, column_norms, kept)


def _of_squares(model: Model, basis: Basis, needs_hessian: Array) -> Matrices:
    """Gauss–Newton from afar, and Newton near the end."""
    squares = model.derivative.squares
    assert squares is not None
    transposed = images_of(squares.jacobian, basis.rows)
    column_norms = basis.pool(triangular.row_norms(transposed))
    columns = nonzero(column_norms)
    lower, projection = triangular.triangularise(
        jnp.vstack([transposed * (1 / columns)[:, None], squares.residuals])
    )

    gauss_newton = Matrices(
        square=jnp.zeros_like(lower),
        rows=columns,
        columns=columns,
        column_norms=column_norms,
        basis=None,
        root=lower.T,
        projection=projection,
    )

    def with_second_order_term() -> Matrices:
        """Where a column of J all but vanishes, S sets the scale."""
        matrix = basis.matrix(squares.second or model.derivative.apply, symmetric=True)
        if squares.second is None:
            matrix -= triangular.product(lower, lower.T) * columns[:, None] * columns
        scales = equilibration.diagonal_scales(matrix, basis.pool, beside=column_norms**2)
        scales = nonzero(jnp.maximum(column_norms, scales))
        square, root = _scaled(matrix, scales, scales), lower.T * (column_norms / scales)
        return gauss_newton._replace(square=square, rows=scales, columns=scales, root=root)

    is_near = is_near_solution(jnp.sum(projection**2) / 2, model.iterate.value)
    insists = needs_hessian | has_stalled(model)
    matrices = when(insists | is_near, with_second_order_term, gauss_newton)
    return matrices._replace(is_optional=~insists)


def _scaled(matrix: Array, rows: Array, columns: Array) -> Array:
    """XLA would turn two divisions into one by a product, which can underflow."""
    return matrix * (1 / rows)[:, None] * (1 / columns)
