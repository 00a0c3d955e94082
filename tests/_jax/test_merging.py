"""Merged kernels give what NumPy gives, and there are fewer of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxdnm._jax.merging import in_few_kernels
from tests.helpers import needs_a_cpu

# Each takes two arrays of any of the shapes below, which all broadcast together.
OPERATIONS = [
    lambda xp, a, b: a + b,
    lambda xp, a, b: a * b / 2,
    lambda xp, a, b: a / (1 + b**2),
    lambda xp, a, b: xp.sqrt(1 + xp.abs(a)),
    lambda xp, a, b: xp.where(a > 0.123, a, b),
    lambda xp, a, b: xp.sum(a * b),
    lambda xp, a, b: xp.sum(xp.atleast_1d(a), axis=0),
    lambda xp, a, b: xp.max(xp.atleast_1d(a), axis=-1),
    lambda xp, a, b: xp.min(a) - b,
    lambda xp, a, b: xp.all(a > -0.987) * b + xp.any(b > 0.987),
    lambda xp, a, b: xp.sum(a > 0.123) * b,
    lambda xp, a, b: xp.sort(xp.atleast_1d(a)),
    lambda xp, a, b: a.T - xp.cos(b),
]
INPUTS = [np.random.default_rng(0).normal(size=shape) for shape in [(), (3,), (3,), (3, 3)]]


def merged(function):
    return lambda *operands: in_few_kernels(lambda: function(*operands))


def run(xp, program, *values):
    values = list(values)
    for operation, i, j in program:
        values.append(operation(xp, values[-1 - i % len(values)], values[j % len(values)]))
    return values[-8:]


steps = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 6), st.integers(0, 30))


@given(st.lists(steps, min_size=12, max_size=30))
def test_a_random_program_gives_what_numpy_gives(program):
    found = jax.jit(merged(lambda *values: run(jnp, program, *values)))(*INPUTS)
    for ours, expected in zip(found, run(np, program, *INPUTS), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("size", [1025, 4096, 50_001])
def test_long_reductions_give_what_numpy_gives(size):
    def reductions(xp, a):
        return xp.sum(a), xp.max(-a), xp.min(a), xp.sum(a > 1.5), xp.all(a > 0), xp.any(a < 0)

    a = np.random.default_rng(0).uniform(1, 2, size)
    found = jax.jit(merged(lambda a: reductions(jnp, a)))(a)
    np.testing.assert_allclose(found, reductions(np, a), rtol=1e-14)


@needs_a_cpu
def test_a_stack_of_tiny_products_is_spelt_out():
    a, b = np.random.default_rng(0).normal(size=(2, 300, 4, 4))
    product = jax.jit(merged(lambda a, b: a[:, :3] @ b))
    np.testing.assert_allclose(product(a, b), a[:, :3] @ b, atol=1e-14)
    assert "dot_general" not in product.lower(a, b).as_text()


def test_extreme_values_and_mixed_types_pass_unchanged():
    floats = np.array([np.nan, -np.inf, np.inf, -0.0, 1e-30])
    values = [*floats, *floats.astype(np.float32), np.int32(-(2**31)), np.int64(2**62), np.False_]
    found = jax.jit(merged(lambda keep, *a: [jnp.where(keep, v, v.dtype.type(1)) for v in a]))(
        True, *values
    )
    for ours, expected in zip(found, values, strict=True):
        np.testing.assert_array_equal(ours, expected, strict=True)
        assert expected != 0 or np.signbit(ours) == np.signbit(expected)


def heron(square):
    """Roots, the number of steps that they took, and their partial sums."""

    def advance(state):
        root, _, count = state
        change = lax.cond(count < 0, lambda: root, lambda: (square / root - root) / 2)
        return root + change, jnp.max(jnp.abs(change) / root), count + 1

    root, _, count = lax.while_loop(lambda state: state[1] > 1e-12, advance, (square, 1.0, 0))
    return root, count, lax.scan(lambda total, r: (total + r, total + r), 0.0, root)[1]


@pytest.mark.parametrize("shape", [(3,), (3, 3), (2, 5, 3)])
def test_loops_and_branches_alone_and_in_batches(shape):
    squares, function = np.random.default_rng(0).uniform(2, 1e4, shape), merged(heron)
    for _ in shape[1:]:
        function = jax.vmap(function)
    roots, counts, totals = jax.jit(function)(squares)
    np.testing.assert_allclose(roots, np.sqrt(squares), rtol=1e-14)
    np.testing.assert_allclose(totals, np.cumsum(np.sqrt(squares), axis=-1), rtol=1e-14)
    assert np.ravel(counts).tolist() == [heron(row)[1] for row in squares.reshape(-1, 3)]


@needs_a_cpu
def test_results_that_are_ready_together_share_a_kernel():
    def summary(x, y):
        return jnp.sum(x * y), jnp.max(x), jnp.min(y), jnp.any(x > y), jnp.sqrt(x[0] / y[1])

    def kernels(function):
        return jax.jit(function).lower(*INPUTS[1:3]).compile().as_text().count(" fusion(")

    assert kernels(merged(summary)) <= 2 < kernels(summary)


def test_printing_keeps_its_order(capsys):
    def talk(x):
        jax.debug.print("first {}", jnp.sum(jnp.sqrt(x + jnp.max(x)) * 0), ordered=True)
        jax.debug.print("second {}", x[0], ordered=True)
        return x

    jax.jit(merged(talk))(np.ones(2))
    jax.effects_barrier()
    assert capsys.readouterr().out.split() == ["first", "0.0", "second", "1.0"]
