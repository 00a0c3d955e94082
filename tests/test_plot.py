import jax
import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from tests.helpers import assert_close, barrier


def test_history_plots_show_the_solve():
    found = dnm.minimize(barrier, dnm.SPD(2), 1e-4 * np.eye(2), history=True)
    end = int(found.steps) + 1
    sizes = dnm.plot.step_sizes(found).lines[0].get_ydata()
    norms = dnm.plot.convergence(found).lines[0].get_ydata()
    assert_close(sizes, found.history.step_size[1:end])
    assert_close(norms, found.history.residual_norm[:end])


def test_a_batch_gets_a_line_for_each_instance_and_one_label():
    def solve(x0):
        return dnm.find_zero(jnp.arctan, dnm.Euclidean(), x0, history="points", max_steps=20)

    found = jax.vmap(solve)(np.array([0.5, 30, np.nan]))
    ax = dnm.plot.convergence(found, label="starts")
    assert [len(line.get_ydata()) for line in ax.lines] == (found.steps + 1).tolist()
    assert_close(ax.lines[1].get_ydata()[0], np.arctan(30))
    assert ax.get_legend_handles_labels()[1] == ["starts"]
    assert len(dnm.plot.step_sizes(found).lines) == 6


def test_an_ellipse_is_the_unit_level_set_of_the_inverse():
    p, centre = np.array([[3.0, 1], [1, 2]]), np.array([1.0, -2])
    (patch,) = dnm.plot.ellipses(p, centre).patches
    rim = patch.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - centre
    assert_close(np.sum(rim @ np.linalg.inv(p) * rim, axis=1), np.ones(3))
