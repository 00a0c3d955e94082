"""Each rule of the kernel compiler beside XLA, on short axes, long ones and empty ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests._kernel.comparing import INSTANCES, as_kernel, assert_as_xla, batch_of
from tests.helpers import each_dtype

each_length = pytest.mark.parametrize("n", [5, 17])
UNARY = """
    exp exp2 expm1 log log1p cbrt erf erfc lgamma sin cos tan asin acos atan sinh cosh tanh asinh
    acosh atanh sqrt floor ceil round neg sign abs square rsqrt logistic is_finite stop_gradient
""".split()  # noqa: SIM905
BINARY = "add sub mul div rem max min eq ne lt le gt ge".split()  # noqa: SIM905
BITWISE = ("bitwise_and", "bitwise_or", "bitwise_xor")
SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")


def each_of(names):
    return lambda *operands: {name: getattr(lax, name)(*operands) for name in names}


@each_dtype
def test_functions_of_floats(dtype):
    x, y = (batch_of(30, dtype=dtype, seed=seed, special=True) for seed in (0, 1))

    def function(x, y):
        powers = [x**k for k in (0, 1, 2, 3, 7, -1, -2)]
        others = jnp.rint(x), jnp.log2(x), lax.clamp(-abs(y), x, abs(y)), jnp.power(x, jnp.int32(3))
        others += (jnp.polyval(np.arange(1, 4, dtype=dtype), jnp.tanh(x)),)
        return each_of(UNARY)(x), each_of([*BINARY, "atan2", "pow"])(x, y), powers, others

    assert_as_xla(function, x, y)
    assert_as_xla(lambda x, y: lax.nextafter(x, y), batch_of(9, dtype=dtype), y[:, :9], ulps=0)


@pytest.mark.grid
@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint8, np.int8, np.uint32, np.uint64])
def test_functions_of_integers(dtype):
    x, y = (batch_of(30, dtype=dtype, seed=seed, special=True) for seed in (0, 1))

    def function(x, y):
        others = -x, ~x, abs(x), jnp.sign(x), x**3, x // y, x % y
        return each_of([*BINARY, *BITWISE, *SHIFTS])(x, y), others

    assert_as_xla(function, x, y)


def test_functions_of_booleans():
    def function(p, q):
        return each_of([*BITWISE, "eq", "ne", "lt", "ge", "max", "min"])(p, q), ~p, p + q

    assert_as_xla(function, batch_of(4, dtype=bool), batch_of(4, dtype=bool, seed=1))


def test_conversions_between_all_types():
    types = bool, np.int8, np.int32, np.int64, np.uint8, np.uint32, np.float32, np.float64

    def function(*arrays):
        converted = [a.astype(dtype) for a in arrays for dtype in (*types, np.complex64)]
        return converted, lax.bitcast_convert_type(arrays[-2], np.int32)

    assert_as_xla(function, *(batch_of(20, dtype=dtype, special=True) for dtype in types))


def test_operations_on_constants_fold_to_the_same_values():
    def function(x):
        a, k = jnp.array([0.0, -2.5, np.inf, np.nan]), jnp.array([0, -7, 7, 3], np.int32)
        numbers = a * 0, x * 0, x / 1, 1 / a, jnp.maximum(a, x), jnp.sqrt(a), a.astype(np.int8)
        return numbers, k // 2, k % 3, lax.div(k, 2 - k), lax.rem(k, 2 - k), k << 2

    assert_as_xla(function, batch_of(4, special=True))


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_functions_of_complex_numbers(dtype):
    unary = "neg conj real imag abs sign square exp log sqrt rsqrt".split()  # noqa: SIM905

    def function(z, w):
        binary = each_of(["add", "sub", "mul", "div", "eq", "ne"])(z, w)
        others = z**3, z**-2, z @ w.T, z @ w.real.T, z.sum(0), z.astype(bool), jnp.cumprod(z, 1)
        return each_of(unary)(z), binary, others, z[:, ::-1].at[0, 1].add(w[1, 1])

    assert_as_xla(function, batch_of(2, 3, dtype=dtype), batch_of(2, 3, dtype=dtype, seed=1))


def test_derivatives_of_the_log_gamma_function_are_scipys():
    x = np.concatenate([10 ** np.linspace(-3, 6, 50), [-0.3, -2.7, -40.5]])

    def function(x):
        return [lax.polygamma(float(n), x) for n in (1, 2, 3)], lax.digamma(x)

    higher, first = jax.jit(jax.vmap(as_kernel(function)))(x)
    np.testing.assert_allclose(first, special.digamma(x), 1e-12)
    np.testing.assert_allclose(higher, [special.polygamma(n, x) for n in (1, 2, 3)], 1e-9)


@each_length
def test_moves(n):
    def function(a):
        return (
            *(a.T, a[::-1, ::-1], a[1:, 1::2], a.reshape(n, 3), a.ravel(), a[:, None, :, None]),
            *(jnp.tile(a, (2, 2)), jnp.split(a, [2], 1), jnp.unstack(a), jnp.stack([a, -a], 1)),
            *(jnp.concatenate([a, a[:, :0], a[:, :2]], 1), jnp.roll(a, 2, 1), jnp.diag(a[0])),
            lax.pad(a, 7.0, [(1, -1, 0), (-2, 3, 2)]),
            lax.reshape(a, (n, 3), (1, 0)),
            (a[0][:, None] - a[1]).T * jnp.arange(n),
        )

    assert_as_xla(function, batch_of(3, n, special=True), ulps=1)


@each_length
@pytest.mark.parametrize("is_shared", [False, True])
def test_indexing_in_and_out_of_range(n, is_shared):
    def function(a, i):
        read = [a.at[:, i].get(mode=mode) for mode in ("clip", "fill")]
        ops = ("add", "subtract", "multiply", "min", "max")
        written = [
            getattr(a.at[:, i], op)(a[:, :4], mode=m) for op in ops for m in ("clip", "drop")
        ]
        windows = lax.dynamic_slice(a, i[:2], (2, 3)), lax.dynamic_update_slice(a, a[:2, :2], i[:2])
        single = [
            (a.at[i[0], 1:].add(a[0, 1:], mode=mode), a.at[:, i[1]].set(a[:, 0], mode=mode))
            for mode in ("clip", "drop")
        ]
        written += [single, a.at[:, jnp.array([2, 0])].set(a[:, :2])]
        along = jnp.take_along_axis(a, i[:3, None], 1)
        return read, written, windows, along, a[i[0], i[1]], a.at[i[0], i[1]].set(9.0), a[0][i]

    i = batch_of(4, dtype=np.int32) * (n // 5)
    axes = 0, None if is_shared else 0
    assert_as_xla(function, batch_of(3, n), i[0] if is_shared else i, axes=axes)


@each_length
def test_reductions_products_and_orders(n):
    def function(a, b):
        reducers = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin
        reduced = [reduce(a, axis) for reduce in reducers for axis in (0, 1, None)]
        flags = jnp.any(a > 3, 1), jnp.all(a > -3, 0), jnp.bitwise_xor.reduce(a > 0, 1)
        running = [getattr(lax, f"cum{op}")(b, 1, True) for op in ("sum", "prod", "max", "min")]
        products = b @ b.T, b.T @ b, jnp.einsum("ij,ik,ik->ij", b, b, b), (b.T @ b) @ b[0]
        orders = jnp.sort(a), jnp.argsort(a, 0), jnp.median(b, 1), lax.top_k(b, 2)
        searched = jnp.searchsorted(jnp.sort(b[0]), b[1]), jnp.interp(b[0], jnp.sort(b[1]), b[2])
        return reduced, flags, running, products, orders, searched, lax.cumlogsumexp(b, 1)

    assert_as_xla(function, batch_of(3, n, special=True).clip(-9, np.inf), batch_of(3, n), ulps=1e4)


def test_empty_arrays():
    def function(a, b):
        joined = jnp.concatenate([a, b]), jnp.pad(a, 1), b.at[jnp.zeros(0, int)].add(a)
        return joined, a.sum(0), a.prod(), a.T @ a, jnp.max(a, initial=-1), jnp.sort(a, 0), 2 * a

    assert_as_xla(function, batch_of(0, 3), batch_of(2, 3))


@each_length
def test_loops_and_branches_that_differ_between_instances(n):
    def function(x, k):
        def halve(state):
            a, b, count = state
            a, b = lax.cond(a[0] > b[1], lambda: (b, a), lambda: (a, b / 2))
            return b / 2, a, count + 1

        def step(total, pair):
            return total * 0.5 + pair[0] * x, (total.sum(), total * pair[1])

        looped = lax.while_loop(lambda s: jnp.abs(s[0]).sum() > 0.1, halve, (x, x[::-1], 0))
        nested = lax.fori_loop(0, k, lambda i, a: lax.fori_loop(0, i, lambda _, b: b + x, a), x)
        switched = lax.switch(k, [jnp.sin, lambda a: a, lambda a: a * a.sum()], x)
        scanned = [lax.scan(step, x, (x, -x), reverse=reverse) for reverse in (False, True)]
        mapped = jax.vmap(lambda a: lax.while_loop(lambda b: b < 3, lambda b: b + 1, a))(x)
        return looped, nested, switched, scanned, mapped, jax.checkpoint(jax.nn.relu)(x)

    assert_as_xla(function, batch_of(n), batch_of(dtype=np.int32), ulps=1e4)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("n", "dtype"),
    [(3, np.float64), (4, np.complex128), (1, np.float64), (2, np.float32), (13, np.float64)],
)
def test_factorisations(n, dtype):
    """Eigenvectors and singular vectors are compared by what they compose."""

    def function(tall):
        a, gram = tall[:n] + 4 * n**0.5 * jnp.eye(n, dtype=dtype), tall.conj().T @ tall
        values, vectors = jnp.linalg.eigh(gram)
        left, sizes, right = jnp.linalg.svd(tall, full_matrices=False)
        solves = [
            lax.linalg.triangular_solve(a, gram, left_side=side, lower=lower, transpose_a=flip)
            for side, lower, flip in [(True, True, False), (False, True, True), (True, False, True)]
        ]
        return (
            *(jnp.linalg.cholesky(gram), jnp.linalg.cholesky(-gram)[-1], lax.linalg.lu(tall)),
            *(jnp.linalg.solve(a, gram), jnp.linalg.slogdet(a), jnp.linalg.qr(tall), solves),
            *(values, vectors * values @ vectors.conj().T, sizes, left * sizes @ right),
            jnp.linalg.svd(tall.T, compute_uv=False),
        )

    assert_as_xla(function, batch_of(n + 2, n, dtype=dtype), ulps=5000)


def test_factorisations_of_singular_and_unusable_matrices():
    mats = np.stack([np.zeros((3, 3)), np.ones((3, 3)), np.eye(3), np.full((3, 3), np.nan)])

    def function(a):
        left, sizes, right = jnp.linalg.svd(a)
        return jnp.linalg.eigvalsh(a), sizes, left * sizes @ right, left.T @ left + 0 * a

    assert_as_xla(function, mats)


def test_operands_that_only_some_of_nested_batches_share():
    function, a, b = (lambda a, b, c: a * b + c.sum()), batch_of(20), batch_of(20, seed=1)[:3]

    def nested(function):
        return jax.jit(jax.vmap(jax.vmap(function, (None, 0, None)), (0, None, None)))(a, b, a[0])

    assert nested(function).shape == (INSTANCES, 3, 20)
    np.testing.assert_allclose(nested(as_kernel(function)), nested(function), 1e-12)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (jnp.fft.fft, "`fft`"),
        (lambda x: jnp.sort(jnp.tile(x, 100)), "`sort` on too many"),
        (lambda x: jnp.tan(x + 1j), "`tan` on complex numbers"),
        (lambda x: x.astype(jnp.bfloat16), "bfloat16"),
        (lambda x: lax.reduce(x, 0.0, lambda a, b: a * b + a, (0,)), "`reduce` with a function"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST), "accuracy"),
        (lambda x: jnp.linalg.cholesky(jnp.eye(17) * x[0]), r"shape \(17, 17\)"),
    ],
)
def test_what_has_no_rule_is_named(function, words):
    with pytest.raises(ValueError, match=words):
        jax.jit(as_kernel(function))(np.ones(4))
