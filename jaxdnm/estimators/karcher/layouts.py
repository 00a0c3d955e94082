"""Lays the matrices of one mean, or of many, out in the blocks that suit their shape."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdnm._jax import backend
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.primitives import custom_vmap
from jaxdnm.estimators.karcher import bures
from jaxdnm.estimators.karcher.newton import solve
from jaxdnm.estimators.karcher.variance import Variance
from jaxdnm.inputs.options import Limits
from jaxdnm.linalg import lanes
from jaxdnm.linalg.basic import SMALL, epsilon
from jaxdnm.solution import Solution

# So many matrices side by side stay in cache, and outweigh the cost of starting a kernel.
LANES = 64
# Rotations beat LAPACK up to the first size, and up to the second if they fill their lanes.
ALWAYS_ROTATED, LARGEST_ROTATED = 8, 16


def has_layout(mats: Array) -> bool:
    """Blocks suit a CPU. Tiny complex matrices are better off with the general loop."""
    return backend.takes_cpu_path() and not (mats.shape[-1] <= SMALL and jnp.iscomplexobj(mats))


def suits_a_kernel(mats: Array) -> bool:
    """One block of tiny real matrices, which one lane or one thread of any device can take."""
    return len(mats) <= LANES and mats.shape[-1] <= SMALL and not jnp.iscomplexobj(mats)


def mean(
    mats: Array, shares: Array, count: Array | None, x0: Array, valid: Array, limits: Limits
) -> Solution:
    """`count` is that of padded matrices, which no transformation ever sees."""
    if count is not None:
        return _one_mean(mats, shares, x0, valid, limits, count)
    operands = jax.tree.map(lambda a: jnp.asarray(a)[None], (mats, shares, x0, valid, limits))
    return jax.tree.map(lambda a: a[0], _means(*operands))


def bures_mean(
    mats: Array, shares: Array, count: Array | None, x0: Array, limits: Limits
) -> Solution:
    return bures.solve(bures.Roots(*_in_blocks(mats, shares, count), pooled=True), x0, limits)


def is_rotated(mats: Array) -> bool:
    k, n = mats.shape[-3:-1]
    largest = LARGEST_ROTATED if k >= LANES else ALWAYS_ROTATED
    return n <= largest and not jnp.iscomplexobj(mats)


def _one_mean(
    mats: Array, shares: Array, x0: Array, valid: Array, limits: Limits, count: Array | None = None
) -> Solution:
    if not is_rotated(mats):
        variance = Variance(mats, shares, len(mats) if count is None else count, pooled=False)
        return solve(variance, x0, valid, limits)
    found = solve(_of_one_mean(mats, shares, count), x0[..., None], valid, limits)
    return jax.tree.map(lambda a: a[..., 0], found)


def _of_one_mean(mats: Array, shares: Array, count: Array | None) -> Variance:
    return Variance(*_in_blocks(mats, shares, count), pooled=True)


def log_moments(mats: Array, shares: Array, count: Array | None) -> tuple[Array, Array, Array]:
    """For rotated matrices: the mean of their logarithms, half their variance, and its error."""
    variance = _of_one_mean(mats, shares, count)
    identity, exact = jnp.eye(mats.shape[-1], dtype=mats.dtype)[..., None], 0 * variance.unit
    found = variance.evaluate(variance.blank(), identity, identity, exact == 0, exact)
    centre = identity * jnp.log(variance.unit) - found.gradient
    value = found.value - lanes.dot(found.gradient, found.gradient) / 2
    error = epsilon(mats) * variance.condition(found.spectra, identity) + found.error
    return centre[..., 0], value[0], error[0]


def _in_blocks(mats: Array, shares: Array, count: Array | None) -> tuple[Array, Array, Any]:
    """The matrices of one mean side by side, their shares, and how many blocks are in use."""
    k, n, _ = mats.shape
    blocks = math.ceil(k / LANES)
    width = math.ceil(k / blocks)
    spare = blocks * width - k
    mats = jnp.concatenate([mats, jnp.broadcast_to(mats[0], (spare, n, n))]) if spare else mats
    mats, shares = mats.reshape(-1, width, n, n), jnp.pad(shares, (0, spare)).reshape(-1, width)
    return mats, shares, blocks if count is None else (count + width - 1) // width


@custom_vmap
def _means(mats: Array, shares: Array, x0: Array, valid: Array, limits: Limits) -> Solution:
    """The first axis counts the means. `vmap` would keep it first, so it comes here instead."""
    operands = mats, shares, x0, valid, limits
    if len(mats) == 1:
        return jax.tree.map(lambda a: a[None], _one_mean(*jax.tree.map(lambda a: a[0], operands)))
    if len(mats) < min(mats.shape[1], LANES) or not is_rotated(mats):
        return jax.vmap(_one_mean)(*operands)
    variance = Variance(mats.swapaxes(0, 1), shares.T, mats.shape[1], pooled=False)
    found = solve(variance, jnp.moveaxis(x0, 0, -1), valid, limits)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), found)


@_means.def_vmap
@own_settings
def _more_means(size: int, batched: Any, *operands: Any) -> tuple[Solution, Any]:
    def merge(is_batched: bool, a: Array) -> Array:
        a = a if is_batched else jnp.broadcast_to(a, (size, *a.shape))
        return a.reshape(size * a.shape[1], *a.shape[2:])

    inner = operands[0].shape[-4]
    found = _means(*jax.tree.map(merge, tuple(batched), operands))
    found = jax.tree.map(lambda a: a.reshape(size, inner, *a.shape[1:]), found)
    return found, jax.tree.map(lambda _: True, found)
