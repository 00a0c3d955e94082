"""The host's parts, on NumPy matrices that stand in for a program."""

import numpy as np
import pytest
import qdldl
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxdnm._jax.hosting import WIDTH
from jaxdnm.linalg.tolerances import Precision
from jaxdnm.linear.sparse.host import factors, fill, general
from jaxdnm.linear.sparse.host.probing import ServedMap
from jaxdnm.linear.sparse.host.reading import Source
from jaxdnm.linear.sparse.host.symmetric import Hessian
from jaxdnm.manifolds.coordinates import Partition
from jaxdnm.problem.sparsity_cache import Refusal, SparsityCache
from jaxdnm.status import Cause
from tests.helpers import assert_close, seeds


class Program:
    """It serves J and its adjoint, and S, and counts the products."""

    def __init__(self, first=None, second=None, block=1, sparsity_cache=None, low_rank=None):
        self.maps, self.products = [first, None if first is None else first.T, second], 0
        size, operators, parts = (first if second is None else second).shape[1], {}, {}
        for name, index, matrix in (("first", 0, first), ("second", 2, second)):
            if matrix is not None:
                is_square = index == 2 or second is None
                operators[name] = ServedMap(index, max(index, 1), matrix.shape[0], is_square)
                parts[name] = np.zeros((0, matrix.shape[0])), np.zeros((0, size))
        ones = np.ones(size, int)
        partition = Partition(np.full(size // block, block), ones)
        fixed = sparsity_cache or SparsityCache(), partition, Precision(1.0 * ones), True, operators
        self.source = Source(*fixed, parts | (low_rank or {}), 1.0 * ones, ones > 0)

    def run(self, routine):
        try:
            asked = next(routine)
            while True:
                assert 0 < asked.stop - asked.first <= WIDTH
                k = np.arange(asked.first, asked.stop)[:, None]
                vectors = np.where(k < 0, asked.whole, (asked.colours == k) * asked.weights)
                self.products += len(k)
                asked = routine.send((self.maps[asked.operator] @ vectors.T).T)
        except StopIteration as stop:
            return stop.value

    def first(self):
        return self.run(self.source.first())

    def second(self, first=None):
        return self.run(self.source.second(first, 0.0))


def scattered(rng, rows, columns, each, dense_rows=0):
    matrix = np.zeros((rows, columns))
    for row in matrix:
        row[rng.integers(columns, size=each)] = rng.normal(size=each)
    matrix[rng.integers(rows, size=dense_rows)] = rng.normal(size=(dense_rows, columns))
    return matrix


def grid(*shape):
    lines = [
        scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in shape
    ]
    matrix = lines[0]
    for line in lines[1:]:
        matrix = scipy.sparse.kronsum(matrix, line)
    return scipy.sparse.csr_array(matrix)


@given(seeds, st.integers(1, 130), st.sampled_from([1, 3]), st.integers(0, 6), st.integers(0, 2))
def test_the_inverse_of_any_jacobian_and_second_term_is_numpys(seed, count, block, each, dense):
    rng, size = np.random.default_rng(seed), count * block
    first, second = scattered(rng, 2 * size + 4, size, each, dense), scattered(rng, size, size, 1)
    second[:dense] = rng.normal(size=size)
    second = second + second.T
    left, right = rng.normal(size=(dense, len(first))), rng.normal(size=(dense, size))
    program = Program(first, second, block, low_rank={"first": (left, right)} if size > 4 else {})
    read = program.first()
    bent = program.second(read)
    np.testing.assert_array_equal(read.sparse.toarray(), first)
    np.testing.assert_array_equal(bent.sparse.toarray(), second)

    first = first + read.left.T @ read.right
    whole, b = first.T @ first + second, rng.normal(size=size)
    hessian, least = Hessian(program.source, read, bent), np.linalg.eigvalsh(whole)[0]
    assert hessian.inverse(-least - 0.01) is None
    expected = np.linalg.solve(whole + (0.01 - least) * np.eye(size), b)
    assert_close(hessian.inverse(0.01 - least)(b), expected, 1e-6)


@given(seeds, st.integers(2, 200), st.integers(0, 2), st.booleans(), st.sampled_from([0, 0.5]))
def test_the_inverse_of_any_square_matrix_is_numpys(seed, size, dense, is_symmetric, shift):
    rng = np.random.default_rng(seed)
    matrix = scattered(rng, size, size, 2, dense)
    if is_symmetric:
        matrix = -(matrix + matrix.T + 30 * np.eye(size))
    else:
        matrix += 3 * rng.permutation(np.eye(size))
    program, (rows, columns, b) = Program(matrix), rng.uniform(1, 2, (3, size))
    found = general.inverses(program.source, program.first(), rows, columns, shift)
    scaled = matrix / rows[:, None] / columns + shift * np.eye(size)
    assert_close(
        tuple(solve(b) for solve in found), tuple(np.linalg.solve([scaled, scaled.T], b)), 1e-7
    )


def test_a_singular_symmetric_matrix_has_no_inverse():
    matrix = grid(9).toarray()
    matrix[0, 0] = matrix[-1, -1] = 1
    program, ones = Program(matrix), np.ones(9)
    assert general.inverses(program.source, program.first(), ones, ones) is None


def test_a_kept_pattern_costs_few_products_though_a_row_and_a_column_are_full():
    arrow = scipy.sparse.block_array(
        [[grid(60, 60), np.ones((3600, 1))], [np.ones((1, 3600)), None]]
    )
    for name in ("first", "second"):
        program = Program(**{name: arrow.tocsr()})
        getattr(program, name)()
        searched, program.products = program.products, 0
        assert (getattr(program, name)().sparse != arrow).nnz == 0
        assert program.products <= 12 and searched < 1000


@given(seeds)
def test_an_entry_that_appears_later_is_found(seed):
    rng, sparsity_cache, matrix = (
        np.random.default_rng(seed),
        SparsityCache(),
        grid(20, 20).toarray(),
    )
    Program(matrix, sparsity_cache=sparsity_cache).first()
    matrix[tuple(rng.integers(400, size=2))] += 10 ** rng.uniform(-7, 3)
    np.testing.assert_array_equal(
        Program(matrix, sparsity_cache=sparsity_cache).first().sparse.toarray(), matrix
    )


@pytest.mark.parametrize(("size", "most"), [(150, 1000), (2000, WIDTH)])
def test_a_dense_matrix_is_soon_refused(size, most):
    program = Program(np.ones((size, size)))
    with pytest.raises(Refusal) as refusal:
        program.first()
    assert refusal.value.cause == Cause.NOT_SPARSE and program.products <= most


@pytest.mark.parametrize("shape", [(2000,), (50, 50), (12, 12, 12)])
def test_the_fill_is_foretold(shape):
    matrix = grid(*shape)
    entries = qdldl.Solver(matrix.tocsc()).factors()[0].nnz + matrix.shape[0] / 2
    found = fill.demand_room(matrix != 0, np.ones(matrix.shape[0]), False)
    assert 0.7 < found.entries / entries < 1.4


@pytest.mark.parametrize("shape", [(40, 40), (10, 10, 10)])
@pytest.mark.parametrize("diagonal", [0.01, 0.5, 20])
def test_the_limit_on_entries_holds_for_a_factor_with_pivots(shape, diagonal, monkeypatch):
    matrix = grid(*shape).tocsr()
    matrix.data = np.random.default_rng(0).uniform(-1, 1, matrix.nnz)
    matrix.setdiag(diagonal)
    ones, made, splu = np.ones(matrix.shape[0]), [], general.splu
    monkeypatch.setattr(general, "splu", lambda *a, **k: made.append(splu(*a, **k)) or made[-1])

    def factorise(most_entries):
        monkeypatch.setattr(fill, "MOST_ENTRIES", most_entries)
        program = Program(matrix)
        return general.inverses(program.source, program.first(), ones, ones)

    assert_close(matrix @ factorise(np.inf).plain(ones), ones, 1e-8)
    entries = made[0].L.nnz + made[0].U.nnz
    assert factorise(3 * entries)
    with pytest.raises(Refusal) as refusal:
        factorise(0.8 * entries)
    assert refusal.value.cause == Cause.TOO_MUCH_FILL


def test_a_band_gives_what_ldl_gives():
    matrix, b = grid(7, 9), np.arange(63.0)
    upper = scipy.sparse.triu(matrix, format="csc")
    for factor in (
        factors.LDL(upper),
        factors.Band(upper, np.random.default_rng(0).permutation(63)),
    ):
        factor.update(upper.data)
        assert_close(factor.solve(b), np.linalg.solve(matrix.toarray(), b))
        assert factor.negatives() == 0
        factor.update(np.where(upper.data > 0, 3.7, upper.data))
        assert factor.negatives() != 0
