"""The error from frequencies beyond a series.

A characteristic function that has died away comes back if the outcomes lie near a lattice, as
they do with few bins or nearly equal weights. Nothing in the series itself shows that.
"""

from __future__ import annotations

import math

import numpy as np

from fftcls.arrays import Complexes, Floats
from fftcls.engine.sums import PoissonSum
from fftcls.engine.transform import fourier_sums

_STRIDE = 2  # a revival is as wide as the peak at zero, which spans several frequencies
_SAFETY = 3.0  # enough for a tie on an exact lattice, where all harmonics add up


def revival_error(total: PoissonSum, period: Floats, count: int, reach: int) -> Floats:
    """The error from frequencies `count` to `reach`, judged by their magnitudes alone."""
    if total.sigma * count > 1.1 * period.max():  # the normal factor is below e**-23
        return np.zeros(1)
    step = (2 * math.pi * _STRIDE) / period[:, None]
    first, last = count // _STRIDE, reach // _STRIDE
    exponent = fourier_sums(_typical_rates(total), total.weights * step, last).real[:, first:]
    index = np.arange(first, last, dtype=float)
    if total.sigma:
        exponent = exponent - 0.5 * (total.sigma * step * index) ** 2
    power = np.exp(2 * np.maximum(exponent, -100.0)) @ index**-2
    return np.asarray(_SAFETY / math.pi * np.sqrt(power / _STRIDE))


def extrapolated_error(coefficients: Complexes) -> Floats:
    """What `revival_error` would be if the magnitudes stayed as they are in the last octave."""
    count = coefficients.shape[1]
    last = coefficients[:, count // 2 :]
    return np.asarray(_SAFETY / math.pi * np.sqrt(2 * np.vecdot(last, last).real) / count)


def lattice_error(total: PoissonSum, period: Floats, reach: int) -> Floats:
    """The error from a lattice too fine for `reach`, unless the weights rule one out."""
    top = 2 * math.pi * reach / period[:, None]
    if total.sigma * top.min() > 7 or not total.bins:
        return np.zeros(1)
    rates = _typical_rates(total)
    order = np.argsort(np.abs(total.weights), axis=1)
    rows = np.arange(len(order))[:, None]
    sizes, rates = np.abs(total.weights)[rows, order], rates[rows, order]
    variances = rates * sizes * sizes
    # Every clearly distinct weight is one more coincidence that a lattice needs.
    rungs = np.floor(1000 * np.log(sizes + 1e-300))
    distinct = rungs[:, 1:] != rungs[:, :-1]
    odds = np.minimum(0.5 * np.log1p(4 * math.pi * rates), 0.2 * top * top * variances)
    against = np.vecdot(np.minimum(odds[:, 1:], 2.0), distinct)
    # Evenly spaced weights are no coincidence.
    gaps = np.where(distinct, sizes[:, 1:] - sizes[:, :-1], np.inf)
    spacing = gaps.min(axis=1, keepdims=True, initial=np.inf)
    even = np.vecdot(rates, 1 - np.cos(sizes * (2 * math.pi / spacing))) < 3
    plausible = np.where(even, 1.0, np.exp(np.minimum(12 - against, 0.0)))
    density = 0.4 / np.sqrt(variances.sum(axis=1) + total.sigma**2 + 1e-300)
    return np.asarray(plausible * np.minimum(density * period, 30.0) / (2 * reach))


def _typical_rates(total: PoissonSum) -> Floats:
    """Rows that share their weights share their lattices, so one row stands for all."""
    shared = len(total.weights) < len(total.rates)
    return total.rates.mean(axis=0, keepdims=True) if shared else total.rates
