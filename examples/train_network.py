"""Train a network with a Stiefel layer and a Karcher mean inside, by minibatches of EMG data."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
data = np.load(Path(__file__).parent.parent / "data" / "emg.npz")
covs, (signs, labels) = data["covs"], np.unique(data["labels"], return_inverse=True)
recordings = [np.flatnonzero(data["session"] == name) for name in np.unique(data["session"])]
training, held_out = recordings[::2], recordings[1::2]
WIDTH, BATCH, STEPS = 4, 64, 600


def logits(params, covs):
    """Fewer channels; then centring on the batch's mean, which removes a recording's own gains."""
    mats = params["filters"].T @ covs @ params["filters"]
    whitener = dnm.linalg.powm(dnm.karcher_mean(mats).point, -0.5)
    features = dnm.linalg.logm(whitener @ mats @ whitener).reshape(len(covs), -1)
    return features @ params["weights"] + params["bias"]


def loss(params, covs, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, covs), labels).mean()


flat = {"weights": jnp.zeros((WIDTH**2, len(signs))), "bias": jnp.zeros(len(signs))}
stiefel = dnm.Stiefel(8, WIDTH)
manifold = dnm.Product({"filters": stiefel} | jax.tree.map(dnm.Euclidean.like, flat))
optimizer = dnm.riemannian(optax.adam(optax.cosine_decay_schedule(0.05, STEPS)), manifold)


@jax.jit
def train(params, state, covs, labels):
    value, grads = jax.value_and_grad(loss)(params, covs, labels)
    updates, state = optimizer.update(grads, state, params)
    return optax.apply_updates(params, updates), state, value


@jax.jit
def accuracy(params):
    right = [logits(params, covs[rows]).argmax(axis=1) == labels[rows] for rows in held_out]
    return jnp.concatenate(right).mean()


params = {"filters": stiefel.random_point(jax.random.key(0))} | flat
state, rng, losses, scores = optimizer.init(params), np.random.default_rng(0), [], {}
for step in range(STEPS + 1):
    if step % 20 == 0:
        scores[step] = accuracy(params)
    rows = rng.choice(training[step % len(training)], BATCH, replace=False)
    params, state, value = train(params, state, covs[rows], labels[rows])
    losses.append(value)
print(f"{scores[STEPS]:.0%} right on recordings held out, where chance is {1 / len(signs):.0%}")

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
axes[0].plot(losses, linewidth=0.7)
axes[0].set(xlabel="step", ylabel="loss of the minibatch")
axes[1].plot(list(scores), list(scores.values()), ".-")
axes[1].set(xlabel="step", ylabel="accuracy, held out", ylim=(0, 1))
Path("build").mkdir(exist_ok=True)
figure.savefig("build/network.png", dpi=90)
