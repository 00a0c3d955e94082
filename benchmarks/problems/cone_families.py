"""Problems on the cones of matrices, built around a known solution of any rank.

A solution P* and a multiplier Z with P* Z = 0 are drawn, and the objective's linear term is chosen
to meet the KKT conditions. An eighth of the constrained problems are then made infeasible. Only
those that are feasible are plain. A Hermitian matrix enters the data as the real one Re P + Im P.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdnm as dnm
from benchmarks.problems.families import Family

KINDS = ("linear", "quadratic", "log-det", "nonconvex")


class Data(NamedTuple):
    """With D = P / unit − P*, the objective is a multiple of

    ⟨slope, D⟩ + ‖weights ∘ D‖² / 2 + Σ (1 − cos ⟨wave, D⟩) − log_weight ln det(P / unit + shift I).
    """

    slope: Any
    weights: Any
    log_weight: Any
    shift: Any
    waves: Any
    normals: Any  # Rows of zeros fill the places that are not used.
    offsets: Any
    best: Any  # P*.
    unit: Any
    multiple: Any


def real_form(p):
    return p.real + p.imag


def hermitian(a, is_complex):
    return (a + a.mT) / 2 + 1j * (a - a.mT) / 2 if is_complex else (a + a.mT) / 2


def objective(p, *data):
    data = Data(*data)
    change = real_form(p) / data.unit - data.best
    value = jnp.sum(data.slope * change + (data.weights * change) ** 2 / 2)
    value += jnp.sum(1 - jnp.cos(jnp.sum(data.waves * change, axis=(1, 2))))
    log_det = jnp.linalg.slogdet(p / data.unit + data.shift * jnp.eye(len(p), dtype=p.dtype))[1]
    return data.multiple * (value - data.log_weight * log_det)


def equalities(p, *data):
    data = Data(*data)
    return jnp.sum(data.normals * real_form(p), axis=(1, 2)) - data.offsets


def solve(fun, manifold, start, data, **options):
    equality = equalities if len(Data(*data).offsets) else None
    return dnm.minimize(fun, manifold, start, data, equality=equality, **options)


def draw(rng, eps, n: int, is_complex: bool, rows: int, is_open: bool = False):
    def noise(*shape):
        return hermitian(rng.normal(size=(*shape, n, n)), is_complex)

    def dim(k):
        return k * k if is_complex else k * (k + 1) // 2

    kind = "log-det" if is_open else rng.choice(KINDS if rows else KINDS[1:])
    # A linear objective has a single solution only if the constraints fix the point on its face.
    ranks = [r for r in range(n + 1) if kind != "linear" or (r < n and dim(r) <= rows)]
    rank = n if is_open else rng.choice(ranks)
    most = min(rows, dim(n) - dim(n - rank), dim(n) - 1)
    count = rng.integers(min(dim(rank) if kind == "linear" else 1, most), most + 1)

    axes, values = np.linalg.eigh(noise())[1], 10 ** rng.uniform(-1, 1, n)
    best, dual = (
        (axes * np.where(part, values, 0)) @ axes.conj().T
        for part in (np.arange(n) < rank, np.arange(n) >= rank)
    )
    # The constraints also hold at a definite matrix.
    factor = noise() / n**0.5
    inward = real_form(factor @ factor + np.eye(n) / 2 - best)
    normals = real_form(noise(rows)) * (np.arange(rows) < count)[:, None, None]
    normals -= np.tensordot(normals, inward)[:, None, None] * inward / np.sum(inward**2)
    offsets = np.tensordot(normals, real_form(best))

    log_weight = (kind == "log-det") * 10 ** rng.uniform(-1, 1)
    shift = 0 if is_open else 10 ** rng.uniform(-1, 0)
    pull = log_weight * np.linalg.inv(best + shift * np.eye(n))
    slope = real_form(dual + pull) + np.tensordot(rng.normal(size=rows), normals, 1)
    weights = (kind in ("quadratic", "nonconvex")) * 10 ** hermitian(
        rng.uniform(-1, 0.5, (n, n)), 0
    )
    waves = (kind == "nonconvex") * real_form(noise(3)) * 2 / n

    is_feasible = not count or rng.uniform() > 1 / 8
    if not is_feasible:
        # Some combination of the constraints gives a definite matrix a negative product with P.
        mixture = rng.normal(size=rows) * (np.arange(rows) > 0)
        normals[0] = real_form(factor @ factor + np.eye(n) / 10) - np.tensordot(mixture, normals, 1)
        offsets[0] = -(10 ** rng.uniform(-1, 1)) - mixture @ offsets
    unit, multiple = 10 ** rng.uniform(-3, 3, 2)
    data = Data(
        slope,
        weights,
        log_weight,
        shift,
        waves,
        normals,
        offsets * unit,
        real_form(best),
        unit,
        multiple,
    )
    return np.eye(n) * unit ** rng.integers(2), data, is_feasible


def is_solved(p, tolerance, *data) -> bool:
    """It is the known solution; or if the objective is not convex, it meets the KKT conditions."""
    data, is_complex = Data(*data), np.iscomplexobj(p)
    p = p / data.unit
    change, size = real_form(p) - data.best, 1 + np.linalg.norm(data.best)
    unmet = np.tensordot(data.normals, real_form(p)) - data.offsets / data.unit
    if np.linalg.norm(unmet) > tolerance * size or np.linalg.eigvalsh(p)[0] < -tolerance * size:
        return False
    if np.linalg.norm(change) <= tolerance * size:
        return True
    if not data.waves.any():
        return False
    gradient = data.slope + data.weights**2 * change
    gradient = gradient + np.tensordot(np.sin(np.tensordot(data.waves, change)), data.waves, 1)
    gradient, normals = hermitian(gradient, is_complex), hermitian(data.normals, is_complex)
    images = real_form(normals @ p).reshape(len(normals), p.size)
    y = np.linalg.lstsq(images.T, -real_form(gradient @ p).ravel())[0]
    dual, most = gradient + np.tensordot(y, normals, 1), tolerance * np.linalg.norm(gradient)
    most += tolerance * size
    return np.linalg.norm(dual @ p) <= most * size and np.linalg.eigvalsh(dual)[0] >= -most


def _family(cone, n: int, rows: int, count: int) -> Family:
    is_complex, is_open = cone in (dnm.ComplexPSD, dnm.HPD), cone in (dnm.SPD, dnm.HPD)
    drawn = functools.partial(draw, n=n, is_complex=is_complex, rows=rows, is_open=is_open)
    return Family(objective, cone(n), drawn, is_solved, solve, count)


FAMILIES = {
    f"{cone.__name__}({n}), {f'up to {rows}' if rows else 'no'} equalities": _family(
        cone, n, rows, count
    )
    for cone, n, rows, count in (
        (dnm.PSD, 2, 2, 300),
        (dnm.PSD, 3, 0, 300),
        (dnm.PSD, 3, 5, 300),
        (dnm.PSD, 6, 20, 200),
        (dnm.PSD, 10, 0, 100),
        (dnm.PSD, 10, 30, 100),
        (dnm.PSD, 20, 40, 24),
        (dnm.ComplexPSD, 2, 3, 300),
        (dnm.ComplexPSD, 4, 0, 100),
        (dnm.ComplexPSD, 4, 15, 200),
        (dnm.ComplexPSD, 20, 40, 8),
        (dnm.SPD, 3, 4, 200),
        (dnm.HPD, 4, 8, 100),
    )
}
