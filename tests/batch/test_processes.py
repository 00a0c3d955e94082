"""Batches in processes of their own, with the flags that users have."""

import socket

import pytest

from tests.helpers import output_of, run_python, start_python

pytestmark = pytest.mark.slow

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


def test_one_program_serves_any_length_beyond_a_chunk():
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
        print(families.run(family, np.float32, 2000, solver=dense).solved[-8:].all())
    """
    assert run_python(code) == "True"


def test_a_solve_at_n_1000_needs_under_two_gigabytes():
    code = """
        import jax
        jax.config.update("jax_enable_x64", True)
        from benchmarks.runners.growth import large_solve
        print(large_solve()[0])
    """
    assert int(run_python(code)) < 2e9
