"""A solve computes the user's function as JAX itself does, whatever operations it has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import assert_solved


@pytest.mark.grid
@pytest.mark.parametrize("count", [3, 2000])
def test_bitwise_reductions_of_integers(count):
    def misfits(x, bits):
        reductions = jnp.bitwise_or.reduce(bits), jnp.bitwise_and.reduce(bits)
        return jnp.sum((x - jnp.stack(reductions)) ** 2)

    bits = np.resize([9, 10, 12], count)
    assert_solved(dnm.minimize(misfits, dnm.Euclidean(2), np.ones(2), (bits,)), np.array([15, 8]))


@pytest.mark.slow
@pytest.mark.parametrize("mapped", [lambda f, ys: jax.vmap(f)(ys), dnm.batch_map])
def test_a_model_that_maps_a_loop_over_its_samples_is_fitted_in_a_batch(mapped):
    def fixed_point(shift):
        def advance(s):
            return jnp.sin(s) / 3 + shift

        return jax.lax.while_loop(lambda s: abs(advance(s) - s).max() > 1e-14, advance, shift)

    def model(w):
        return jax.vmap(fixed_point)(w * np.linspace(0, 1, 24)[:, None])

    def fit(y):
        return dnm.least_squares(lambda w: model(w) - y, dnm.Euclidean(2), np.ones(2))

    truths = np.array([[1, 2], [0.4, 1], [2, 1.5]])
    assert_solved(mapped(fit, jax.vmap(model)(truths)), truths)
