"""Which solves become one kernel, and that either compiler gives the same answers."""

import gc
import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxdnm as dnm
from benchmarks.problems import families, fit_families, zero_families
from jaxdnm._jax.cache import solves
from jaxdnm._kernel import cpu
from tests.helpers import (
    assert_close,
    assert_solved,
    compilations,
    each_dtype,
    needs_a_cpu,
    needs_two_devices,
    random_definite,
    random_matrix,
    run_python,
)

KERNEL, XLA = (dnm.DampedNewton(compiler=name) for name in ("kernel", "xla"))
NUMBERS = np.linspace(1, 9, 80)


def cube_root(a, **options):
    return dnm.find_zero(lambda x: x**3 - a, dnm.Euclidean(*a.shape), jnp.ones_like(a), **options)


def has_kernel(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return cpu.HANDLER in text or "xla.gpu.ptx" in text


def test_only_small_solves_are_kernels_unless_the_user_decides():
    small, large = np.ones(3), np.ones(20)
    assert has_kernel(cube_root, small) and not has_kernel(cube_root, large)
    assert not has_kernel(lambda a: cube_root(a, solver=XLA), small)
    assert has_kernel(jax.grad(lambda a: cube_root(a).point.sum()), small)
    with pytest.raises(ValueError, match='compiler must be "auto", "kernel" or "xla"'):
        dnm.DampedNewton(compiler="llvm")


def test_matrix_functions_are_kernels_in_a_large_solve_too_unless_xla_is_chosen():
    def exponential(a, **options):
        field = lambda p: p @ (dnm.linalg.logm(p) - a) + (dnm.linalg.logm(p) - a) @ p  # noqa: E731
        return dnm.find_zero(field, dnm.SPD(5), np.eye(5), **options)

    assert has_kernel(exponential, np.eye(5))
    assert not has_kernel(lambda a: exponential(a, solver=XLA), np.eye(5))


@pytest.mark.grid
@pytest.mark.parametrize(
    ("estimate", "data"),
    [
        (dnm.karcher_mean, random_definite(0, 9, 7, 3, 3)),
        (dnm.karcher_mean, random_definite(0, 9, 7, 2, 2, dtype=complex)),
        (
            lambda a, **o: dnm.karcher_mean(a, metric="log-euclidean", **o),
            random_definite(0, 9, 7, 3, 3),
        ),
        (
            lambda a, **o: dnm.karcher_mean(a, metric="bures-wasserstein", **o),
            random_definite(0, 9, 7, 2, 2),
        ),
        (dnm.geometric_median, random_definite(0, 9, 7, 2, 2)),
        (dnm.tyler_scatter, random_matrix(0, 9, 30, 3)),
        (lambda x, **o: dnm.student_t_fit(x, 4.0, **o), random_matrix(0, 9, 30, 2)),
    ],
)
def test_estimators_honour_the_choice(estimate, data):
    def batch(solver):
        return jax.vmap(lambda a: estimate(a, solver=solver))

    assert has_kernel(jax.vmap(estimate), data) and not has_kernel(batch(XLA), data)
    expected = batch(XLA)(data)
    assert_solved(batch(KERNEL)(data), expected.point)
    assert_solved(estimate(data[0], solver=KERNEL), expected[0].point)


@pytest.mark.grid
@each_dtype
@pytest.mark.parametrize(
    "family",
    [
        fit_families.FAMILIES["Curves: decay"],
        families.FAMILIES["Logistic fits, often separated"],
        families.FAMILIES["Eigenvectors, Sphere(5)"],
        families.FAMILIES["Tyler's shape, often without one"],
        zero_families.FAMILIES["Two circles, often apart"],
    ],
)
def test_both_compilers_solve_the_same_random_problems(family, dtype):
    kernel, xla = (families.run(family, dtype, 100, 0, solver=s) for s in (KERNEL, XLA))
    assert not np.any(kernel.false | xla.false) and np.any(xla.solved)
    assert np.sum(kernel.solved != xla.solved) <= 2


def test_an_operation_without_a_rule_goes_to_xla_or_is_named():
    def deconvolve(y, **options):
        def misfit(x):
            return jnp.fft.irfft(jnp.fft.rfft(x) * np.array([1, 2, 3])) - y

        return dnm.least_squares(misfit, dnm.Euclidean(4), np.zeros(4), **options)

    ys = random_matrix(0, 70, 4)
    expected = np.fft.irfft(np.fft.rfft(ys) / [1, 2, 3])
    assert_solved(deconvolve(ys[0]), expected[0])
    assert_solved(dnm.batch_map(deconvolve, ys), expected)
    with pytest.raises(ValueError, match=r'compiler="kernel" cannot .* `fft`'):
        deconvolve(ys[0], solver=KERNEL)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": KERNEL, "verbose": True}, "prints"),
        ({"solver": dnm.DampedNewton(compiler="kernel", linear_solver="sparse")}, "sparse"),
    ],
)
def test_options_that_prevent_a_kernel_are_named(options, words):
    with pytest.raises(ValueError, match=f'compiler="kernel" cannot .*{words}'):
        cube_root(np.ones(2), **options)


def test_batch_map_compiles_once_for_all_sizes():
    dnm.batch_map(cube_root, NUMBERS[:3])
    with compilations() as compiled:
        for count in (1, 80, 5000):
            a = np.linspace(1, 9, count)
            found = jax.device_get(dnm.batch_map(cube_root, a))
            assert_solved(found, np.cbrt(a))
    assert not compiled


def test_threads_may_compile_and_call_kernels_at_once():
    def work(power):
        with jax.enable_x64():
            solve = jax.jit(jax.vmap(lambda a: dnm.find_zero(lambda x: x**power - a, LINE, 1.0)))
            return [solve(NUMBERS) for _ in range(50)][-1]

    LINE, powers = dnm.Euclidean(), (2, 3, 4, 2)
    with ThreadPoolExecutor(4) as pool:
        for power, found in zip(powers, pool.map(work, powers), strict=True):
            assert_solved(found, NUMBERS ** (1 / power))


@pytest.mark.slow
def test_an_exported_solve_needs_no_kernel():
    exported = jax.export.export(jax.jit(jax.vmap(lambda a: cube_root(a).point)))(NUMBERS)
    assert cpu.HANDLER not in exported.mlir_module()
    assert_close(exported.call(NUMBERS), np.cbrt(NUMBERS))


@pytest.mark.slow
@needs_two_devices
def test_each_device_of_a_shard_map_has_a_kernel():
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = jax.vmap(lambda a: cube_root(a, solver=KERNEL).point)
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    a = np.linspace(1, 9, 200)
    assert_close(jax.jit(sharded)(a), np.cbrt(a))
    assert_close(dnm.batch_map(lambda a: cube_root(a, solver=KERNEL).point, a), np.cbrt(a))


@pytest.mark.slow
@needs_a_cpu
def test_a_kernel_is_freed_with_its_program_and_is_loaded_again_if_one_outlives_it():
    def count():
        for thread in [kernel.compiling for kernel in cpu._runtime().kernels.values()]:
            thread.join()
        cpu._runtime().reloaded.clear()  # The last few that the handler had to wait for.
        solves.items.clear()
        jax.clear_caches()
        gc.collect()
        return len(cpu._runtime().kernels)

    before = count()
    for power in range(2, 5):
        assert dnm.find_zero(lambda x, k=power: x**k - 7, dnm.Euclidean(), 1.0).success
    assert len(cpu._runtime().kernels) == before + 3 and count() == before

    lowered = jax.jit(jax.vmap(lambda a: cube_root(a).point)).lower(NUMBERS)
    stored = serialize_executable.serialize(lowered.compile())
    del lowered
    assert count() == before
    loaded = serialize_executable.deserialize_and_load(*stored, execution_devices=jax.devices()[:1])
    assert_close(loaded(NUMBERS), np.cbrt(NUMBERS))


@pytest.mark.slow
def test_the_persistent_cache_finds_the_right_kernel_in_a_new_process(tmp_path):
    code = """
        import sys, jax, jaxdnm as dnm
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        solve = lambda k: dnm.find_zero(lambda x: x**k - 64, dnm.Euclidean(), 1.0).point
        roots = {k: round(float(solve(int(k))), 3) for k in sys.argv[2:]}
        print([roots["2"], roots["3"], events.count("/jax/compilation_cache/cache_misses")])
    """
    first, second = (json.loads(run_python(code, tmp_path, *order)) for order in ("23", "32"))
    assert first[:2] == second[:2] == [8, 4] and first[2] >= 2 and second[2] == 0
