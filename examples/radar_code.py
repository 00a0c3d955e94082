"""A radar pulse of constant power, whose echo does not mask targets at nearby ranges."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdnm as dnm

jax.config.update("jax_enable_x64", True)
CHIPS, QUIET_LAGS = 128, 32


def autocorrelation(code):
    return jnp.fft.ifft(jnp.abs(jnp.fft.fft(code, 2 * CHIPS)) ** 2)[:CHIPS] / CHIPS


phases = dnm.ComplexCircle(CHIPS)
start = phases.random_point(jax.random.key(0))
found = dnm.least_squares(lambda code: autocorrelation(code)[1 : QUIET_LAGS + 1], phases, start)
print(found)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for label, code in (("Random phases", start), ("Designed", found.point)):
    left.plot(np.angle(code), ".", label=label)
    right.plot(20 * np.log10(np.maximum(np.abs(autocorrelation(code)), 1e-17)), label=label)
left.set(xlabel="chip", ylabel="phase")
right.set(xlabel="lag", ylabel="autocorrelation, dB")
right.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/radar_code.png", dpi=80)
