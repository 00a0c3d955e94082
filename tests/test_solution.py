import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_close, assert_solved, barrier, compilations

START = np.diag([0.1, 30.0])


def test_history_and_verbose_tell_each_step(capsys):
    found = dnm.minimize(barrier, dnm.SPD(2), START, history=True, verbose=True, max_steps=30)
    jax.effects_barrier()
    history, end = found.history, int(found.steps)
    assert all(len(log) == 31 for log in history[:4])
    assert_close(history.value[0], barrier(START))
    assert_close(history.residual_norm[0], np.hypot(0.9, 29))
    assert history.residual_norm[end] == found.residual_norm and history.value[end] == found.value
    assert all(np.all(np.isnan(log[end + 1 :])) for log in history[:3])
    assert not np.any(history.fallback)
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[1]) for line in lines] == list(range(end + 1))
    assert repr(found).startswith(f"Solution(CONVERGED, steps={end},")


@pytest.mark.parametrize("max_steps", [0, 2])
def test_running_out_of_steps_returns_the_last_point(max_steps):
    found = dnm.minimize(barrier, dnm.SPD(2), START, max_steps=max_steps)
    assert found.status == dnm.Status.MAX_STEPS and not found.success
    assert found.steps == max_steps and found.history is None
    assert_close(found.value, barrier(found.point))
    assert "max_steps" in found.message


def test_tol_bounds_the_residual_at_the_point_returned():
    found = dnm.minimize(barrier, dnm.SPD(2), START, tol=1e-3)
    assert found.success and 1e-12 < found.residual_norm <= 1e-3
    assert_close(found.residual_norm, np.linalg.norm(found.point - np.eye(2)), 1e-8)


def test_a_tolerance_beyond_float32_ends_promptly_and_names_the_remedy():
    def objective(p):
        return jnp.trace(jnp.array([[2, 0.3], [0.3, 1]]) @ p) - dnm.linalg.logdet(p)

    with jax.enable_x64(False), pytest.warns(UserWarning, match="x0 is float64"):
        found = dnm.minimize(objective, dnm.SPD(2), START, tol=1e-12)
    assert found.status == dnm.Status.STALLED and found.evaluations < 25
    assert "jax_enable_x64" in found.message


def test_new_args_start_and_tolerance_compile_nothing():
    def field(x, centre):
        return jnp.sinh(x - 3 * centre)

    with compilations() as first:
        assert dnm.find_zero(field, dnm.Euclidean(), 2.0, (1.0,)).value is None
    with compilations() as second:
        found = dnm.find_zero(
            field, dnm.Euclidean(), 5.0, (2.0,), solver=dnm.DampedNewton(), tol=1e-9, max_steps=9
        )
    assert_solved(found, 6.0)
    assert first and not second


def test_settings_are_immutable_values():
    assert dnm.SPD(3) == dnm.SPD(np.int64(3)) != dnm.HPD(3)
    assert dnm.DampedNewton.published() == dnm.DampedNewton.published(1e-4) != dnm.DampedNewton()
    assert len({dnm.Product({"a": dnm.Euclidean(2), "b": dnm.SPD(2)}) for _ in range(2)}) == 1
    with pytest.raises(AttributeError):
        dnm.DampedNewton().sigma = 0.1
