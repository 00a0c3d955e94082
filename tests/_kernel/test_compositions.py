"""Random programs, which find what the rules and the writer get wrong only together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from tests._kernel.comparing import assert_as_xla, batch_of


def _row(a):
    """An index that differs between instances, and that rounding is unlikely to change."""
    return jnp.sum(a > 0.123) % len(a)


def _loop(body, a, b):
    def advance(state):
        count, u, v = state
        return count + 1, v, body(u, v)

    return lax.while_loop(lambda state: state[0] <= _row(b) % 3, advance, (0, a, b))[2]


# Each takes two arrays of one shape, and gives a third. All keep the entries moderate.
STEPS = {
    "product": lambda a, b: jnp.sin(a * b),
    "difference": lambda a, b: (a - b) / 2,
    "constant": lambda a, b: jnp.ones_like(a) * jnp.arange(a.shape[1]) / 9,
    "centre rows": lambda a, b: a - b.mean(0),
    "centre columns": lambda a, b: a - jnp.exp(-(b**2)).max(1, keepdims=True),
    "normalise": lambda a, b: a / jnp.sqrt(1 + jnp.mean(b**2)),
    "gram": lambda a, b: jnp.tanh(a @ b.T @ a / a.size),
    "reverse": lambda a, b: a[::-1],
    "reshape": lambda a, b: a.T.reshape(a.shape),
    "join": lambda a, b: jnp.concatenate([a[1:], b[:1]]),
    "running sum": lambda a, b: jnp.cumsum(a, 0) / len(a),
    "read a row": lambda a, b: a * jnp.cos(b[_row(a)]),
    "write a row": lambda a, b: a.at[_row(b)].set(b[0]),
    "choose": lambda a, b: jnp.where(a > 0.321, a, b),
    "sort": lambda a, b: jnp.sort(a, 1),
    "gradient": lambda a, b: jax.grad(lambda u: jnp.sum(jnp.sin(u[1:] * b[:-1])))(a) / 2,
}
# Each wraps one or two functions of that kind.
CONTROLS = {
    "in turn": lambda f, g: lambda a, b: g(f(a, b), a),
    "side by side": lambda f, g: lambda a, b: (f(a, b) + g(b, a)) / 2,
    "branch": lambda f, g: lambda a, b: lax.cond(a[0, 0] > 0.05, f, g, a, b),
    "maybe": lambda f, g: lambda a, b: g(lax.cond(b[-1, 0] > 0.05, f, lambda a, b: a, a, b), b),
    "while": lambda f, g: lambda a, b: _loop(f, g(a, b), b),
    "scan": lambda f, g: lambda a, b: lax.scan(lambda u, _: (f(u, b), g(u, a)), a, length=3)[1][-1],
}
PROGRAMS = st.recursive(
    st.sampled_from(list(STEPS)),
    lambda inner: st.tuples(st.sampled_from(list(CONTROLS)), inner, inner),
    max_leaves=6,
)
SHAPES = st.sampled_from([(3, 2), (14, 2), (2, 14), (14, 14), (13, 15)])
AXES = st.sampled_from([(0, 0), (0, None), (None, 0)])


def build(program):
    if isinstance(program, str):
        return STEPS[program]
    return CONTROLS[program[0]](*map(build, program[1:]))


@pytest.mark.grid
@pytest.mark.parametrize("examples", [10, 100])
def test_random_programs_agree_with_xla(examples):
    @settings(max_examples=examples)
    @given(st.tuples(st.sampled_from(list(CONTROLS)), PROGRAMS, PROGRAMS), SHAPES, AXES)
    def check(program, shape, axes):
        arrays = [batch_of(*shape, seed=seed) / 2 for seed in (0, 1)]
        arrays = [a[0] if axis is None else a for a, axis in zip(arrays, axes, strict=True)]
        assert_as_xla(build(program), *arrays, axes=axes, ulps=1e-9 / np.finfo(float).eps)

    check()
