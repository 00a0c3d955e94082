import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from benchmarks.problems.spd import student_t, student_t_samples
from tests.helpers import assert_close, barrier, compilations, output_of, run_python, start_python

FACTOR = 2.0


def mixed(instance):
    noise = jax.random.normal(instance["key"])
    return {"sum": instance["a"].sum() + noise, "rest": (instance["b"] > 2, None, 1.5)}


@pytest.mark.parametrize("length", [0, 1, 4, 11])
def test_batch_map_equals_vmap_for_any_pytree_and_length(length):
    keys = jax.random.split(jax.random.key(0), length)
    xs = {"a": np.ones((length, 2)), "b": jnp.arange(length), "key": keys}
    ours, theirs = dnm.batch_map(mixed, xs, chunk_size=4), jax.vmap(mixed)(xs)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert a.dtype == b.dtype and a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=1e-14)


def test_solutions_are_batched_and_a_second_call_compiles_nothing():
    def root(a):
        return dnm.find_zero(lambda x: x**2 - a, dnm.Euclidean(), 1.0)

    a = np.r_[np.arange(1.0, 10), -1]
    dnm.batch_map(root, a + 1, chunk_size=4)
    with compilations() as compiled:
        found = dnm.batch_map(root, a, chunk_size=4)
    assert not compiled
    assert found.success.tolist() == [True] * 9 + [False]
    assert_close(found.point[:9], np.sqrt(a[:9]))


def test_batch_map_works_under_transformations_and_sees_rebinding():
    global FACTOR
    xs = np.arange(7.0)

    def total(scale):
        return dnm.batch_map(lambda x: scale * x**2, xs, chunk_size=3).sum()

    def scaled(x):
        return FACTOR * x

    assert_close(jax.jit(jax.grad(total))(1.0), np.sum(xs**2))
    assert_close(jax.jit(lambda: dnm.batch_map(scaled, xs, chunk_size=3))(), 2 * xs)
    FACTOR = 3.0
    assert_close(dnm.batch_map(scaled, xs), 3 * xs)


def test_progress_shows_only_when_asked_or_long(capsys):
    dnm.batch_map(jnp.sin, np.ones(10), chunk_size=3)
    assert capsys.readouterr().err == ""
    dnm.batch_map(jnp.sin, np.ones(10), chunk_size=3, progress=True)
    assert "10/10" in capsys.readouterr().err


SPREAD = """
    import sys, jax, numpy as np
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    import jaxdnm as dnm

    def root(a):
        found = dnm.find_zero(lambda x: x**2 - a, dnm.Euclidean(), 1.0)
        return found.point, jax.process_index()

    a = np.arange(1.0, 24)
    points, owners = dnm.batch_map(root, a, chunk_size=2)
    np.testing.assert_allclose(points, np.sqrt(a), rtol=1e-13)
    shapes = set()
    def note(x):
        shapes.add(x.shape)
        return x
    dnm.batch_map(
        lambda x: jax.pure_callback(note, x, x, vmap_method="expand_dims"), a[:6], chunk_size=64
    )
    print(jax.device_count(), np.bincount(owners).tolist(), shapes)
"""


def test_one_device_takes_runs_of_chunks_in_one_program_for_any_length():
    run_python("""
        import jax, numpy as np, jaxdnm as dnm
        from tests.helpers import compilations

        def check(length):
            xs, keys = np.arange(length, dtype=np.float32), np.uint32(np.ones((length, 2)))
            doubled, same = dnm.batch_map(lambda pair: (2 * pair[0], pair[1]), (xs, keys))
            assert np.array_equal(doubled, 2 * xs) and np.array_equal(same, keys)

        check(256)
        with compilations() as compiled:
            for length in (257, 1024, 1025, 9000, 13_000, 200_001):
                check(length)
        assert not compiled
        keys = jax.random.split(jax.random.key(0), 300)
        assert np.array_equal(dnm.batch_map(jax.random.bits, keys), jax.vmap(jax.random.bits)(keys))
    """)


def test_every_local_device_takes_a_share():
    output = run_python(SPREAD, XLA_FLAGS="--xla_force_host_platform_device_count=3")
    assert output == "3 [23] {(2,)}"


@pytest.mark.parametrize(
    ("counts", "expected"), [((1, 1), "2 [12, 11] {(3,)}"), ((1, 2), "3 [8, 15] {(2,)}")]
)
def test_processes_share_the_work_by_their_devices_and_all_get_all_of_it(counts, expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = [f"--xla_force_host_platform_device_count={count}" for count in counts]
    processes = [start_python(SPREAD, address, i, XLA_FLAGS=f) for i, f in enumerate(flags)]
    try:
        assert [output_of(p).splitlines()[-1] for p in processes] == [expected] * 2
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_default_chunk_counts_working_memory(transform):
    chunks, weights = set(), np.linspace(0, 1, 2**18)

    def note(x):
        chunks.add(len(x))
        return x

    def wide(x):
        """One number in and out, and 2 MB between."""
        x = jax.pure_callback(note, x, x, vmap_method="expand_dims")
        return jax.lax.optimization_barrier(x * weights).sum()

    totals = transform(lambda xs: dnm.batch_map(wide, xs))(np.arange(512.0))
    assert_close(totals, np.arange(512) * 2.0**17)
    assert len(chunks) == 1 and 32 <= chunks.pop() <= 128


def test_ten_thousand_solves_under_vmap_do_not_deadlock():
    code = """
        import jax, numpy as np
        jax.config.update("jax_enable_x64", True)
        import jaxdnm as dnm
        from benchmarks.problems.spd import f1
        b = np.logspace(-3, 3, 10_000)
        found = jax.vmap(lambda b: dnm.minimize(f1, dnm.SPD(3), np.eye(3), (1.0, b)))(b)
        np.testing.assert_allclose(found.point / b[:, None, None] - np.eye(3), 0, atol=1e-10)
        print(int(found.success.sum()))
    """
    assert run_python(code) == "10000"


def test_chunks_that_each_take_an_svd_do_not_deadlock():
    code = """
        import jax.numpy as jnp
        import numpy as np
        import jaxdnm as dnm
        from benchmarks.problems import families
        mats = np.random.default_rng(0).normal(size=(4000, 40, 40)).astype(np.float32)
        values = dnm.batch_map(lambda a: jnp.linalg.svd(a)[1], mats, chunk_size=64)
        assert np.allclose(values[-1], np.linalg.svd(mats[-1])[1], atol=1e-4)
        dense = dnm.DampedNewton(linear_solver="dense")
        family = families.rayleigh_family(15)
        print(families.run(family, np.float32, 2000, solver=dense).solved.mean())
    """
    assert float(run_python(code)) > 0.99


def test_a_solve_at_n_1000_needs_under_two_gigabytes():
    code = """
        import jax
        jax.config.update("jax_enable_x64", True)
        from benchmarks.runners.growth import large_solve
        print(large_solve()[0])
    """
    assert int(run_python(code)) < 2e9


def fit(x):
    n = x.shape[1]
    return dnm.minimize(student_t, dnm.SPD(n), jnp.eye(n, dtype=x.dtype), (x,)).point


def on_stiefel(x):
    start, solver = jnp.eye(6, 2, dtype=x.dtype), dnm.DampedNewton(retraction=False)
    return dnm.find_zero(lambda q: x.T @ x @ q, dnm.Stiefel(6, 2), start, solver=solver).point


def in_other_geometries(x):
    low_rank = dnm.least_squares(
        lambda p: p[0] @ p[1].T - x, dnm.FixedRank(36, 6, 5), (x[:, 1:], x[:6, 1:])
    )
    return low_rank.point, dnm.karcher_mean(x.reshape(-1, 6, 6), metric="bures-wasserstein").point


def constrained_fit(x):
    limits = {"bounds": (0, None), "equality": lambda w: w.sum() - 1}
    return dnm.least_squares(lambda w: x @ w - 1, dnm.Euclidean(6), x[0], **limits).point


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda x: barrier(fit(x))),
        lambda x: jax.vmap(fit)(x.reshape(2, -1, 3)),
        lambda x: dnm.karcher_mean(x.reshape(-1, 6, 6)).point,
        lambda x: (dnm.tyler_scatter(x).point, on_stiefel(x)),
        constrained_fit,
        in_other_geometries,
    ],
    ids=["gradient", "batch", "mean", "others", "fit", "geometries"],
)
def test_solve_lowers_for_accelerators_in_full_precision_with_no_callback(
    platform, function, monkeypatch
):
    # The mean picks its path by the backend.
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    x = student_t_samples(36, 6).astype(np.float32)
    text = jax.export.export(jax.jit(function), platforms=[platform])(x).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"@\w*callback|stablehlo\.(send|recv|outfeed)", text)


def test_float32_needs_no_float64_on_a_tpu_in_64_bit_mode():
    def solves(x):
        mats = x.reshape(-1, 3, 3)
        means = dnm.karcher_mean(mats).point + dnm.geometric_median(mats, [1, 2, 3, 4]).point
        fits = dnm.student_t_fit(x, 4.0).point["scatter"] + dnm.tyler_scatter(x).point
        return jnp.sum(means + fits + fit(x)) + jnp.sum(dnm.student_t_scatter(x, 4).point)

    x = student_t_samples(12, 3).astype(np.float32)
    text = jax.export.export(jax.jit(jax.value_and_grad(solves)), platforms=["tpu"])(
        x
    ).mlir_module()
    # Python's numbers enter as scalars, and JAX's own eigh keeps a few.
    operations = set(re.findall(r"stablehlo\.(\w+).*xf64>", text))
    assert "xf32>" in text and operations <= {"constant", "convert", "broadcast_in_dim"}


def test_a_batch_of_dense_solves_needs_no_svd_from_cuda():
    def solve(b):
        return dnm.find_zero(lambda x: x**3 - b, dnm.Euclidean(40), jnp.ones(40)).point

    def lowered(function, *shape):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(
            np.ones(shape)
        ).mlir_module()

    assert "gesvd" in lowered(solve, 40) and "gesvd" not in lowered(jax.vmap(solve), 3, 40)
