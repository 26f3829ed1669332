"""The error of `engine.recurrences` for a few well-filled bins, from a list of its peaks.

Without a normal term, |phi(t)| returns wherever all phases t w_i are near whole turns. The engine
looks at every other frequency for that. But the peaks are narrow and rare, and the bin j with the
largest share of the variance V says where they can be: only at t = 2 pi m / w_j, for a whole m.
With s_i = sin(t w_i / 2), taken for the nearest whole turn, the peak there has the height

    h = exp( -2 [sum_i lambda_i s_i^2 - (sum_i lambda_i w_i s_i)^2 / V] )

after the best small change of t, and the width of the peak at t = 0. So its coefficients have
sum_k |c_k|^2 = h^2 P / (2 sqrt(pi V)), with P the period of the series. This looks much further
for the same work, and so leaves little room for an unseen lattice.
"""

from __future__ import annotations

import math

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.effort import Effort
from fftcls.engine.fourier_series import (
    NORMAL_PEAK,
    FourierSeries,
    HiddenErrors,
    fourier_coefficients,
    padded_window,
)
from fftcls.engine.planning import error_floor
from fftcls.engine.recurrences import SAFETY

# Derived: with such a rate in bin j, a peak is normal in shape down to exp(-2 lambda) = 2e-9.
_WELL_FILLED = 10.0
_MOST_BINS = 8  # calibrated, for speed: with more, the engine finds a lattice implausible
_LOWEST_EXPONENT = -80.0  # derived: its exp is still a normal float32
_INSIDE_SERIES = 0.9  # of its length. The series itself shows a peak that lies lower


def has_narrow_peaks(weights: Floats, rates: Floats) -> Mask:
    """For each row."""
    leading = np.take_along_axis(rates, _leading_bin(weights, rates), axis=1)[:, 0]
    return np.asarray((leading >= _WELL_FILLED) & (weights.shape[1] <= _MOST_BINS))


def _leading_bin(weights: Floats, rates: Floats) -> Indices:
    return np.asarray(np.argmax(rates * weights**2, axis=1, keepdims=True))


def series_with_listed_peaks(
    total: CompoundPoisson, slopes: Floats, negligible: float, effort: Effort
) -> FourierSeries:
    """As `build_distribution`, for rows that have narrow peaks."""
    window = padded_window(total, negligible)
    spacing, squared_heights = _peaks(total, np.ravel(window.period), effort.searched)
    m = np.arange(1, squared_heights.shape[1] + 1, dtype=np.float32)
    squared_heights *= m > (_INSIDE_SERIES * effort.frequencies / spacing)[:, None]
    per_peak = window.period / (2 * np.sqrt(math.pi * total.moments().variance))
    hidden = HiddenErrors(
        recurrences=SAFETY / math.pi * np.sqrt(per_peak * (squared_heights @ m**-2)) / spacing,
        lattice=NORMAL_PEAK / (2 * len(m) * spacing),
        floor=error_floor(total, negligible),
    )
    coefficients = fourier_coefficients(total, window, effort.frequencies)
    return FourierSeries(coefficients, window, slopes, hidden)


def _peaks(total: CompoundPoisson, period: Floats, searched: int) -> tuple[Floats, Floats]:
    """For each row, the distance in k between peaks, and h^2 of each up to at least `searched`."""
    weights, rates = total.weights, total.rates
    leading = np.take_along_axis(weights, _leading_bin(weights, rates), axis=1)
    spacing = period / np.abs(leading[:, 0])
    turns = (weights / leading)[:, :, None] * np.arange(1, searched / spacing.min() + 1)
    turns -= np.rint(turns)
    # From here on, single precision is far quicker, and ample for an error estimate.
    s = np.sin(np.multiply(turns, math.pi, dtype=np.float32))
    directions = rates * weights / np.sqrt(total.moments().variance)[:, None]
    missed = rates[:, None].astype(np.float32) @ (s * s)
    regained = (directions[:, None].astype(np.float32) @ s) ** 2
    return spacing, np.exp(np.clip(4 * (regained - missed)[:, 0], _LOWEST_EXPONENT, 0.0))
