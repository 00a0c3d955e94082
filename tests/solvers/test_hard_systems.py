"""Systems that defeat GMRES, over many right-hand sides, as rounding decides each one's path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_solved, each_dtype, random_matrix

# Enough unknowns that the default is a Krylov solve, and that GMRES restarts.
N = 150
COUNT = 40

pytestmark = [pytest.mark.slow, each_dtype]


def bent(xp, x, bend):
    return x + bend * xp.tanh(x)


def solve_each(field, dtype, *data):
    def solve(row):
        return dnm.find_zero(field, dnm.Euclidean(N), np.zeros(N, dtype), row)

    return jax.jit(lambda rows: jax.lax.map(solve, rows))(tuple(a.astype(dtype) for a in data))


def test_a_root_is_accepted_though_gmres_stalls_there(dtype):
    roots, bends = random_matrix(0, COUNT, N), np.resize([0, 0.1], (COUNT, 1))
    sides = np.roll(bent(np, roots, bends), 1, axis=1)
    found = solve_each(lambda x, b, bend: jnp.roll(bent(jnp, x, bend), 1) - b, dtype, sides, bends)
    assert_solved(found, roots, np.finfo(dtype).eps ** 0.7)


def test_contradictory_equations_have_no_root_however_far_out_rounding_hides_that(dtype):
    def field(x, b, normal, bend):
        y = bent(jnp, x, bend)
        return y - normal * (normal @ y) - b

    normals, sides = random_matrix(1, 2, COUNT, N)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    # No point has a residual below its gap.
    gaps = np.geomspace(10, 10 * np.finfo(dtype).eps ** 0.5, COUNT)
    gaps[:2] = 0
    sides += normals * (gaps - np.sum(normals * sides, axis=1))[:, None]
    found = solve_each(field, dtype, sides, normals, np.resize([0, 0.1], COUNT))
    assert found.success.tolist() == (gaps == 0).tolist()
