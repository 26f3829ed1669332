"""The error from the frequencies that a Fourier series leaves out.

The characteristic function has the magnitude

    |phi(t)| = exp( sum_i lambda_i (cos(t w_i) - 1) - sigma^2 t^2 / 2 )

After dying away it recurs wherever all t w_i are near multiples of 2 pi. That happens if the
outcomes lie near a lattice, as they do with few bins or nearly equal weights, and nothing in the
terms of the series shows it. A term c_k adds up to |c_k| / (pi k) to a tail probability. Taking
their phases as random gives the estimate

    error = safety / pi * sqrt( sum_k |c_k|^2 / k^2 )

The magnitudes are cheap, so this sum is taken far beyond the series. A lattice that is finer still
errs by at most the probability in one of its cells, which is counted unless the weights make such
a lattice implausible.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fftcls.arrays import Complexes, Floats
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.effort import FIRST_EFFORT, Effort
from fftcls.engine.floating_point import TINY_FACTOR
from fftcls.engine.fourier_series import NORMAL_PEAK
from fftcls.engine.per_row import PerRow, column, highest, lowest, row_dot, row_min, smaller, where
from fftcls.engine.transform import cosine_sums

# Derived: a recurrence is as wide as the peak at t = 0, which spans several frequencies.
_STRIDE = 2
# Calibrated: a tie on a lattice, where all harmonics add up, needs 3 at the peak of a normal.
SAFETY = 4.0
# Derived: the normal term damps phi by more than exp(-23) once sigma t exceeds 7, or 1.1 turns.
_DAMPED_ANGLE, _DAMPED_TURNS = 7, 1.1
_LOWEST_EXPONENT = -40.0  # derived: the square of its exp is still a normal float32

# The plausibility of a lattice is exp(12 - evidence), and at most 1. All calibrated.
_EVIDENCE_NEEDED = 12
_MOST_EVIDENCE_PER_WEIGHT = 2.0
_EVIDENCE_PER_PHASE_VARIANCE = 0.2  # limits that of a weight too small to turn the phase
_DISTINCT_WEIGHTS = 1e-3  # their relative difference
_EVENTS_OFF_THE_GRID = 1.5  # more than this, and the weights are not evenly spaced

# How far to search. Calibrated, for speed: what is not searched counts as an error.
_TOLERABLE_AT_FIRST, _TOLERABLE_LATER = 100, 30  # in units of the negligible probability
_MARGIN_OF_LATTICE_ERROR = 10  # below the tolerable error by this factor, it is left as it is
_NORMAL_POWER = 1.5  # sum_k |c_k|^2 of a normal distribution; more means a higher peak
_MOST_EXTENSION_AT_FIRST = 16
_FARTHEST_SEARCH = 2**19


def errors_beyond_series(
    total: CompoundPoisson,
    period: PerRow,
    coefficients: Complexes,
    negligible: float,
    effort: Effort,
) -> tuple[PerRow, PerRow]:
    """The errors from recurrences past the series, and from a lattice past the search for those."""
    first_attempt = effort == FIRST_EFFORT
    searched = effort.searched
    lattice = _lattice_error(total, period, searched)
    tolerable = (_TOLERABLE_AT_FIRST if first_attempt else _TOLERABLE_LATER) * negligible
    if len(total.weights) == 1 and lattice > tolerable / _MARGIN_OF_LATTICE_ERROR:
        # Searching further is far cheaper than a longer series, and mostly finds nothing.
        power = np.vdot(coefficients, coefficients).real / len(coefficients)
        error = lattice * max(power / _NORMAL_POWER, 1.0)
        tolerable = max(tolerable, float(np.mean(extrapolated_error(coefficients))))
        doublings = max(math.ceil(math.log2(error / tolerable)), 0)
        farthest = _MOST_EXTENSION_AT_FIRST * searched if first_attempt else _FARTHEST_SEARCH
        searched = max(searched, min(searched << doublings, farthest))
        lattice = lattice * (effort.searched / searched)
    return _recurrence_error(total, period, effort.frequencies, searched), lattice


def errors_from_magnitudes(magnitudes: Floats, count: int) -> tuple[float, float]:
    """The same two errors for a series of `count` terms, if |c_k| is known far beyond it."""
    searched = len(magnitudes)
    power = magnitudes[count:] ** 2 @ _inverse_squares(count, searched)[0]
    return math.sqrt(power) * (SAFETY / math.pi), NORMAL_PEAK / (2 * searched)


def extrapolated_error(coefficients: Complexes) -> PerRow:
    """The estimate above, if the magnitudes stayed as they are in the last octave."""
    count = coefficients.shape[1]
    octave = coefficients[:, count // 2 :]
    return SAFETY / math.pi * np.sqrt(2 * row_dot(octave, octave).real) / count


def _recurrence_error(total: CompoundPoisson, period: PerRow, count: int, searched: int) -> PerRow:
    """The estimate above, for k from `count` to `searched`."""
    if total.sigma and total.sigma * count > _DAMPED_TURNS * highest(period):
        return 0.0
    step = (2 * math.pi * _STRIDE) / column(period)
    first, last = count // _STRIDE, searched // _STRIDE
    exponent = cosine_sums(_typical_rates(total), total.weights * step, last)[:, first:]
    inverse_squares = _inverse_squares(first, last)
    if total.sigma:
        exponent -= 0.5 * (total.sigma * step) ** 2 / inverse_squares
    # Single precision is far quicker here, and ample for an error estimate.
    magnitudes = np.exp(np.maximum(exponent, _LOWEST_EXPONENT, dtype=np.float32))
    power = np.float64(row_dot(magnitudes * magnitudes, inverse_squares))
    return np.sqrt(power * (SAFETY**2 / math.pi**2 / _STRIDE))


@lru_cache(maxsize=8)
def _inverse_squares(first: int, last: int) -> NDArray[np.float32]:
    """As one row."""
    return np.arange(first, last, dtype=np.float32)[None] ** -2


def _lattice_error(total: CompoundPoisson, period: PerRow, searched: int) -> PerRow:
    """Half the probability in a cell of a lattice too fine for the search, if one is plausible."""
    top_frequency = (2 * math.pi * searched) / period
    if not total.bins or (total.sigma and total.sigma * lowest(top_frequency) > _DAMPED_ANGLE):
        return 0.0
    evidence = _evidence_against_lattice(total, top_frequency)
    plausibility = np.exp(smaller(_EVIDENCE_NEEDED - evidence, 0.0))
    return plausibility * (NORMAL_PEAK / (2 * searched))


def _evidence_against_lattice(total: CompoundPoisson, top_frequency: PerRow) -> PerRow:
    """Minus the logarithm of the chance that the phases of all weights return together.

    Each clearly distinct weight is one more coincidence that a lattice needs. Over random phases,
    a bin's factor in |phi|^2 has a mean of about 1 / sqrt(1 + 4 pi lambda).
    """
    sizes = np.abs(total.weights)
    order = sizes.argsort(axis=1)
    if len(sizes) > 1:  # `take` indexes the flattened array
        order += np.arange(0, sizes.size, total.bins)[:, None]
    sizes, rates = sizes.take(order), _typical_rates(total).take(order)
    # From here on, for each weight but the smallest.
    upper, upper_rates = sizes[:, 1:], rates[:, 1:]
    gaps = upper - sizes[:, :-1]
    distinct = gaps > _DISTINCT_WEIGHTS * upper
    per_weight = np.minimum(
        0.5 * np.log1p(4 * math.pi * upper_rates),
        column(_EVIDENCE_PER_PHASE_VARIANCE * top_frequency * top_frequency)
        * (upper_rates * upper * upper),
    )
    evidence = row_dot(np.minimum(per_weight, _MOST_EVIDENCE_PER_WEIGHT), distinct)
    # Evenly spaced weights are no coincidence.
    spacing = row_min(np.where(distinct, gaps, np.inf), np.inf)
    off_the_grid = np.sin(sizes * column(math.pi / (spacing + TINY_FACTOR)))
    events_off_the_grid = row_dot(rates, off_the_grid * off_the_grid)
    return where(events_off_the_grid > _EVENTS_OFF_THE_GRID, evidence, 0.0)


def _typical_rates(total: CompoundPoisson) -> Floats:
    """Rows that share their weights share their lattices, so one row stands for all."""
    shared = len(total.weights) < len(total.rates)
    return total.rates.mean(axis=0, keepdims=True) if shared else total.rates
