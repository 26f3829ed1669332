"""The tails of many unrelated sums X (see `engine.compound_poisson`), each from a Fourier series.

The engine takes rows that share the width sigma of their normal term. So each row is measured in
units of its own sigma: X / sigma has the width 1, and a tilt h of X is the tilt h sigma of that.

A row gets longer series until its error is small enough. For a few well-filled bins without a
normal term, a short one nearly always is (`recurrence_peaks`), and the other rows are enumerated
one by one. A row with few outcomes gets no result here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, ndtri_exp

from fftcls.arrays import Floats, Indices, Mask
from fftcls.calculators.many_signals.recurrence_peaks import (
    has_narrow_peaks,
    series_with_listed_peaks,
)
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.effort import FIRST_EFFORT, Effort
from fftcls.engine.planning import build_distribution, is_too_many_to_enumerate
from fftcls.engine.simple_hypotheses import BOTH, observed_error
from fftcls.engine.tails import Builder, Tilted
from fftcls.engine.tilt import DEPTH_TOLERANCE, saddle_point, tilted_rates

# All calibrated, for speed alone.
_EFFORTS = (
    FIRST_EFFORT._replace(frequencies=2**5),
    FIRST_EFFORT._replace(frequencies=2**6),
    FIRST_EFFORT,
    FIRST_EFFORT._replace(frequencies=2**9, searched=2**13),
    FIRST_EFFORT._replace(frequencies=2**11, searched=2**15),
)
# For a few well-filled bins without a normal term: the central peak alone, or else all outcomes.
_CENTRAL_PEAK = FIRST_EFFORT._replace(frequencies=2**5, searched=2**16)
_ALL_OUTCOMES = FIRST_EFFORT._replace(enumerated=2**16)
# A series ends where the normal term has damped it, at about this many terms for each time that
# sigma goes into the standard deviation of X.
_TERMS_PER_WIDTH = 28
_MOST_TERMS_AT_ONCE = 2**14  # rows times frequencies, so that they stay in the processor's cache
_LEAST_SPACING = 2**8  # about that of listed peaks, in frequencies
_SHARE_FOR_WINDOW = 0.03  # of rtol: the errors here add up parts that would cancel in a ratio
_NEAR_LEVEL = 0.03  # of rtol: the distance from its level, in standard deviations, of a quantile
_MOST_STEPS_TO_LEVEL, _MOST_STEPS_TO_DEPTH = 8, 60


class Sums(NamedTuple):
    """As a `CompoundPoisson`, with a row or a number for each sum in every field."""

    weights: Floats
    rates: Floats
    origin: Floats
    shift: Floats
    sigma: Floats

    @property
    def variance(self) -> Floats:
        return np.asarray(np.vecdot(self.rates, self.weights**2) + self.sigma**2)


class RowTails(NamedTuple):
    """For each row. NaN where nothing is known."""

    log_clsb: Floats
    log_clb: Floats
    rel_error: Floats
    x: Floats  # the outcome at which the tails are taken

    @property
    def log_cls(self) -> Floats:
        return self.log_clsb - self.log_clb


class Precision(NamedTuple):
    rtol: float
    may_enumerate: bool = True  # else a row whose series falls short keeps its large error


class _Scaled(NamedTuple):
    """Some of the sums, divided by their `unit`."""

    total: CompoundPoisson
    unit: Floats
    effort: Effort
    build: Builder

    def tilted(self, tilt: Floats, hypotheses: Floats, rtol: float) -> Tilted:
        scaled = self.unit[:, None] * hypotheses
        return Tilted(self.total, tilt, scaled, _SHARE_FOR_WINDOW * rtol, self.effort, self.build)


_Measure = Callable[[_Scaled], RowTails]


def tails_at_zero(sums: Sums, precision: Precision, hypotheses: Floats = BOTH) -> RowTails:
    """P(X <= 0) under the first of the `hypotheses`, as CLb, and under the last, as CLs+b."""

    def measure(scaled: _Scaled) -> RowTails:
        tails = scaled.tilted(saddle_point(scaled.total, 0.0), hypotheses, precision.rtol).at(
            np.zeros(1)
        )
        log_clsb, log_clb = tails.lower[:, -1, 0], tails.lower[:, 0, 0]
        return RowTails(log_clsb, log_clb, observed_error(tails), np.zeros(len(log_clb)))

    return _refined(sums, measure, precision)


def tails_at_level(sums: Sums, level: float, precision: Precision) -> RowTails:
    """The tails at the outcome where CLb is `level`, for a log-likelihood ratio X."""
    wanted, rtol = float(ndtri(level)), precision.rtol

    def measure(scaled: _Scaled) -> RowTails:
        tilted = scaled.tilted(np.zeros(len(scaled.unit)), BOTH, rtol)
        mean, variance = scaled.total.moments()
        # The secant method, for the number of standard deviations that CLb corresponds to.
        spread = per_sigma = np.sqrt(variance)
        x = np.atleast_1d(mean + wanted * spread)
        tails = tilted.at(_as_points(x))
        miss = ndtri_exp(tails.lower[:, 0, 0]) - wanted
        for _ in range(_MOST_STEPS_TO_LEVEL):
            if not (is_off := np.abs(miss) > _NEAR_LEVEL * rtol).any():
                break
            step = -np.clip(miss, -1.0, 1.0) * per_sigma * is_off
            x = x + step
            tails = tilted.at(_as_points(x))
            before, miss = miss, ndtri_exp(tails.lower[:, 0, 0]) - wanted
            secant = step / (miss - before)
            per_sigma = np.where((secant > 0) & (secant < 10 * spread), secant, per_sigma)

        # An error of CLb moves the outcome, and with it CLs+b: see `engine.crossing`.
        log_clb, log_clsb = tails.lower[:, :, 0].T
        of_clb, of_clsb = np.exp(tails.error - tails.lower)[:, :, 0].T
        of_clb += np.abs(np.exp(log_clb) / level - 1)
        density_b, density_sb = tilted.log_scale(x[:, None])[:, :, 0].T
        sensitivity = np.exp(density_sb - density_b + log_clb - log_clsb)
        error = of_clsb + of_clb * np.maximum(sensitivity - 1, 1.0)
        return RowTails(log_clsb, log_clb, error, x * scaled.unit)

    return _refined(sums, measure, precision)


def _as_points(x: Floats) -> Floats:
    """One for each row. A single row has no axis of rows."""
    return x[:, None] if len(x) > 1 else x


def tilts_to_depth(sums: Sums, sigmas: float) -> Floats:
    """As `tilt_to_depth`, step for step, for sums whose range does not end before that depth."""
    counts = CompoundPoisson(sums.weights, sums.rates, sums.origin)
    goal, tilt = sigmas**2 / 2, sigmas / np.sqrt(sums.variance)
    too_small, too_large = np.zeros(len(tilt)), np.full(len(tilt), np.inf)
    for _ in range(_MOST_STEPS_TO_DEPTH):
        rates, exponents = tilted_rates(counts, tilt), tilt[:, None] * sums.weights
        of_counts = np.vecdot(rates, exponents) - (rates - sums.rates).sum(axis=1)
        depth = of_counts + (tilt * sums.sigma) ** 2 / 2
        if not (is_off := np.abs(depth - goal) >= DEPTH_TOLERANCE * goal).any():
            break
        too_small = np.where(depth < goal, tilt, too_small)
        too_large = np.where(depth < goal, too_large, tilt)
        onward = np.where(np.isinf(too_large), 2 * tilt, (too_small + too_large) / 2)
        tilt = np.where(is_off, onward, tilt)
    return np.where(is_off, np.nan, tilt)


def _refined(sums: Sums, measure: _Measure, precision: Precision) -> RowTails:
    """`measure` each row with more and more effort, until its error is small enough."""
    found = np.full((len(RowTails._fields), len(sums.sigma)), np.nan)
    tails, rtol = RowTails(*found), precision.rtol  # views, which follow the table
    is_smooth = (sums.sigma > 0) | is_too_many_to_enumerate(sums.rates * (sums.weights != 0))
    waiting = is_smooth & (sums.variance > 0) & np.isfinite(sums.shift)

    with_peaks = waiting & (sums.sigma == 0) & has_narrow_peaks(sums.weights, sums.rates)
    for rows, scaled in _in_chunks(sums, with_peaks, _CENTRAL_PEAK, series_with_listed_peaks):
        found[:, rows] = measure(scaled)
    for row in np.flatnonzero(with_peaks & ~(tails.rel_error <= rtol) & precision.may_enumerate):
        found[:, [row]] = measure(_to_enumerate(sums, int(row)))
    waiting &= ~with_peaks

    terms_needed = _TERMS_PER_WIDTH * np.sqrt(sums.variance) / sums.sigma
    for effort in _EFFORTS:
        due = waiting & (np.minimum(terms_needed, FIRST_EFFORT.frequencies) <= effort.frequencies)
        for rows, scaled in _in_chunks(sums, due, effort, build_distribution):
            found[:, rows] = measure(scaled)
        # The error of a series that is not damped falls about as the root of its length.
        within_reach = rtol * _EFFORTS[-1].frequencies / effort.frequencies
        is_damped = terms_needed <= _EFFORTS[-1].frequencies
        is_hopeful = is_damped | (tails.rel_error < within_reach)
        waiting &= ~due | (is_hopeful & ~(tails.rel_error <= rtol))
    return tails


def _to_enumerate(sums: Sums, row: int) -> _Scaled:
    counts = CompoundPoisson(sums.weights[[row]], sums.rates[[row]], sums.origin[[row]])
    total = counts.part(sums.weights[row] != 0)._replace(shift=float(sums.shift[row]))
    return _Scaled(total, np.ones(1), _ALL_OUTCOMES, build_distribution)


def _in_chunks(
    sums: Sums, due: Mask, effort: Effort, build: Builder
) -> Iterator[tuple[Indices, _Scaled]]:
    for sigma in (0.0, 1.0):
        alike = np.flatnonzero(due & (np.sign(sums.sigma) == sigma))
        step = _MOST_TERMS_AT_ONCE // max(effort.frequencies, effort.searched // _LEAST_SPACING)
        for rows in (alike[first : first + step] for first in range(0, len(alike), step)):
            rows = rows.repeat(2) if len(rows) == 1 else rows  # the engine treats one row apart
            unit = sums.sigma[rows] if sigma else np.ones(len(rows))
            weights, shift = sums.weights[rows] / unit[:, None], sums.shift[rows] / unit
            total = CompoundPoisson(weights, sums.rates[rows], sums.origin[rows], shift, sigma)
            yield rows, _Scaled(total, unit, effort, build)
