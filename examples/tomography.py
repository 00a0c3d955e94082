"""Estimate the state of two qubits from measured counts, with error bars.

A state is a complex positive semidefinite matrix of trace one. For a nearly pure state, the most
likely matrix is usually singular.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
# Each qubit is measured along Z, X or Y. That makes nine settings, each with four outcomes.
bases = np.array([np.eye(2) * 2**0.5, [[1, 1], [1, -1]], [[1, 1j], [1, -1j]]]) / 2**0.5
kets = np.array([np.kron(first, second) for first in bases for second in bases])


def chances(state):
    return ((kets.conj() @ state) * kets).sum(axis=-1).real


bell = np.array([1, 0, 0, 1]) / 2**0.5
stray = np.array([0.1, 0.7, 0.5j, 0.5])
truth = 0.9 * np.outer(bell, bell) + 0.1 * np.outer(stray, stray.conj())
counts = np.random.default_rng(0).multinomial(300, chances(truth))


def negative_log_likelihood(state):
    return -jnp.sum(counts * jnp.log(chances(state)))


def excess_trace(state):
    return jnp.trace(state).real - 1


def summary(state):
    return {"entries": state.real, "fidelity": (bell @ state @ bell).real}


problem = negative_log_likelihood, dnm.ComplexPSD(4)
found = dnm.minimize(*problem, np.eye(4) / 4, equality=excess_trace)
assert found.success, found.message
estimate = summary(found.point)
errors = dnm.standard_errors(
    *problem, found.point, of=summary, likelihood=True, equality=excess_trace
)
print("Eigenvalues:", np.linalg.eigvalsh(found.point).round(4))
print(f"Fidelity: {estimate['fidelity']:.3f} ± {errors['fidelity']:.3f}")

figure, ax = pyplot.subplots(figsize=(8, 3.6), layout="constrained")
upper = np.triu_indices(4)
labels = [f"{i:02b},{j:02b}" for i, j in zip(*upper, strict=True)]
ax.plot(labels, truth.real[upper], "_", color="0.5", markersize=24, label="Truth")
bars = estimate["entries"][upper], 2 * errors["entries"][upper]
ax.errorbar(labels, *bars, fmt=".", capsize=4, label="Estimate, with two standard errors")
ax.set(xlabel="Entry of the state", ylabel="Real part")
ax.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/tomography.png", dpi=90)
