"""Classify hand signs by the nearest mean of EMG covariances, on recordings held out."""

from pathlib import Path

import jax
import numpy as np

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
data = np.load(Path(__file__).parent.parent / "data" / "emg.npz")
covs, sessions = data["covs"], data["session"]
signs, labels = np.unique(data["labels"], return_inverse=True)


@jax.jit
def predict(membership):
    """Weights of zero and one pick each class, so every split reuses one compilation."""
    means = jax.vmap(dnm.karcher_mean, (None, 0))(covs, membership)
    distances = jax.vmap(dnm.SPD(8).dist, (0, None))(means.point, covs)
    return distances.argmin(axis=0), means.success.all()


accuracy = {}
for held_out in np.unique(sessions):
    # The prefix of a recording's name pairs it with another, which serves for training.
    training = np.char.startswith(sessions, held_out[:2]) & (sessions != held_out)
    predicted, solved = predict((labels == np.arange(len(signs))[:, None]) & training)
    assert solved
    accuracy[held_out] = np.mean((predicted == labels)[sessions == held_out])
    print(f"{held_out}: {accuracy[held_out]:.0%} right, where chance is {1 / len(signs):.0%}")
